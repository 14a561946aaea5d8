//! Giving a command its client, and ending it well when it is interrupted.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{Context, Result, bail};
use datacube_node::{Config, Connection, Error, HomeDir, program};

use crate::output::{self, Interrupted};

/// Set while other commands may be relying on this one's node. The first signal then ends only this
/// command's own work, and it takes a second to end the process.
static IS_HOSTING: AtomicBool = AtomicBool::new(false);

/// Runs `command` until it ends or a signal comes. Dropping it undoes what it has half done, such
/// as a file being fetched.
pub(crate) async fn interruptible(command: impl Future<Output = Result<()>>) -> Result<()> {
    let signalled = async {
        while {
            program::interrupted()?.await;
            IS_HOSTING.swap(false, SeqCst)
        } {}
        Err(Interrupted.into())
    };
    tokio::select! {
        biased;
        outcome = signalled => outcome,
        outcome = command => outcome,
    }
}

/// Runs `work` with a client of the home's network, which must exist. `work` must print the command's
/// result itself, since standard output may be closed afterwards.
pub(crate) async fn connected(
    home: &HomeDir,
    work: impl AsyncFnOnce(&Connection) -> Result<()>,
) -> Result<()> {
    connected_with(home, true, work).await
}

/// The same. Unless it `is_interruptible`, `work` must see to signals itself.
pub(crate) async fn connected_with(
    home: &HomeDir,
    is_interruptible: bool,
    work: impl AsyncFnOnce(&Connection) -> Result<()>,
) -> Result<()> {
    if home.network()?.is_none() {
        let path = home.path().display();
        bail!(
            "nothing is stored yet, for {path} is not part of a network; `datacube put` starts one, and `datacube join` joins one"
        );
    }
    let mut overrides = Config::default();
    let limit = |name: &str| {
        let limit = std::env::var(name).ok().map(|text| Config::parse_capacity(&text));
        limit.transpose().with_context(|| format!("{name} is wrong"))
    };
    overrides.capacity_bytes = limit("DATACUBE_CAPACITY")?;
    overrides.quota_bytes = limit("DATACUBE_QUOTA")?;
    let (connection, interrupted) = (home.connect_with(&overrides).await?, program::interrupted()?);
    IS_HOSTING.store(connection.is_embedded(), SeqCst);
    let outcome = tokio::select! {
        biased;
        () = interrupted, if is_interruptible => Err(Interrupted.into()),
        outcome = work(&connection) => {
            IS_HOSTING.store(false, SeqCst);
            outcome
        }
    };

    if connection.is_embedded() {
        // Closing waits for other commands that use the node. One of them may be reading our output
        // from a pipe, and be waiting for its end.
        std::io::stdout().flush().ok();
        rustix::stdio::dup2_stdout(std::fs::File::options().write(true).open("/dev/null")?)?;
    }
    if connection.provisional_reads() > 0 {
        output::note(
            "a cluster's core is silent or lying, so its records were read from other nodes; if it is only out of reach, it may have later ones",
        );
    }
    if connection.has_guests() {
        output::note("waiting for other commands that are using this one's node");
    }
    if matches!(
        outcome.as_ref().map_err(anyhow::Error::downcast_ref),
        Err(Some(Error::Unavailable(_)))
    ) {
        hint_at_silence(home);
    }
    let closed = tokio::select! {
        biased;
        () = program::interrupted()?, if !is_interruptible => return Err(Interrupted.into()),
        closed = connection.close() => closed,
    };
    outcome.and_then(|()| Ok(closed?))
}

fn hint_at_silence(home: &HomeDir) {
    if home.path().join("dev").is_dir() {
        output::note(
            "this home has a dev network; `datacube dev up` starts its stopped nodes, and `datacube status --via ADDR` finds others",
        );
    } else if let Ok(Some(pid)) = home.running_pid() {
        output::note(format!("this home's node is run by process {pid}"));
    } else {
        output::note(
            "if the nodes have moved, `datacube status --via ADDR` finds them through any one",
        );
    }
}
