//! Whether to take up a history that puts out clusters of one's own.
//!
//! Signatures cannot settle that: a guardian can certify the succession of a neighbour that is
//! alive, and after a partition both sides have. So it goes by the nodes in and beside the spans
//! at stake, which only the admission key can multiply. The claim wins if more of them follow it
//! than stand by what it would put out, and a tie goes to the later era.
//!
//! A node never goes back to an earlier era. So a side that finds that it has won, and yet has the
//! earlier one, moves on to the next, and then the other side comes over.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Application, Contact, Era, Id, Member};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::{GetCredential, Health, History, Peers, Round, replay};
use crate::Refusal;
use crate::network::{Cluster, Network};
use crate::runtime::lock;

const POLL_PATIENCE: Duration = Duration::from_millis(1500);
const CONTEST_PATIENCE: Duration = Duration::from_secs(30);
/// From each side.
const MAX_POLLED: usize = 512;

struct Dispute<'a> {
    /// What was believed until now, and its clusters that would be put out.
    own: &'a Network,
    displaced: Vec<Cluster>,
    claim: &'a Network,
}

/// A node to ask.
struct Voice<'a> {
    member: &'a Member,
    /// Whom it is asked about.
    displaced: &'a Cluster,
    /// It is in a view that was believed already, and need not prove that it was invited.
    is_known: bool,
    /// It is of that cluster or watches it. Any other may just not have heard yet.
    can_object: bool,
}

impl Peers {
    /// Takes up `history`, which goes on from what is known, or else the part of it that has no
    /// succession.
    pub(crate) async fn adopt_if_followed(&self, mut history: History) -> Result<(), Refusal> {
        if let Some(first) = history.falls.first() {
            let displaced = history.falls.iter().map(|fall| fall.cluster.clone()).collect();
            let dispute = Dispute { own: &first.before.0, displaced, claim: &history.network };
            if !self.has_seen_falls(&history) && !self.settle(&dispute).await {
                history.undo(0);
            }
        }
        self.adopt(history).await
    }

    /// Compares the whole history that `peer` has with this one, and changes sides if need be.
    pub(crate) async fn contest(&self, peer: &Contact) {
        if !self.may_contest(&peer.key) {
            return;
        }
        // It goes on if the caller stops waiting.
        let (peers, peer, (done, ended)) = (self.clone(), peer.clone(), oneshot::channel::<()>());
        self.runtime().spawn(async move {
            let _ = timeout(CONTEST_PATIENCE, Box::pin(peers.compare_with(&peer))).await;
            drop(done);
        });
        let _ = ended.await;
    }

    async fn compare_with(&self, peer: &Contact) {
        let Ok(history) = History::whole(self, peer).await else { return };
        let _alone = self.atlas().contest.lock().await;
        let (peers, own) = (self.clone(), self.atlas().network());
        let known = own.clone();
        let (history, displaced) =
            self.runtime().offload(move || peers.lay_over(history, &known)).await;
        let dispute = Dispute { own: &own, displaced, claim: &history.network };
        let is_later = |old: &Cluster| {
            dispute
                .claim
                .overlapping(old.view().span())
                .all(|new| new.view().era() > old.view().era())
        };
        if dispute.displaced.is_empty()
            || (self.settle(&dispute).await && dispute.displaced.iter().all(is_later))
        {
            if !dispute.displaced.is_empty() {
                tracing::info!(
                    "more nodes follow another history of the network, so this one does too"
                );
            }
            let _ = self.adopt(history).await;
        }
    }

    /// `history`, which is from the genesis, taken on as far as `own` agrees with it. Also returns
    /// the clusters that it would put out.
    fn lay_over(&self, mut history: History, own: &Network) -> (History, Vec<Cluster>) {
        let mut terms = BTreeSet::from_iter(history.links.iter().map(|(term, _)| *term));
        if let Some(archive) = &self.atlas().archive {
            history.network = replay(&**archive, history.network, |term| _ = terms.insert(term));
        }
        history.network =
            own.clusters().iter().fold(history.network, |all, own| all.within_term(own));
        let has_parted = |cluster: &&Cluster| {
            let (view, mut theirs) =
                (cluster.view(), history.network.overlapping(cluster.view().span()));
            // A client has no archive to tell it where it is merely ahead.
            let may_be_ahead = self.atlas().archive.is_none()
                && theirs.all(|other| other.view().era() <= view.era());
            !terms.contains(&view.term()) && !may_be_ahead
        };
        let is_news = |fallen: &&Cluster| {
            let known = own.owner(&fallen.view().span().first()).view();
            known.term() == fallen.view().term()
                || (terms.contains(&known.term()) && known.epoch() < fallen.view().epoch())
        };
        let fallen = history.falls.iter().map(|fall| &fall.cluster).filter(is_news);
        let displaced = own.clusters().iter().filter(has_parted).chain(fallen).cloned().collect();
        (history, displaced)
    }

