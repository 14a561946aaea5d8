//! `doctor`: what is wrong with this home, its machine or its place in the network.

use anyhow::{Result, ensure};
use datacube_node::program::{self, Finding, NodeArgs, Verdict};
use datacube_node::{Config, HomeDir};
use serde_json::json;

use crate::output::{self, Output, count, printable};

pub(crate) async fn run(home: &HomeDir, out: Output, node: NodeArgs) -> Result<()> {
    let config = node.config();
    warn_of_unused(home, &config);
    let findings = program::examine(home, &config).await;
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

/// A node that is running is checked as it is, and one that is not has only its capacity checked.
fn warn_of_unused(home: &HomeDir, config: &Config) {
    let is_running = home.running_pid().is_ok_and(|pid| pid.is_some());
    let reason = match is_running {
        true => "the node is checked with the settings that it was started with",
        false => "that is not checked while the node is stopped",
    };
    for (option, is_unused) in [
        ("--listen", config.listen.is_some()),
        ("--advertise", config.advertise.is_some()),
        ("--capacity", config.capacity_bytes.is_some() && is_running),
        ("--quota", config.quota_bytes.is_some()),
        ("--admin", config.admin.is_some()),
        ("--upload-limit", config.upload_limit.is_some()),
        ("--download-limit", config.download_limit.is_some()),
        ("--repair-limit", config.repair_limit.is_some()),
    ] {
        if is_unused {
            output::warn(format!("{option} has no effect, since {reason}"));
        }
    }
}
