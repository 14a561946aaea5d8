//! One step in the history of views, with the signatures that authorise it.

use std::collections::BTreeSet;
use std::sync::Arc;

use datacube_consensus::Certificate;
use datacube_overlay::{
    Application, Genesis, Member, PublicKey, Signable, Signature, Signed, Term, View, policy,
};
use serde::{Deserialize, Serialize};

use super::cluster::{Cluster, voters};
use super::summary::{MAX_HEIGHT, Part, Summary};

use crate::levels::Level;
use crate::records::{Declaration, by_admission_key};

/// A change of view: the new view, or the two that a split made, and the proof of the change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub views: Vec<View>,
    pub seal: Seal,
}

/// Who authorised a [`Link`], with their signatures.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Seal {
    /// The voters of the previous view agreed on the change.
    Consent(Certificate),
    /// A guardian's voters decided to take over the cluster that had this term, starting from the
    /// catalog with this hash.
    Guardian(Certificate, Term, [u8; 32]),
    /// The cluster lost its quorum, and its own members chose a new core.
    ForcedReconfiguration(Box<ForcedReconfiguration>),
    /// The voters of the previous view agreed to split. The applications prove that the
    /// [founders](policy::founders) of each half were invited.
    Split(Certificate, Vec<Option<Application>>),
    /// A forced reconfiguration that only the survivors have signed, because the operator has
    /// declared so many members dead that the usual number could never sign. This is of level 2.
    Declared(Box<ForcedReconfiguration>, Vec<Signed<Declaration>>),
}

/// The signatures with which a cluster's members replace a core that has lost its quorum.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ForcedReconfiguration {
    pub reseating: Reseating,
    /// The view that lost its quorum, and whose members signed.
    pub failed: View,
    /// The certificate of the batch that made the `failed` view, if a batch did.
    pub proof: Option<Certificate>,
    pub votes: Vec<(PublicKey, Signature)>,
}

/// What a member signs in a forced reconfiguration: "The view with the hash `failed` has had no
/// quorum for the membership timeout. The state `next` should follow it."
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reseating {
    pub failed: [u8; 32],
    pub next: Part,
}

impl Signable for Reseating {
    const PURPOSE: &'static str = "reseating";
}

impl Link {
    /// The protocol level that is needed to decode the link.
    pub fn level(&self) -> Level {
        match self.seal {
            Seal::Consent(_)
            | Seal::Guardian(..)
            | Seal::ForcedReconfiguration(_)
            | Seal::Split(..) => Level::ONE,
            Seal::Declared(..) => Level::TWO,
        }
    }

    /// If the link is a failover, the term that it ends without the consent of that term's voters.
    pub fn failed_term(&self) -> Option<Term> {
        self.failover().map(|(term, _)| term)
    }

    /// If the link is a failover, the term that it ends and the hash of the catalog taken over.
    pub fn failover(&self) -> Option<(Term, [u8; 32])> {
        match &self.seal {
            Seal::Consent(_) | Seal::Split(..) => None,
            Seal::Guardian(_, term, catalog_hash) => Some((*term, *catalog_hash)),
            Seal::ForcedReconfiguration(forced) | Seal::Declared(forced, _) => {
                Some((forced.failed.term(), forced.reseating.next.catalog_hash))
            }
        }
    }

    /// The link's views, if its seal names every one of them. The caller must check the signatures.
    pub fn clusters(&self) -> Option<Vec<Cluster>> {
        let (summary, proof) = match &self.seal {
            Seal::Consent(certificate)
            | Seal::Guardian(certificate, ..)
            | Seal::Split(certificate, _) => {
                (Summary::of(certificate)?, Some(Arc::new(certificate.clone())))
            }
            Seal::ForcedReconfiguration(forced) | Seal::Declared(forced, _) => {
                (Summary(vec![forced.reseating.next.clone()]), None)
            }
        };
        let cluster = |view: &View| {
            Some(Cluster::new(view.clone(), summary.part(view)?.clone(), proof.clone()))
        };
        self.views.iter().map(cluster).collect()
    }

