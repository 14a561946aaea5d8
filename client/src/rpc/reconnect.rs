//! Waiting for a client's own connection to return.

use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::Contact;
use datacube_protocol::messages::Ping;
use datacube_protocol::sync::lock;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep, timeout};

use super::back_off::BackOff;
use super::fan_out::FanOut;
use super::outage::Transfer;
use super::peers::{Health, Peers};

/// How long a transfer waits for any node to answer again.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(120);
/// The most times that one step of a transfer is repeated after a lost connection.
pub(crate) const MAX_RECONNECTIONS: u32 = 4;
/// Time for a handshake and a ping.
const PING_TIMEOUT: Duration = Duration::from_secs(2);
const PING_PAUSE: Duration = Duration::from_secs(1);

impl Peers {
    pub fn begin_transfer(&self) -> Transfer {
        Transfer { _open: self.outages().transfers.clone() }
    }

    /// Whether more nodes have stopped answering after `since` than the number of faulty members
    /// that a core tolerates. That suggests that the client's own connection was lost.
    pub fn has_lost_touch(&self, since: Instant) -> bool {
        let faulty = usize::from(self.views().network().settings().core_size.saturating_sub(1) / 3);
        let state = lock(&self.outages().state);
        state.known.values().filter(|known| known.lost_at >= Some(since)).count() > faulty
    }

    /// Whether work that began at `since` may have failed because of a lost connection that has
    /// returned. If no node answers and a transfer is running, waits up to two minutes for one to.
    pub fn has_reconnected(&self, since: Instant) -> BoxFuture<'_, bool> {
        Box::pin(async move {
            let outages = self.outages();
            loop {
                let known = Vec::from_iter(
                    lock(&outages.state).known.values().map(|it| it.contact.clone()),
                );
                if known.is_empty() {
                    return false;
                }
                let is_online = self.any_answers(&known).await;
                if lock(&outages.state).regained_at >= Some(since) {
                    self.end_back_offs(BackOff::SlowToWrite);
                    return true;
                }
                if is_online || Arc::strong_count(&outages.transfers) == 1 {
                    return false;
                }
                let offline_since = *lock(&outages.state).offline_since.get_or_insert_with(|| {
                    tracing::warn!(
                        "no node answers; waiting two minutes for the connection to return"
                    );
                    Instant::now()
                });
                if offline_since.elapsed() >= OUTAGE_TIMEOUT {
                    return false;
                }
                sleep(PING_PAUSE).await;
            }
        })
    }

    /// Pings all of `nodes`, and returns whether any answered. The pings also update their health.
    async fn any_answers(&self, nodes: &[Contact]) -> bool {
        let mut calls = FanOut::each(self, nodes, |node| self.call(node, Ping::default()));
        let mut has_answer = false;
        let pings = async {
            while let Some((_, reply)) = calls.next().await {
                has_answer |= reply.is_ok();
            }
        };
        let _ = timeout(PING_TIMEOUT, pings).await;
        for silent in calls.unanswered().filter(|_| !has_answer) {
            self.outages().note_silence(&silent.key);
            self.set_health(&silent.key, Health::Down);
        }
        has_answer
    }
}
