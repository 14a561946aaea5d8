//! `lab`: the papers' experiments.

mod trace;

use std::fs;

use anyhow::{Context, Result, ensure};
use datacube_lab::{Claim, EXPERIMENTS, Options};
use serde_json::json;

use crate::args::{Lab, Rerun};
use crate::output::{self, Output, Usage, printable};

pub(crate) async fn run(out: Output, lab: Lab) -> Result<()> {
    match lab {
        Lab::List => out.result(
            EXPERIMENTS.iter().map(|it| json!({ "name": it.name, "about": it.about })).collect(),
            Vec::from_iter(EXPERIMENTS.iter().map(|it| format!("{:<22} {}", it.name, it.about)))
                .join("\n"),
        ),
        Lab::Run(arguments) => rerun(out, arguments).await,
    }
}

async fn rerun(out: Output, arguments: Rerun) -> Result<()> {
    let Rerun { experiment, seed, out: directory, quick, nodes, trace } = arguments;
    for (option, is_given, name) in
        [("--trace", trace.is_some(), "timeout"), ("--nodes", nodes.is_some(), "attack")]
    {
        ensure!(
            !is_given || experiment.name == name,
            Usage(format!("only `datacube lab run {name}` takes {option}"))
        );
    }
    if let Some(path) = trace.as_ref().and_then(|path| path.canonicalize().ok()) {
        let is_result = |name| directory.join(name).canonicalize().is_ok_and(|it| it == path);
        ensure!(
            !["timeout.csv", "timeout.svg"].into_iter().any(is_result),
            Usage("the results would replace the trace; choose another --out".into())
        );
    }
    let trace = trace
        .map(|path| trace::read(&path).with_context(|| format!("cannot use {}", path.display())));
    let options = Options {
        seed,
        is_quick: quick,
        nodes: nodes.map(Into::into),
        trace: trace.transpose()?,
        tell: |news| output::note(news),
    };
    let cannot_write = || format!("cannot write in {}; choose another --out", directory.display());
    // Before the minutes that a run can take.
    fs::create_dir_all(&directory)
        .and_then(|()| tempfile::tempfile_in(&directory))
        .with_context(cannot_write)?;

    let report = tokio::task::spawn_blocking(move || experiment.run(&options)).await??;
    let mut paths = Vec::new();
    for (name, contents) in &report.files {
        let path = directory.join(name);
        fs::write(&path, contents).with_context(cannot_write)?;
        paths.push(path.display().to_string());
    }
    let describe = |Claim { about, paper, ours }: &Claim| {
        format!("{about}\n  paper: {paper}\n  ours:  {ours}\n\n")
    };
    let claims = String::from_iter(report.claims.iter().map(describe));
    out.result(
        json!({
            "experiment": experiment.name,
            "seed": seed,
            "claims": report.claims,
            "files": paths,
        }),
        format!("{claims}wrote {}", printable(paths.join(", "))),
    )
}
