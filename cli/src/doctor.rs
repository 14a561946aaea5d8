//! `doctor`: what is wrong with this home, its machine or its place in the network.

use anyhow::{Result, ensure};
use datacube_node::HomeDir;
use datacube_node::program::{self, Finding, NodeArgs, Verdict};
use serde_json::json;

use crate::output::{Output, count, printable};

pub(crate) async fn run(home: &HomeDir, out: Output, node: NodeArgs) -> Result<()> {
    let findings = program::examine(home, &node.config()).await;
    let line = |Finding { check, verdict, message }: &Finding| {
        let verdict = match verdict {
            Verdict::Ok => "ok",
            Verdict::Note => "note",
            Verdict::Problem => "PROBLEM",
        };
        format!("{verdict:<7}  {check:<7}  {}", printable(message))
    };
    let problems = findings.iter().filter(|it| it.verdict == Verdict::Problem).count();
    let text = Vec::from_iter(findings.iter().map(line)).join("\n");
    out.result(json!({ "problems": problems, "checks": findings }), text)?;
    ensure!(problems == 0, "found {}", count(problems, "problem"));
    Ok(())
}
