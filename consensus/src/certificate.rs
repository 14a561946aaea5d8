//! Proof that a batch was decided.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::statement::Signature;
use crate::{Claim, Error, Header, LogId, MemberKey, Members, Statement, Step};

/// A header with the precommits of a quorum.
///
/// Replicas may hold different certificates for one batch, so compare [`Header::id`]s, and derive
/// nothing from a certificate's bytes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    pub(crate) header: Header,
    pub(crate) round: u32,
    pub(crate) signatures: Vec<(MemberKey, Signature)>,
}

impl Certificate {
    /// What was decided. Trust it only after [`verify`](Self::verify).
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// Who is said to have signed.
    pub fn signers(&self) -> impl Iterator<Item = MemberKey> {
        self.signatures.iter().map(|(signer, _)| *signer)
    }

    /// Checks that a quorum of `members`, who must be those of its height, decided this in `log`.
    ///
    /// Each header names the next members. So someone who knows the first members can follow the
    /// log through just the certificates at which they changed.
    pub fn verify(&self, log: &LogId, members: &Members) -> Result<(), Error> {
        let claim =
            Claim::vote(self.header.height, self.round, Step::Precommit, Some(self.header.id()));
        let votes = self.signatures.iter();
        let votes = votes.map(|&(signer, signature)| Statement { claim, signer, signature });
        verify_votes(votes, log, members, members.quorum())
    }
}

/// A decided batch.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Decision {
    /// Its header, and the proof.
    pub certificate: Certificate,
    /// Its operations, every one of which the application accepted in this order.
    pub operations: Vec<Bytes>,
}

impl Decision {
    /// Like [`Certificate::verify`], and checks that the operations are those of the header.
    pub fn verify(&self, log: &LogId, members: &Members) -> Result<(), Error> {
        if !self.certificate.header.covers(&self.operations) {
            return Err(Error::Forged("the operations are not those of the header"));
        }
        self.certificate.verify(log, members)
    }
}

/// Checks that `votes` are signed by at least `needed` members, and by each only once.
pub(crate) fn verify_votes(
    votes: impl Iterator<Item = Statement>,
    log: &LogId,
    members: &Members,
    needed: usize,
) -> Result<(), Error> {
    let mut signers = BTreeSet::new();
    for vote in votes {
        if !members.contains(&vote.signer) || !signers.insert(vote.signer) {
            return Err(Error::Forged("a signer is repeated or is no member"));
        }
        vote.verify(log)?;
    }
    (signers.len() >= needed).then_some(()).ok_or(Error::Forged("too few members signed"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Batch, BatchId, Signer};

    const LOG: LogId = LogId([1; 32]);

    fn members() -> Members {
        Members::new((0..4).map(|secret| Signer::new(LOG, &[secret; 32]).key())).unwrap()
    }

    fn decision(secrets: &[u8], step: Step) -> Decision {
        let author = members().keys()[0];
        let Batch { header, operations } =
            Batch::new(1, BatchId(LOG.0), author, vec!["op".into()], "state".into(), members());
        let claim = Claim::vote(1, 0, step, Some(header.id()));
        let votes = secrets.iter().map(|&secret| Signer::new(LOG, &[secret; 32]).sign(claim));
        let signatures = votes.map(|vote| (vote.signer, vote.signature)).collect();
        Decision { certificate: Certificate { header, round: 0, signatures }, operations }
    }

    #[test]
    fn only_the_precommits_of_a_quorum_of_members_certify() {
        let check = |secrets, step| decision(secrets, step).verify(&LOG, &members());
        assert_eq!(check(&[0, 1, 3], Step::Precommit), Ok(()));
        assert!(check(&[0, 1, 3], Step::Prevote).is_err());
        for short in [&[0, 1][..], &[0, 1, 1], &[0, 1, 9], &[]] {
            assert!(check(short, Step::Precommit).is_err());
        }
    }

    #[test]
    fn a_certificate_covers_the_operations_the_summary_and_the_next_members() {
        let genuine = decision(&[0, 1, 2], Step::Precommit);
        assert_eq!(format!("{:?}", genuine.certificate.header.id()), "a6b407aa");
        let edits: [fn(&mut Decision); 4] = [
            |d| d.operations = vec!["o".into(), "p".into()],
            |d| d.certificate.header.summary = "other".into(),
            |d| d.certificate.header.next_members = Members::new([MemberKey([0; 32])]).unwrap(),
            |d| d.certificate.round = 1,
        ];
        for edit in edits {
            let mut forged = genuine.clone();
            edit(&mut forged);
            assert!(forged.verify(&LOG, &members()).is_err());
        }
    }
}
