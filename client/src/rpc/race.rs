//! Hedged requests: asking nodes one after another for something that any of them can supply.

use std::sync::Mutex;
use std::time::Duration;

use datacube_overlay::Contact;
use datacube_protocol::messages::BULK;
use datacube_protocol::sync::lock;
use tokio::time::{Instant, timeout};

use super::fan_out::FanOut;
use super::peers::Peers;
use super::reply::Failure;

const FIRST_DELAY: Duration = Duration::from_secs(1);
const LEAST_DELAY: Duration = Duration::from_millis(300);

/// Tracks how long one kind of call usually takes, to decide when to start a second call in
/// parallel. A fixed delay would multiply the traffic on exactly the links that are already slow.
pub struct Hedge {
    least_delay: Duration,
    usual: Mutex<Option<Duration>>,
}

impl Default for Hedge {
    fn default() -> Self {
        Self::at_least(LEAST_DELAY)
    }
}

impl Hedge {
    /// A hedge that always waits at least `least_delay`, for calls that are costly to make twice.
    pub fn at_least(least_delay: Duration) -> Self {
        Self { least_delay, usual: Mutex::default() }
    }

    pub(crate) fn delay(&self) -> Duration {
        self.least_delay.max(lock(&self.usual).map_or(FIRST_DELAY, |usual| usual * 3))
    }

    pub(crate) fn record(&self, taken: Duration) {
        let usual = &mut *lock(&self.usual);
        *usual = Some(usual.map_or(taken, |usual| (usual * 3 + taken) / 4));
    }
}

/// Tries `call` on `contacts` in order, and returns the first success. The next call starts when an
/// earlier one fails or is slow. If every call fails, returns all the failures.
pub async fn race<'a, T, F>(
    peers: &'a Peers,
    hedge: &Hedge,
    contacts: &'a [Contact],
    call: impl Fn(&'a Contact) -> F,
) -> Result<T, Vec<(Contact, Failure)>>
where
    F: Future<Output = Result<T, Failure>> + Send + 'a,
{
    let mut calls = FanOut::new(peers);
    let mut failures = Vec::new();
    let mut waiting = contacts.iter();
    let mut is_due = true;
    loop {
        if std::mem::replace(&mut is_due, true)
            && let Some(contact) = waiting.next()
        {
            let started = Instant::now();
            let call = call(contact);
            calls.add(contact, async move { (call.await, started.elapsed()) });
        }
        let time_limit = if waiting.len() > 0 { hedge.delay() } else { BULK };
        match timeout(time_limit, calls.next()).await {
            Ok(Some((winner, (Ok(value), taken)))) => {
                hedge.record(taken);
                let outrun = contacts.iter().take_while(|contact| **contact != winner);
                let outrun =
                    outrun.filter(|&contact| failures.iter().all(|(failed, _)| failed != contact));
                outrun.for_each(|contact| peers.demote(&contact.key));
                return Ok(value);
            }
            Ok(Some((contact, (Err(failure), _)))) => {
                if failure == Failure::Lied {
                    tracing::warn!(node = %contact.address, "a node sent data that does not verify");
                    peers.demote(&contact.key);
                }
                failures.push((contact, failure));
            }
            Ok(None) => return Err(failures),
            // A second call would only take bandwidth from the first.
            Err(_) => is_due = !peers.transport().is_saturated(),
        }
    }
}
