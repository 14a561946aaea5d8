//! Calls to several nodes at once, where the slowest must not hold up the rest.

use std::collections::BTreeMap;
use std::time::Duration;

use datacube_overlay::{Contact, Id, Member};
use datacube_protocol::messages::Call;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, timeout_at};

use super::peers::{Health, Peers};
use super::reply::Failure;

/// How long `ask_all` waits at least for the other nodes, once one node has answered.
const ASK_ALL_GRACE: Duration = Duration::from_millis(1500);

/// A timer that fires this late shows that the process was suspended.
const SUSPENSION_THRESHOLD: Duration = Duration::from_secs(2);

/// A set of concurrent calls. Dropping the set cancels the unfinished calls and frees their memory.
pub struct FanOut<'a, T> {
    peers: &'a Peers,
    calls: FuturesUnordered<BoxFuture<'a, (Contact, T)>>,
    open: Vec<Contact>,
    started: Instant,
    /// Set by `wind_down`: the deadline, and the worst health of a peer that is still waited for.
    end: Option<(Instant, Health)>,
}

impl<'a, T> FanOut<'a, T> {
    pub fn new(peers: &'a Peers) -> Self {
        Self {
            peers,
            calls: FuturesUnordered::new(),
            open: Vec::new(),
            started: Instant::now(),
            end: None,
        }
    }

    /// Starts `call` for each of `contacts`.
    pub fn each<F>(
        peers: &'a Peers,
        contacts: impl IntoIterator<Item = &'a Contact>,
        call: impl Fn(&'a Contact) -> F,
    ) -> Self
    where
        F: Future<Output = T> + Send + 'a,
    {
        let mut calls = Self::new(peers);
        contacts.into_iter().for_each(|contact| calls.add(contact, call(contact)));
        calls
    }

    pub fn add(&mut self, to: &Contact, call: impl Future<Output = T> + Send + 'a) {
        let to = to.clone();
        self.open.push(to.clone());
        self.calls.push(call.map(|result| (to, result)).boxed());
    }

    /// The next result, or `None` when no remaining call is worth waiting for.
    pub async fn next(&mut self) -> Option<(Contact, T)> {
        let done = match self.end {
            None => self.calls.next().await,
            Some((_, worst)) if self.open.iter().all(|to| self.peers.health(&to.key) > worst) => {
                self.calls.next().now_or_never().flatten()
            }
            Some((deadline, _)) => self.next_by(deadline).await,
        }?;
        Some(self.close(done))
    }

    /// Like [`next`](Self::next), but ignores the deadline and the peers' health.
    pub async fn next_of_any(&mut self) -> Option<(Contact, T)> {
        let done = self.calls.next().await?;
        Some(self.close(done))
    }

    fn close(&mut self, done: (Contact, T)) -> (Contact, T) {
        self.open.iter().position(|to| *to == done.0).map(|at| self.open.remove(at));
        done
    }

    async fn next_by(&mut self, deadline: Instant) -> Option<(Contact, T)> {
        let waits = Instant::now() < deadline;
        let mut outcome = timeout_at(deadline, self.calls.next()).await;
        // This process was suspended, and its calls are about to fail for that reason. Extend the
        // deadline, so that no peer is blamed for being slow.
        if outcome.is_err() && waits && deadline.elapsed() > SUSPENSION_THRESHOLD {
            let later = Instant::now() + SUSPENSION_THRESHOLD;
            self.end = self.end.map(|(_, worst)| (later, worst));
            outcome = timeout_at(later, self.calls.next()).await;
        }
        outcome.unwrap_or_else(|_| {
            self.open.iter().for_each(|to| self.peers.demote(&to.key));
            None
        })
    }

    pub fn peers(&self) -> &'a Peers {
        self.peers
    }

    pub fn unanswered(&self) -> impl Iterator<Item = &Contact> {
        self.open.iter()
    }

    /// Declares that the results so far are enough. From here on, only peers that are up and not
    /// slow are waited for. They get `grace`, or twice the time taken so far if that is longer.
    pub fn wind_down(&mut self, grace: Duration) {
        self.wind_down_for(Health::Up, grace);
    }

    /// Like [`wind_down`](Self::wind_down), waiting for any peer whose health is `worst` or better.
    pub fn wind_down_for(&mut self, worst: Health, grace: Duration) {
        self.end.get_or_insert((Instant::now() + grace.max(self.started.elapsed() * 2), worst));
    }
}

impl<T> Drop for FanOut<'_, T> {
    fn drop(&mut self) {
        // Probe the peers that did not answer. Otherwise a peer that is always last would never be
        // marked as up, and so would never be waited for.
        self.open.iter().for_each(|to| self.peers.probe(to));
    }
}

impl Peers {
    /// Sends `request` to all `members`, and returns the replies and the failures. Members that are
    /// much slower than the first to reply are left out of both.
    pub async fn ask_all<C: Call>(
        &self,
        members: Vec<&Member>,
        request: C,
    ) -> (BTreeMap<Id, C::Reply>, Vec<(Contact, Failure)>) {
        let mut calls = FanOut::new(self);
        for member in members {
            let call = self.call(&member.contact, request.clone());
            calls.add(&member.contact, async move { (member.id, call.await) });
        }
        let mut replies = BTreeMap::new();
        let mut failures = Vec::new();
        while let Some((contact, (id, result))) = calls.next().await {
            match result {
                Ok((reply, _)) => {
                    replies.insert(id, reply);
                    calls.wind_down_for(Health::Down, ASK_ALL_GRACE);
                }
                Err(failure) => failures.push((contact, failure)),
            }
        }
        (replies, failures)
    }
}
