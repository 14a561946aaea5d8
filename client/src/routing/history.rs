//! Catching up on the views that cover a position. They prove themselves, so any one node will do.
//! A succession does not, and is taken up only if it [has the following](super::rivals).

use bytes::Bytes;
use datacube_overlay::{Contact, Era, Id, Span, Term};
use datacube_protocol::Refusal;
use datacube_protocol::messages::{GetViews, Stamp};
use datacube_protocol::views::{Cluster, Link, Network, Seal};

use crate::rpc::{Failure, Peers};

/// Bounds the links that are held before they are kept. A longer history takes several goes.
const MAX_PAGES: usize = 256;
const MAX_IDLE_PAGES: usize = 16;

/// Views that have been verified, and not yet taken up.
pub struct History {
    pub network: Network,
    /// Each term that has ended on the way, with the link that ended it.
    pub links: Vec<(Term, Link)>,
    /// The successions among those.
    pub(super) failovers: Vec<Failover>,
    /// The latest era that the source has claimed to know for the target.
    claimed: Era,
}

pub(super) struct Failover {
    pub(super) cluster: Cluster,
    /// Of its catalog, as the successor took it over.
    pub(super) catalog_hash: [u8; 32],
    /// Whether its own members reseated it.
    pub(super) is_forced: bool,
    /// The history up to then: its network, and how many links.
    pub(super) before: (Network, usize),
}

impl History {
    pub fn after(network: Network) -> Self {
        Self { network, links: Vec::new(), failovers: Vec::new(), claimed: Era::default() }
    }

    /// All that `from` knows, from the genesis on.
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

    /// Goes back to just before this one of its falls.
    pub(super) fn undo(&mut self, failover: usize) {
        if let Some(Failover { before: (network, links), .. }) =
            self.failovers.drain(failover..).next()
        {
            self.network = network;
            self.links.truncate(links);
        }
    }

    /// Like [`extend`](Self::extend), toward the position in `pin`. It fails unless the way leads
    /// through that term, which vouches for the successions before it and for none after.
    pub async fn extend_past(
        &mut self,
        peers: &Peers,
        from: &Contact,
        pin: (Term, Id),
    ) -> Result<(), Failure> {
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
                        self.failovers.iter().position(is_later).unwrap_or(self.failovers.len()),
                    );
                    return Ok(());
                }
                Err(Failure::Refused(Refusal::Busy)) if self.links.len() > before => {}
                outcome => return outcome.and(Err(Refusal::Behind.into())),
            }
        }
    }

    /// Follows the owners of `target` as far as `from` knows them, and returns where `from` stands.
    pub async fn extend(
        &mut self,
        peers: &Peers,
        from: &Contact,
        target: Id,
    ) -> Result<Stamp, Failure> {
        // A merge can be verified only with both sides up to date, which may take a detour along
        // the other side. Each is a position there, with the epoch of the merge at which it ends.
        let mut detours = Vec::<(Id, u64)>::new();
        let mut idle_pages = 0;
        for _ in 0..MAX_PAGES {
            let (toward, goal) = detours.last().copied().unwrap_or((target, u64::MAX));
            let known = self.network.cluster_of(&toward).view();
            let term = known.term();
            let epoch = known.epoch();
            let reply =
                peers.exchange_only(from, GetViews { toward, term, epoch }, Bytes::new()).await?;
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
                    let other = if is_right { merged.span().first() } else { merged.span().last() };
                    detours.push((other, merged.epoch()));
                }
                Some(_) => return Err(Failure::Lied),
                None if stuck.epoch() >= goal => _ = detours.pop(),
                None if more => {}
                // It has shown a merge, and cannot show the other side of it.
                None if !detours.is_empty() => return Err(Refusal::Behind.into()),
                None => return Ok(reply.stamp),
            }
        }
        Err(Refusal::Busy.into())
    }

    pub fn follow(&mut self, link: Link) -> Result<(), Box<Link>> {
        let Some((network, ended)) = self.network.follow(&link) else { return Err(link.into()) };
        if let Some((cluster, (_, catalog_hash))) =
            self.network.failed_cluster(&link).cloned().zip(link.failover())
        {
            self.failovers.push(Failover {
                cluster,
                catalog_hash,
                is_forced: matches!(link.seal, Seal::ForcedReconfiguration(_)),
                before: (self.network.clone(), self.links.len()),
            });
        }
        self.network = network;
        self.links.extend(ended.into_iter().map(|term| (term, link.clone())));
        Ok(())
    }
}

impl Peers {
    /// Learns what `from` knows of the owner of `position`, and returns where `from` stands.
    pub async fn learn_from(&self, from: &Contact, position: Id) -> Result<Stamp, Failure> {
        let known = self.views().network();
        let mut history = History::after(known.clone());
        let outcome = history.extend(self, from, position).await;
        let is_out_of_reach = history.claimed > history.network.cluster_of(&position).view().era();
        if history.network != known {
            self.adopt_if_followed(history).await?;
        }
        if is_out_of_reach {
            self.contest(from).await;
        }
        outcome
    }

    pub async fn adopt(&self, history: History) -> Result<(), Refusal> {
        let peers = self.clone();
        Ok(self
            .runtime()
            .offload(move || peers.views().adopt(&history.network, &history.links))
            .await?)
    }
}
