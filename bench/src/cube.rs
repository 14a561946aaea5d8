//! A DataCube network, run through the `datacube` program.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use datacube_bench::s3::S3;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::load::KEYS;
use crate::process::{Running, output};

pub(crate) struct Cube {
    program: PathBuf,
    home: TempDir,
}

impl Cube {
    pub(crate) fn start(directory: &Path, nodes: usize) -> Result<Self> {
        Self::start_with(std::env::current_exe()?.with_file_name("datacube"), directory, nodes)
    }

    pub(crate) fn start_with(program: PathBuf, directory: &Path, nodes: usize) -> Result<Self> {
        let cube = Self { program, home: crate::scratch(directory)? };
        cube.run(&["dev", "up", "--nodes", &nodes.to_string()]).map(|_| cube)
    }

    pub(crate) fn path(&self) -> &Path {
        self.home.path()
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command.arg("--home").arg(self.path()).args(arguments);
        command
    }

    pub(crate) fn run(&self, arguments: &[&str]) -> Result<Value> {
        Ok(serde_json::from_str(&output(self.command(arguments).arg("--json"))?)?)
    }

    pub(crate) fn gateway(&self) -> Result<(Running, S3)> {
        let mut command = self.command(&["s3", "--json", "--listen", "127.0.0.1:0"]);
        command.env("DATACUBE_S3_ACCESS_KEY", KEYS.0).env("DATACUBE_S3_SECRET_KEY", KEYS.1);
        let (gateway, line) = Running::announced(command.stderr(Stdio::inherit()))?;
        let document: Value = serde_json::from_str(&line)?;
        let address = text(&document["endpoint"]).trim_start_matches("http://").parse()?;
        Ok((gateway, S3::new(address, KEYS.0, KEYS.1)))
    }

    /// Each running node's name, id and process.
    pub(crate) fn nodes(&self) -> Result<Vec<(String, Value, u32)>> {
        let node = |it: &Value| {
            Some((text(&it["name"]).into(), it["id"].clone(), it["pid"].as_u64()? as u32))
        };
        Ok(items(&self.run(&["dev", "ls"])?).iter().filter_map(node).collect())
    }

    pub(crate) fn pids(&self) -> Result<Vec<u32>> {
        Ok(self.nodes()?.into_iter().map(|(.., pid)| pid).collect())
    }

    /// Kills this many spares, and returns their names.
    pub(crate) fn kill_spares(&self, count: usize) -> Result<Vec<String>> {
        let status = self.run(&["status"])?;
        let spares = items(&status["clusters"]).iter().flat_map(|it| items(&it["spares"]));
        let members = Vec::from_iter(spares.take(count).cloned());
        ensure!(members.len() == count, "there are too few spares");
        let doomed = self.nodes()?.into_iter().filter(|(_, id, _)| members.contains(id));
        doomed.map(|(name, _, pid)| kill(pid).map(|()| name)).collect()
    }

    pub(crate) fn revive(&self, names: &[String]) -> Result<()> {
        let names = names.iter().map(String::as_str);
        self.run(&Vec::from_iter(["dev", "start"].into_iter().chain(names))).map(drop)
    }
}

impl Drop for Cube {
    fn drop(&mut self) {
        if let Err(error) = self.run(&["dev", "down"]) {
            eprintln!("some nodes may still be running: {error}");
        }
    }
}

/// Kills one of a [`Cube`]'s nodes, and waits until it has released its home directory.
pub(crate) fn kill(pid: u32) -> Result<()> {
    kill_process(Pid::from_raw(pid as i32).context("that is no process")?, Signal::KILL)?;
    // A process loses its memory before its locks, and is a zombie only after both.
    while std::fs::read_dir(format!("/proc/{pid}/task")).is_ok_and(|tasks| tasks.count() > 1)
        || std::fs::read_to_string(format!("/proc/{pid}/status"))
            .is_ok_and(|status| !status.contains("(zombie)"))
    {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    Ok(())
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
