//! Calls to several nodes at once, where the slowest must not hold up the rest.

use std::collections::BTreeMap;
use std::time::Duration;

use datacube_overlay::{Contact, Id, Member};
use datacube_protocol::messages::Call;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, timeout_at};

use super::peers::{Failure, Health, Peers};

/// Once one node has answered a question that is put to all, how long the others have.
const GRACE_OF_ALL: Duration = Duration::from_millis(1500);

/// A timer that fires this late shows that the process has not been running.
const OVERSLEPT: Duration = Duration::from_secs(2);

/// Dropping a round abandons the calls that are still open, and frees what they hold.
pub struct FanOut<'a, T> {
    peers: &'a Peers,
    calls: FuturesUnordered<BoxFuture<'a, (Contact, T)>>,
    open: Vec<Contact>,
    started: Instant,
    /// Once winding down: when to stop, and the worst health that is still waited for.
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

    /// A round of `call` to each of `contacts`.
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

    /// The next result, or `None` when there is none left that is worth waiting for.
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

    /// Like [`next`](Self::next), however long it takes and whoever it is from.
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
        // This process was suspended. Its calls are about to fail for that, and no peer was slow.
        if outcome.is_err() && waits && deadline.elapsed() > OVERSLEPT {
            let later = Instant::now() + OVERSLEPT;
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

    /// Says that the results so far would do. From here on, only peers that have been keeping up
    /// are waited for, and for `grace` or twice the time so far, whichever is longer.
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
        // A peer that is always last would otherwise never be heard from, and so never waited for.
        self.open.iter().for_each(|to| self.peers.probe(to));
    }
}

impl Peers {
    /// The reply of each of `members` that gives one soon, and the failures.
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
                    calls.wind_down_for(Health::Down, GRACE_OF_ALL);
                }
                Err(failure) => failures.push((contact, failure)),
            }
        }
        (replies, failures)
    }
}