    /// One that is to be a member of the successor must also have the catalog that it starts from.
    /// Otherwise it could be taken up with no one able to serve it.
    fn has_seen_falls(&self, history: &History) -> bool {
        let seen = lock(&self.atlas().fallen);
        history.falls.iter().all(|fall| {
            let successor = history.network.owner(&fall.cluster.view().span().first()).view();
            let is_member = self.member().is_some_and(|(_, key)| successor.member(&key).is_some());
            seen.get(&fall.cluster.view().term())
                .is_some_and(|hash| !is_member || *hash == fall.catalog_hash)
        })
    }

    /// Whether the claim wins.
    async fn settle(&self, dispute: &Dispute<'_>) -> bool {
        let (followers, objectors) = self.poll(dispute).await;
        let spans = || dispute.displaced.iter().map(|cluster| cluster.view().span());
        let era = |network: &Network| {
            spans().flat_map(|span| network.overlapping(span)).map(|c| c.view().era()).max()
        };
        let wins = followers > 0 && (followers, era(dispute.claim)) > (objectors, era(dispute.own));
        tracing::debug!(followers, objectors, wins, "a succession was put to the nodes near it");
        if let Some(own) =
            self.member().map(|(id, _)| self.atlas().owner(&id)).filter(|_| !wins && followers > 0)
        {
            let view = own.view();
            if spans().any(|span| span.overlaps(&view.span()))
                && dispute
                    .claim
                    .overlapping(view.span())
                    .any(|rival| rival.view().era() >= view.era())
            {
                *lock(&self.atlas().outranked) = Some((view.term(), Instant::now()));
            }
        }
        wins
    }

    /// How many follow the claim, and how many object.
    async fn poll(&self, dispute: &Dispute<'_>) -> (usize, usize) {
        let (voices, mut round) = (dispute.voices(), Round::new(self));
        for voice in voices.values() {
            let (contact, position) =
                (&voice.member.contact, voice.displaced.view().span().first());
            round.add(contact, async move {
                if self.member().is_some_and(|(_, key)| key == contact.key) {
                    return (voice, Some((self.atlas().owner(&position).view().era(), None)));
                }
                let reply =
                    self.exchange_only(contact, GetCredential(position), Bytes::new()).await.ok();
                (
                    voice,
                    reply.and_then(|reply| Some((Era::of(reply.stamp.epoch), reply.result.ok()?))),
                )
            });
        }
        let (mut followers, mut objectors) = (BTreeSet::new(), BTreeSet::new());
        let (deadline, mut undecided) =
            (Instant::now() + POLL_PATIENCE, voices.values().filter(|v| v.can_object).count());
        while followers.len() <= objectors.len() + undecided
            && let Ok(Some((_, (voice, answer)))) = timeout_at(deadline, round.next()).await
        {
            undecided -= usize::from(voice.can_object);
            let (id, view) = (voice.member.id, voice.displaced.view());
            let is_own = |era| {
                era == view.era() || era == dispute.own.owner(&view.span().first()).view().era()
            };
            match answer {
                Some((era, _)) if is_own(era) => objectors.extend(voice.can_object.then_some(id)),
                Some((era, credential))
                    if era >= dispute.claim.owner(&view.span().first()).view().era() =>
                {
                    followers.extend(
                        (voice.is_known || is_invited(dispute.own, voice.member, credential))
                            .then_some(id),
                    );
                }
                _ => {}
            }
            // Whoever was found to be down is not waited for, once the rest have had their say.
            if !followers.is_empty()
                && round.unanswered().all(|peer| self.health(&peer.key) == Health::Down)
            {
                round.wind_down_for(Health::Down, Duration::from_millis(100));
            }
        }
        (followers.len(), objectors.len())
    }
}

impl Dispute<'_> {
    fn voices(&self) -> BTreeMap<(Id, datacube_overlay::PublicKey), Voice<'_>> {
        let mut voices = BTreeMap::new();
        let mut add = |member, displaced, is_known, can_object| {
            let voice = Voice { member, displaced, is_known, can_object };
            if voices.len() < MAX_POLLED * if is_known { 1 } else { 2 } {
                voices.entry((voice.member.id, voice.member.contact.key)).or_insert(voice);
            }
        };
        for displaced in &self.displaced {
            displaced.view().members().iter().for_each(|member| add(member, displaced, true, true));
        }
        for displaced in &self.displaced {
            let near =
                self.own.near(displaced.view().span()).flat_map(|cluster| cluster.view().members());
            near.for_each(|member| add(member, displaced, true, member.is_seated()));
        }
        for displaced in &self.displaced {
            // Not its neighbours' members, which a claim could draw from anywhere.
            let claimants =
                self.claim.overlapping(displaced.view().span()).flat_map(|c| c.view().members());
            claimants.for_each(|member| add(member, displaced, false, false));
        }
        voices
    }
}

fn is_invited(network: &Network, member: &Member, credential: Option<Application>) -> bool {
    let invited = credential.and_then(|credential| credential.verify(network.genesis()).ok()?.node);
    invited
        .iter()
        .chain([&network.genesis().founder])
        .any(|(id, contact)| (*id, contact.key) == (member.id, member.contact.key))
}
