//! Catching up on the views that cover a position. Views carry their own proof, so any one node can
//! supply them. A failover cannot be proved in that way, and is adopted only if [enough nodes
//! follow it](super::rivals).

use bytes::Bytes;
use datacube_overlay::{Contact, Era, Id, Span, Term};
use datacube_protocol::Refusal;
use datacube_protocol::messages::{GetViews, Stamp};
use datacube_protocol::views::{Cluster, Link, Network, Seal};
use futures_util::future::BoxFuture;

use crate::rpc::{Failure, Peers};

/// Bounds the links that are held in memory before they are stored. A longer history takes several
/// calls to `extend`.
const MAX_PAGES: usize = 256;
const MAX_IDLE_PAGES: usize = 16;

/// Views that have been verified, but not yet adopted.
pub struct History {
    pub network: Network,
    /// Each term that has ended on the way, with the link that ended it.
    pub links: Vec<(Term, Link)>,
    /// The failovers among those links.
    pub(super) failovers: Vec<Failover>,
    /// The latest era that the source has claimed to know for the target.
    claimed: Era,
}

pub(super) struct Failover {
    pub(super) cluster: Cluster,
    /// The hash of the failed cluster's catalog, as the new voters took it over.
    pub(super) catalog_hash: [u8; 32],
    /// Whether the cluster's own members replaced its core by a forced reconfiguration.
    pub(super) is_forced: bool,
    /// The history just before this failover: its network, and its number of links.
    pub(super) before: (Network, usize),
}

impl History {
    pub fn after(network: Network) -> Self {
        Self { network, links: Vec::new(), failovers: Vec::new(), claimed: Era::default() }
    }

    /// Fetches the whole history that `from` knows, starting at the genesis.
    pub async fn whole(peers: &Peers, from: &Contact) -> Result<Self, Failure> {
        let mut history =
            Self::after(Network::new(Clone::clone(peers.views().network().genesis())));
        history.extend_everywhere(peers, from).await.map(|()| history)
    }

    async fn extend_everywhere(&mut self, peers: &Peers, from: &Contact) -> Result<(), Failure> {
        let mut next = Some(Span::WHOLE.first());
        while let Some(position) = next {
            self.extend(peers, from, position).await?;
            let [_, after] = self.network.cluster_of(&position).view().span().borders();
            next = Some(after).filter(|after| *after > position);
        }
        Ok(())
    }

    /// The first term of the era that `position` is in.
    pub(super) fn first_term_of_era(&self, position: &Id) -> Term {
        let latest = self.network.cluster_of(position).view();
        let mut views = self.links.iter().flat_map(|(_, link)| &link.views);
        views
            .find(|view| view.era() == latest.era() && view.span().contains(position))
            .unwrap_or(latest)
            .term()
    }

    /// Rolls the history back to just before the failover with this index.
    pub(super) fn undo(&mut self, failover: usize) {
        if let Some(Failover { before: (network, links), .. }) =
            self.failovers.drain(failover..).next()
        {
            self.network = network;
            self.links.truncate(links);
        }
    }

