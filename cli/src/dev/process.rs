//! Starting and ending node processes. A node's process is whichever holds its home's lock, so no
//! process is ever signalled on the strength of an old record.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::{Instant, sleep};

use super::DevNode;

pub(super) const POLL: Duration = Duration::from_millis(20);
const START_STOP_TIMEOUT: Duration = Duration::from_secs(10);
const LOG: &str = "node.log";

/// Starts `node` unless it is running, and returns once it has its lock.
pub(super) async fn start(node: &DevNode) -> Result<()> {
    ensure!(
        node.home.path().is_dir(),
        "{}'s directory is gone; `datacube dev add` makes a new node",
        node.name
    );
    ensure!(
        !node.has_left(),
        "{} has left the network; `datacube dev add` makes a new node",
        node.name
    );
    if node.home.running_pid()?.is_some() {
        return Ok(());
    }
    let mut child =
        Starting(Some(spawn(node).with_context(|| format!("cannot start {}", node.name))?));
    while node.home.running_pid()?.is_none() {
        if child.0.as_mut().is_some_and(|child| !matches!(child.try_wait(), Ok(None))) {
            return Err(died(node));
        }
        sleep(POLL).await;
    }
    // If this process outlives the node, as the demo's does, it must collect the exit status.
    child.0.take().map(|mut child| std::thread::spawn(move || child.wait()));
    Ok(())
}

/// A process that has no lock yet to be found by, and so must not be left behind.
struct Starting(Option<Child>);

impl Drop for Starting {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

fn spawn(node: &DevNode) -> std::io::Result<Child> {
    let log = File::options().create(true).append(true).open(node.home.path().join(LOG))?;
    let mut command = Command::new(std::env::current_exe()?);
    command.arg("serve").arg("--home").arg(node.home.path());
    for setting in ["DATACUBE_LISTEN", "DATACUBE_ADVERTISE", "DATACUBE_CAPACITY", "DATACUBE_ADMIN"]
    {
        command.env_remove(setting);
    }
    // In a group of its own, it is spared the terminal's Ctrl-C.
    command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).process_group(0).spawn()
}

/// The error for a node that should be running and is not.
pub(super) fn died(node: &DevNode) -> anyhow::Error {
    let log = std::fs::read_to_string(node.home.path().join(LOG)).unwrap_or_default();
    anyhow::anyhow!(
        "{} has stopped; its log ends with: {}",
        node.name,
        log.lines().last().unwrap_or("nothing")
    )
}

pub(super) async fn stop(nodes: &[DevNode]) -> Result<()> {
    for signal in [Signal::TERM, Signal::KILL] {
        nodes.iter().try_for_each(|node| node.signal(signal))?;
        let deadline = Instant::now() + START_STOP_TIMEOUT;
        while Instant::now() < deadline {
            if !nodes.iter().any(DevNode::is_running) {
                return Ok(());
            }
            sleep(POLL).await;
        }
    }
    bail!("some nodes would not stop; `datacube dev ls` shows their process ids")
}

impl DevNode {
    pub(super) fn has_left(&self) -> bool {
        matches!(self.home.former_node_id(), Ok(Some(_)))
    }

    pub(super) fn is_running(&self) -> bool {
        matches!(self.home.running_pid(), Ok(Some(_)))
    }

    /// Ends the process with no warning, and returns when it has gone.
    pub(crate) fn kill(&self) -> Result<()> {
        self.signal(Signal::KILL)?;
        for _ in
            (0..START_STOP_TIMEOUT.as_millis() / POLL.as_millis()).take_while(|_| self.is_running())
        {
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        let pid = self.home.running_pid()?.and_then(|pid| Pid::from_raw(pid.try_into().ok()?));
        match pid.map(|pid| kill_process(pid, signal)) {
            None | Some(Ok(()) | Err(rustix::io::Errno::SRCH)) => Ok(()),
            Some(Err(cause)) => Err(cause).with_context(|| format!("cannot stop {}", self.name)),
        }
    }
}
