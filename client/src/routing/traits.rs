//! Fetching the sites and the weights of other clusters' members.

use std::collections::BTreeMap;
use std::time::Duration;

use datacube_overlay::{Contact, Id};
use datacube_protocol::messages::{GetTraits, SignedTraits};
use datacube_protocol::views::Cluster;
use datacube_protocol::{Level, Refusal};
use futures_util::future::{BoxFuture, join_all};
use tokio::time::{Instant, timeout};

use crate::rpc::{Failure, FanOut, Peers, Reply};

const TIMEOUT: Duration = Duration::from_secs(3);
/// A node that has not answered this client in so long is not asked.
const UNANSWERED: Duration = Duration::from_secs(2);

impl Peers {
    /// Refreshes the labels and weights of the clusters at `positions`, unless they were fetched after
    /// `since` and the members have not changed. A node has those of its own cluster in its catalog.
    pub fn survey_traits(&self, positions: Vec<Id>, since: Instant) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let own = self.member().map(|(id, _)| id);
            let stale = || {
                let clusters = positions.iter().map(|at| self.views().cluster_of(at));
                let mut clusters = BTreeMap::from_iter(clusters.map(|it| (it.view().span(), it)));
                clusters.retain(|span, cluster| {
                    let asked = self.views().note(*span).traits;
                    own.is_none_or(|own| !span.contains(&own))
                        && asked.is_none_or(|(at, epoch)| {
                            at < since || epoch < cluster.view().roles_epoch()
                        })
                });
                clusters
            };
            if (own.is_some() && self.admin().settings().level < Level::TWO) || stale().is_empty() {
                return;
            }
            let _alone = self.views().fetching_traits.lock().await;
            let before = self.admin().traits();
            join_all(stale().into_iter().map(async |(span, cluster)| {
                let _ = timeout(TIMEOUT, self.ask_voters_for_traits(&cluster)).await;
                let asked = Some((Instant::now(), cluster.view().epoch()));
                self.views().notes.update(|notes| notes.entry(span).or_default().traits = asked);
            }))
            .await;
            if self.admin().traits() != before {
                self.views().notify();
            }
        })
    }

    /// Returns once a quorum have answered, since enough of those are honest to vouch for a weight.
    async fn ask_voters_for_traits(&self, cluster: &Cluster) {
        let voters = cluster.view().voters().map(|voter| &voter.contact);
        let up =
            voters.filter(|it| self.may_be_up(it) && !self.has_never_answered(&it.key, UNANSWERED));
        let mut calls = FanOut::each(self, up, |voter| self.learn_labels_from(voter));
        let mut replies = BTreeMap::new();
        while replies.len() < cluster.quorum()
            && let Some((voter, outcome)) = calls.next().await
        {
            let reply = match outcome {
                Ok(reply) => reply,
                // Release 0.1 refuses the request as malformed.
                Err(Failure::Refused(Refusal::Invalid(_))) => SignedTraits::default(),
                Err(_) => continue,
            };
            replies.extend(cluster.view().member(&voter.key).map(|voter| (voter.id, reply)));
        }
        self.admin().learn_weights(&replies, &self.views().network());
    }

    /// Learns the network's settings from a `node` that has shown them to be at a higher level.
    pub(crate) fn learn_level_from<'a>(&'a self, node: &'a Contact) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let call = self.exchange_at(Level::ONE, node, GetTraits, Default::default());
            if let Ok(Ok(Reply { result: Ok(traits), .. })) = timeout(TIMEOUT, call).await {
                let _ = self.admin().learn_labels(&traits);
            }
        })
    }

    /// Learns the settings and the labels that `node` has, and returns its whole reply.
    pub(super) async fn learn_labels_from(&self, node: &Contact) -> Result<SignedTraits, Failure> {
        let reply = self.exchange_only(node, GetTraits, Default::default()).await?.result?;
        self.admin().learn_labels(&reply).map_err(|_| Failure::Lied)?;
        Ok(reply)
    }
}