    /// The link's views, if they may directly follow `parent`. `other` is the neighbour that
    /// `parent` absorbs or takes over, if any. The signatures are not checked.
    pub fn after(&self, parent: &Cluster, other: Option<&Cluster>) -> Option<Vec<Cluster>> {
        let (view, other_view) = (parent.view(), other.map(Cluster::view));
        let (is_next, height) = match (&self.seal, &self.views[..], other_view) {
            (Seal::Consent(certificate), views @ [_], _)
            | (Seal::Split(certificate, _), views @ [_, _], None) => {
                (view.leads_to(other_view, views), certificate.header().height)
            }
            (Seal::Guardian(certificate, term, _), [next], Some(failed)) => (
                failed.term() == *term && next.succeeds(Some(view), failed),
                certificate.header().height,
            ),
            (Seal::ForcedReconfiguration(forced) | Seal::Declared(forced, _), [next], None) => {
                (forced.failed.term() == view.term() && next.succeeds(None, view), 0)
            }
            _ => return None,
        };
        // A new log continues from the heights of the logs before it, so that a height says how
        // recent any catalog is. A failed cluster's height sets no floor, because that cluster may
        // have got further than its successor knew.
        let floor = height.max(
            other
                .filter(|_| self.failed_term().is_none())
                .map_or(0, |other| other.part().handoff_height()),
        );
        self.clusters().filter(|next| {
            is_next && next.iter().all(|cluster| (floor..=MAX_HEIGHT).contains(&cluster.since()))
        })
    }

    /// Whether the link has valid signatures from nodes that may decide for `parent`.
    pub(super) fn is_sealed_by(&self, parent: &Cluster, genesis: &Genesis) -> bool {
        let ForcedReconfiguration { reseating, failed, proof, votes } = match &self.seal {
            Seal::Consent(certificate) | Seal::Guardian(certificate, ..) => {
                return parent.has_certified(certificate);
            }
            Seal::Split(certificate, credentials) => {
                return parent.has_certified(certificate)
                    && is_founded(&self.views, credentials, genesis);
            }
            Seal::ForcedReconfiguration(forced) | Seal::Declared(forced, _) => &**forced,
        };
        let made_it = |proof: &Certificate| {
            Summary::of(proof).is_some_and(|summary| summary.part(failed).is_some())
                && parent.has_certified(proof)
        };
        let signers = BTreeSet::from_iter(votes.iter().map(|(key, _)| key));
        let is_mandate = match &self.seal {
            Seal::Declared(_, declarations) => declared_keys(declarations, failed, genesis)
                .is_some_and(|dead| failed.is_mandate_without(&dead, signers.iter().copied())),
            _ => failed.is_mandate(signers.iter().copied()),
        };
        (failed == parent.view() || proof.as_ref().is_some_and(made_it))
            && reseating.failed == failed.digest()
            && signers.len() == votes.len()
            && is_mandate
            && votes.iter().all(|(key, vote)| {
                failed.member(key).is_some()
                    && key.verify(failed.network(), reseating, vote).is_ok()
            })
    }
}

/// The keys that `declarations` name, if each is genuine and they leave `failed` without a quorum.
fn declared_keys(
    declarations: &[Signed<Declaration>],
    failed: &View,
    genesis: &Genesis,
) -> Option<Vec<PublicKey>> {
    let key = |signed| by_admission_key(signed, genesis).ok().map(|it: &Declaration| it.key);
    let dead: Vec<_> =
        declarations.iter().take(failed.members().len()).map(key).collect::<Option<_>>()?;
    let living = failed.voters().count() - failed.count_voters(&dead);
    (living < voters(failed).quorum()).then_some(dead)
}

/// The [founders](policy::founders) of both `halves`.
pub(crate) fn founders<'a>(halves: &'a [View], genesis: &Genesis) -> Option<Vec<&'a Member>> {
    let each = halves.iter().map(|half| policy::founders(half, &genesis.settings));
    Some(each.collect::<Option<Vec<_>>>()?.concat())
}

/// Whether `credentials` prove, in order, that each founder of `halves` was invited.
pub(crate) fn is_founded(
    halves: &[View],
    credentials: &[Option<Application>],
    genesis: &Genesis,
) -> bool {
    founders(halves, genesis).is_some_and(|founders| {
        founders.len() == credentials.len()
            && founders
                .iter()
                .zip(credentials)
                .all(|(member, shown)| is_invited(member, shown.as_ref(), genesis))
    })
}

/// Whether `credential` proves that `member` was invited, and so was not invented by a malicious
/// core. The network's founder needs no credential.
pub fn is_invited(member: &Member, credential: Option<&Application>, genesis: &Genesis) -> bool {
    let invited = credential.and_then(|credential| credential.verify(genesis).ok()?.node);
    (invited.iter().chain([&genesis.founder]))
        .any(|(id, contact)| (*id, contact.key) == (member.id, member.contact.key))
}

impl Cluster {
    /// The link from any earlier view of the same term to this view.
    #[doc(hidden)]
    pub fn link(&self) -> Option<Link> {
        Some(Link { views: vec![self.view().clone()], seal: Seal::Consent(self.proof()?.clone()) })
    }
}
