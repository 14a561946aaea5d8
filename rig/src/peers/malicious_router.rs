use bytes::Bytes;
use datacube_consensus::{Batch, BatchId, Certificate, MemberKey, Members};
use datacube_node::{Network, Refusal};
use datacube_overlay::transport::Frame;
use datacube_overlay::{Application, Contact, Id, Identity, Term, View, encoding};
use serde::{Deserialize, Serialize};

use super::Misbehaviour;
use super::wire::{self, Stamp};
use crate::SeededRng;

type Link = (Vec<View>, Seal);
type Links = Vec<Link>;

/// Mirrors the protocol's `Seal`. No failover happens where this is used, so the two failover
/// variants only hold their places in the numbering.
#[derive(Serialize, Deserialize)]
enum Seal {
    Consent(Certificate),
    Guardian,
    ForcedReconfiguration,
    Split(Certificate, Vec<Option<Application>>),
}

/// Answers every request for views falsely. It stays silent, or claims that the caller's old view
/// is current, or returns a view with an invented member, under a certificate that is valid except
/// for its signers.
pub struct MaliciousRouter {
    /// Chooses among the three false answers. With `None`, the answer is always a forged view.
    pub rng: Option<SeededRng>,
    /// The true views. Each forged view claims to follow one of them.
    pub network: Network,
    /// The keys that it can sign with.
    pub accomplices: Vec<Identity>,
}

impl MaliciousRouter {
    /// The id of the member that it makes up for `view`.
    pub fn phantom(view: &View) -> Id {
        view.span().last()
    }

    fn forge(&self, view: &View) -> Option<Link> {
        let contact = Contact {
            key: Identity::from_secret([0; 32]).public_key(),
            address: "phantom:1".parse().ok()?,
        };
        let (forged, height) = (view.admit(Self::phantom(view), contact, 0).ok()?, 1 << 40);
        let summary =
            encoding::encode_versioned(1, &vec![(forged.digest(), height, [0u8; 32], 0u64)]);
        let voters =
            Members::new(view.voters().map(|member| MemberKey(member.contact.key.0))).ok()?;
        let author = voters.keys()[0];
        let header =
            Batch::new(height, BatchId([0; 32]), author, Vec::new(), summary.into(), voters).header;

        // Accomplices that are voters in this view sign first. The others make up the number.
        let mut signers = self.accomplices.clone();
        signers.sort_by_key(|signer| !view.is_voter(&signer.public_key()));
        signers.truncate(3);
        Some((vec![forged], Seal::Consent(wire::certify(wire::log_of(view), header, &signers))))
    }
}

impl Misbehaviour for MaliciousRouter {
    fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame> {
        let Some((toward, term, epoch)) =
            wire::request::<(Id, Term, u64)>(request, wire::GET_VIEWS)
        else {
            return Some(honest.clone());
        };
        let (stamp, result): (Stamp, Result<(Links, bool), Refusal>) =
            encoding::decode_versioned(1, &honest.head).ok()?;
        let (stamp, links) = match self.rng.as_mut().map_or(2, |rng| rng.below(3)) {
            0 => return None,
            1 => ((toward, epoch, Some(term), stamp.3), Links::new()),
            _ => {
                let (mut links, view) = (result.ok()?.0, self.network.owner(&toward).view());
                links.extend(self.forge(view));
                ((toward, view.epoch() + 1, Some(view.term()), stamp.3), links)
            }
        };
        let reply = (stamp, Ok::<_, Refusal>((links, false)));
        Some(Frame { head: encoding::encode_versioned(1, &reply).into(), body: Bytes::new() })
    }
}
