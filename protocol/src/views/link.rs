//! One step in the history of views, with the signatures that make it one.

use std::collections::BTreeSet;
use std::sync::Arc;

use datacube_consensus::Certificate;
use datacube_overlay::{
    Application, Genesis, Member, PublicKey, Signable, Signature, Term, View, policy,
};
use serde::{Deserialize, Serialize};

use super::cluster::Cluster;
use super::summary::{MAX_HEIGHT, Part, Summary};

/// A view, or the two that a split made.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub views: Vec<View>,
    pub seal: Seal,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Seal {
    /// The voters before decided it.
    Consent(Certificate),
    /// A guardian's voters decided to succeed this term, from the catalog with this hash.
    Guardian(Certificate, Term, [u8; 32]),
    /// The cluster's own members reseated its core.
    ForcedReconfiguration(Box<ForcedReconfiguration>),
    /// The voters before decided to split. With it is what admitted the
    /// [founders](policy::founders) of each half.
    Split(Certificate, Vec<Option<Application>>),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ForcedReconfiguration {
    pub reseating: Reseating,
    /// The view whose members signed, and the certificate of the batch that made it.
    pub failed: View,
    pub proof: Option<Certificate>,
    pub votes: Vec<(PublicKey, Signature)>,
}

/// "The view with this hash has had no quorum for the membership timeout. This should follow it."
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reseating {
    pub failed: [u8; 32],
    pub next: Part,
}

impl Signable for Reseating {
    const PURPOSE: &'static str = "reseating";
}

impl Link {
    /// The term that it ends without consent, if it is a succession.
    pub fn failed_term(&self) -> Option<Term> {
        self.failover().map(|(term, _)| term)
    }

    /// That term, and the hash of its catalog as the successor takes it over.
    pub fn failover(&self) -> Option<(Term, [u8; 32])> {
        match &self.seal {
            Seal::Consent(_) | Seal::Split(..) => None,
            Seal::Guardian(_, term, catalog_hash) => Some((*term, *catalog_hash)),
            Seal::ForcedReconfiguration(forced) => {
                Some((forced.failed.term(), forced.reseating.next.catalog_hash))
            }
        }
    }

    /// Its views, if its seal names them. Who signed that is for the caller to check.
    pub fn clusters(&self) -> Option<Vec<Cluster>> {
        let (summary, proof) = match &self.seal {
            Seal::Consent(certificate)
            | Seal::Guardian(certificate, ..)
            | Seal::Split(certificate, _) => {
                (Summary::of(certificate)?, Some(Arc::new(certificate.clone())))
            }
            Seal::ForcedReconfiguration(forced) => {
                (Summary(vec![forced.reseating.next.clone()]), None)
            }
        };
        let cluster = |view: &View| {
            Some(Cluster::new(view.clone(), summary.part(view)?.clone(), proof.clone()))
        };
        self.views.iter().map(cluster).collect()
    }

    /// Its views, if they may come straight after `parent` and the `other` that it takes in.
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
            (Seal::ForcedReconfiguration(forced), [next], None) => {
                (forced.failed.term() == view.term() && next.succeeds(None, view), 0)
            }
            _ => return None,
        };
        // Heights run on along with epochs, so that a height says how recent any catalog is. What
        // has fallen may have gone further than its successor knew.
        let floor = height.max(
            other
                .filter(|_| self.failed_term().is_none())
                .map_or(0, |other| other.part().handoff_height()),
        );
        self.clusters().filter(|next| {
            is_next && next.iter().all(|cluster| (floor..=MAX_HEIGHT).contains(&cluster.since()))
        })
    }

    /// Whether those who signed it could speak for `parent`.
    pub(super) fn is_sealed_by(&self, parent: &Cluster, genesis: &Genesis) -> bool {
        let ForcedReconfiguration { reseating, failed, proof, votes } = match &self.seal {
            Seal::Consent(certificate) | Seal::Guardian(certificate, ..) => {
                return parent.has_certified(certificate);
            }
            Seal::Split(certificate, credentials) => {
                return parent.has_certified(certificate)
                    && is_founded(&self.views, credentials, genesis);
            }
            Seal::ForcedReconfiguration(forced) => &**forced,
        };
        let made_it = |proof: &Certificate| {
            Summary::of(proof).is_some_and(|summary| summary.part(failed).is_some())
                && parent.has_certified(proof)
        };
        let signers = BTreeSet::from_iter(votes.iter().map(|(key, _)| key));
        (failed == parent.view() || proof.as_ref().is_some_and(made_it))
            && reseating.failed == failed.digest()
            && signers.len() == votes.len()
            && failed.is_mandate(signers)
            && votes.iter().all(|(key, vote)| {
                failed.member(key).is_some()
                    && key.verify(failed.network(), reseating, vote).is_ok()
            })
    }
}

/// The [founders](policy::founders) of both `halves`.
pub(crate) fn founders<'a>(halves: &'a [View], genesis: &Genesis) -> Option<Vec<&'a Member>> {
    let each = halves.iter().map(|half| policy::founders(half, &genesis.settings));
    Some(each.collect::<Option<Vec<_>>>()?.concat())
}

/// Whether `credentials` are those of the founders of `halves`.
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

/// Whether `member` is more than a core's invention. The network's founder needs no `credential`.
pub fn is_invited(member: &Member, credential: Option<&Application>, genesis: &Genesis) -> bool {
    let invited = credential.and_then(|credential| credential.verify(genesis).ok()?.node);
    (invited.iter().chain([&genesis.founder]))
        .any(|(id, contact)| (*id, contact.key) == (member.id, member.contact.key))
}

impl Cluster {
    /// What takes someone from an earlier view of the same term to this one.
    pub fn link(&self) -> Option<Link> {
        Some(Link { views: vec![self.view().clone()], seal: Seal::Consent(self.proof()?.clone()) })
    }
}
