//! Catching up on the views that cover a position. They prove themselves, so any one node will do.

use bytes::Bytes;
use datacube_overlay::{Contact, Id, Term};

use super::{Failure, GetViews, Peers, Stamp};
use crate::Refusal;
use crate::network::{Link, Network};

/// Bounds the links that are held before they are kept. A longer history takes several goes.
const MAX_PAGES: usize = 256;
const MAX_IDLE_PAGES: usize = 16;

/// Views that have been verified, and not yet taken up.
pub(crate) struct History {
    pub(crate) network: Network,
    /// Each term that has ended on the way, with the link that ended it.
    pub(crate) links: Vec<(Term, Link)>,
}

impl History {
    pub(crate) fn after(network: Network) -> Self {
        Self { network, links: Vec::new() }
    }

    /// Whether it has come to or through `term`, which covers `position`.
    fn has_met(&self, (term, position): (Term, Id)) -> bool {
        self.network.owner(&position).view().term() == term
            || self.links.iter().any(|(ended, _)| *ended == term)
    }

    /// Like [`extend`](Self::extend), toward the position in `pin`. It fails unless the way leads
    /// through that term.
    pub(crate) async fn extend_past(
        &mut self,
        peers: &Peers,
        from: &Contact,
        pin: (Term, Id),
    ) -> Result<(), Failure> {
        loop {
            let before = self.links.len();
            match self.extend(peers, from, pin.1).await {
                _ if self.has_met(pin) => return Ok(()),
                Err(Failure::Refused(Refusal::Busy)) if self.links.len() > before => {}
                outcome => return outcome.and(Err(Refusal::Behind.into())),
            }
        }
    }

    /// Follows the owners of `target` as far as `from` knows them, and returns where `from` stands.
    pub(crate) async fn extend(
        &mut self,
        peers: &Peers,
        from: &Contact,
        target: Id,
    ) -> Result<Stamp, Failure> {
        // A merge can be verified only with both sides up to date, which may take a detour along
        // the other side. Each is a position there, with the epoch of the merge at which it ends.
        let (mut detours, mut idle_pages) = (Vec::<(Id, u64)>::new(), 0);
        for _ in 0..MAX_PAGES {
            let (toward, goal) = detours.last().copied().unwrap_or((target, u64::MAX));
            let known = self.network.owner(&toward).view();
            let (term, epoch) = (known.term(), known.epoch());
            let reply =
                peers.exchange_only(from, GetViews { toward, term, epoch }, Bytes::new()).await?;
            let (mut links, more) = reply.result?;
            links.retain(|link| link.views.iter().all(|view| view.epoch() <= goal));
            let unverified = links.into_iter().find_map(|link| self.follow(link).err());
            let stuck = self.network.owner(&toward).view();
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

    fn follow(&mut self, link: Link) -> Result<(), Box<Link>> {
        let Some((network, ended)) = self.network.follow(&link) else { return Err(link.into()) };
        self.network = network;
        self.links.extend(ended.into_iter().map(|term| (term, link.clone())));
        Ok(())
    }
}

impl Peers {
    /// Learns what `from` knows of the owner of `position`, and returns where `from` stands.
    pub(crate) async fn learn_from(&self, from: &Contact, position: Id) -> Result<Stamp, Failure> {
        let known = self.atlas().network();
        let mut history = History::after(known.clone());
        let outcome = history.extend(self, from, position).await;
        if history.network != known {
            self.adopt(history).await?;
        }
        outcome
    }

    pub(crate) async fn adopt(&self, history: History) -> Result<(), Refusal> {
        let peers = self.clone();
        Ok(self
            .runtime()
            .offload(move || peers.atlas().adopt(&history.network, &history.links))
            .await?)
    }
}