    /// Like [`extend`](Self::extend), toward the position in `pin`. Fails unless the history passes
    /// through the term in `pin`. That term vouches for the failovers before it, so those are kept
    /// and any later ones are rolled back.
    pub fn extend_past<'a>(
        &'a mut self,
        peers: &'a Peers,
        from: &'a Contact,
        pin: (Term, Id),
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let has_met = |network: &Network, links: &[(Term, Link)]| {
                network.cluster_of(&pin.1).view().term() == pin.0
                    || links.iter().any(|(ended, _)| *ended == pin.0)
            };
            loop {
                let before = self.links.len();
                match self.extend(peers, from, pin.1).await {
                    _ if has_met(&self.network, &self.links) => {
                        let is_later = |Failover { before: (network, links), .. }: &Failover| {
                            has_met(network, &self.links[..*links])
                        };
                        self.undo(
                            self.failovers
                                .iter()
                                .position(is_later)
                                .unwrap_or(self.failovers.len()),
                        );
                        return Ok(());
                    }
                    Err(Failure::Refused(Refusal::Busy)) if self.links.len() > before => {}
                    outcome => return outcome.and(Err(Refusal::Behind.into())),
                }
            }
        })
    }

    /// Follows the history of the clusters that own `target`, as far as `from` knows it. Returns
    /// the stamp of the last reply.
    pub fn extend<'a>(
        &'a mut self,
        peers: &'a Peers,
        from: &'a Contact,
        target: Id,
    ) -> BoxFuture<'a, Result<Stamp, Failure>> {
        Box::pin(async move {
            // A merge can be verified only when both merging clusters are up to date, which may take a
            // detour through the history of the other cluster. Each detour is a position in that
            // cluster, with the epoch of the merge at which the detour ends.
            let mut detours = Vec::<(Id, u64)>::new();
            let mut idle_pages = 0;
            for _ in 0..MAX_PAGES {
                let (toward, goal) = detours.last().copied().unwrap_or((target, u64::MAX));
                let known = self.network.cluster_of(&toward).view();
                let term = known.term();
                let epoch = known.epoch();
                let reply = peers
                    .exchange_only(from, GetViews { toward, term, epoch }, Bytes::new())
                    .await?;
                let (mut links, more) = reply.result?;
                if toward == target {
                    self.claimed = Era::of(reply.stamp.epoch);
                }
                links.retain(|link| link.views.iter().all(|view| view.epoch() <= goal));
                let unverified = links.into_iter().find_map(|link| self.follow(link).err());
                let stuck = self.network.cluster_of(&toward).view();
                idle_pages = if stuck.epoch() == epoch { idle_pages + 1 } else { 0 };
                match unverified.as_ref().map(|link| &link.views[..]) {
                    _ if idle_pages > MAX_IDLE_PAGES => return Err(Failure::Lied),
                    Some([merged]) if merged.span() != stuck.span() && merged.epoch() < goal => {
                        let is_right = stuck.span().last() == merged.span().last();
                        let other =
                            if is_right { merged.span().first() } else { merged.span().last() };
                        detours.push((other, merged.epoch()));
                    }
                    Some(_) => return Err(Failure::Lied),
                    None if stuck.epoch() >= goal => _ = detours.pop(),
                    None if more => {}
                    // The peer has sent a merge, but cannot supply the history of the other cluster in
                    // it.
                    None if !detours.is_empty() => return Err(Refusal::Behind.into()),
                    None => return Ok(reply.stamp),
                }
            }
            Err(Refusal::Busy.into())
        })
    }

    pub fn follow(&mut self, link: Link) -> Result<(), Box<Link>> {
        let Some((network, ended)) = self.network.follow(&link) else { return Err(link.into()) };
        if let Some((cluster, (_, catalog_hash))) =
            self.network.failed_cluster(&link).cloned().zip(link.failover())
        {
            self.failovers.push(Failover {
                cluster,
                catalog_hash,
                is_forced: matches!(link.seal, Seal::ForcedReconfiguration(_) | Seal::Declared(..)),
                before: (self.network.clone(), self.links.len()),
            });
        }
        self.network = network;
        self.links.extend(ended.into_iter().map(|term| (term, link.clone())));
        Ok(())
    }
}

impl Peers {
    /// Learns what `from` knows about the cluster that owns `position`. Returns the stamp of the
    /// last reply.
    pub fn learn_from<'a>(
        &'a self,
        from: &'a Contact,
        position: Id,
    ) -> BoxFuture<'a, Result<Stamp, Failure>> {
        Box::pin(async move {
            let known = self.views().network();
            let mut history = History::after(known.clone());
            let outcome = history.extend(self, from, position).await;
            let is_out_of_reach =
                history.claimed > history.network.cluster_of(&position).view().era();
            if history.network != known {
                self.adopt_if_followed(history).await?;
            }
            if is_out_of_reach {
                self.contest(from).await;
            }
            outcome
        })
    }

    pub fn adopt(&self, history: History) -> BoxFuture<'_, Result<(), Refusal>> {
        Box::pin(async move {
            let peers = self.clone();
            Ok(self
                .runtime()
                .offload(move || peers.views().adopt(&history.network, &history.links))
                .await?)
        })
    }
}
