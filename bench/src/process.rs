//! Running programs, and what they use.

use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// Linux reports processor time in hundredths of a second.
const TICK: Duration = Duration::from_millis(10);

/// A process that is killed when this is dropped.
pub(crate) struct Running(Child);

impl Running {
    pub(crate) fn start(command: &mut Command) -> Result<Self> {
        Ok(Self(command.spawn().with_context(|| cannot_run(command))?))
    }

    /// Also waits for the first line that it prints.
    pub(crate) fn announced(command: &mut Command) -> Result<(Self, String)> {
        let (mut running, mut line) = (Self::start(command.stdout(Stdio::piped()))?, String::new());
        BufReader::new(running.0.stdout.as_mut().expect("it is piped")).read_line(&mut line)?;
        ensure!(!line.is_empty(), "{command:?} ended at once");
        Ok((running, line.trim().into()))
    }

    pub(crate) fn pid(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// What `command` prints, if it succeeds.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| cannot_run(command))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed: {complaint}");
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

fn cannot_run(command: &Command) -> String {
    format!("cannot run {}", command.get_program().display())
}

/// The most that any of these has resident now, in MiB.
pub(crate) fn resident(pids: &[u32]) -> Result<f64> {
    memory(pids, "VmRSS:")
}

/// The same, without the pages of the program, which all its processes share.
pub(crate) fn private(pids: &[u32]) -> Result<f64> {
    memory(pids, "RssAnon:")
}

/// The most that any of these has ever had resident, in MiB.
pub(crate) fn peak_resident(pids: &[u32]) -> Result<f64> {
    memory(pids, "VmHWM:")
}

fn memory(pids: &[u32], field: &str) -> Result<f64> {
    pids.iter().try_fold(0.0, |most: f64, pid| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
        let kibibytes = status.split(field).nth(1).and_then(|rest| rest.split_whitespace().next());
        Ok(most.max(kibibytes.context("a process has ended")?.parse::<f64>()? / 1024.0))
    })
}

/// The processor time that these have used together.
pub(crate) fn processor_time(pids: &[u32]) -> Result<Duration> {
    pids.iter().try_fold(Duration::ZERO, |sum, pid| {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
        let user_and_system =
            stat.rsplit(") ").next().unwrap_or_default().split(' ').skip(11).take(2);
        Ok(sum + TICK * user_and_system.map(str::parse::<u32>).sum::<Result<u32, _>>()?)
    })
}

/// The blocks that everything under `path` takes, in bytes.
pub(crate) fn disk_bytes(path: &Path) -> u64 {
    let own = path.symlink_metadata().map_or(0, |found| found.blocks() * 512);
    let entries = std::fs::read_dir(path).into_iter().flatten().flatten();
    own + entries.map(|entry| disk_bytes(&entry.path())).sum::<u64>()
}

pub(crate) fn free_addresses(host: IpAddr, count: usize) -> Result<Vec<SocketAddr>> {
    let listeners = Vec::from_iter((0..count).map(|_| TcpListener::bind((host, 0))));
    listeners.into_iter().map(|listener| Ok(listener?.local_addr()?)).collect()
}

/// The bytes that have crossed the loopback interface of this network namespace, with their headers.
pub(crate) fn loopback_bytes() -> Result<u64> {
    let table = std::fs::read_to_string("/proc/net/dev")?;
    let row = table.lines().find_map(|line| line.trim().strip_prefix("lo:"));
    Ok(row
        .and_then(|row| row.split_whitespace().next())
        .context("there is no loopback")?
        .parse()?)
}
