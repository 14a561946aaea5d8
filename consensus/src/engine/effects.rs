//! Answers what Malachite asks for while it handles an input. No I/O happens here: Malachite would
//! ignore its failure and publish the vote regardless.

use std::time::Duration;

use malachite::{Effect, LivenessMsg, Resume, SignedConsensusMsg};
use malachite_types::{CommitCertificate, SignedMessage, Timeout, TimeoutKind};

use super::context::{Context, from_vote};
use super::timers::Timers;
use crate::{Message, Signer, Statement, Step};

pub(super) struct Effects {
    pub(super) signer: Signer,
    pub(super) context: Context,
    pub(super) timers: Timers,
    /// Whether the input changed anything that a restart must reproduce.
    pub(super) took_effect: bool,
    pub(super) signed: Vec<Statement>,
    pub(super) outgoing: Vec<Message>,
    /// This round's proposal and polka, which Malachite would never send twice.
    pub(super) offered: Vec<Message>,
    pub(super) wants_batch: bool,
    pub(super) decided: Option<CommitCertificate<Context>>,
}

impl Effects {
    pub(super) fn answer(&mut self, now: Duration, effect: Effect<Context>) -> Resume<Context> {
        match effect {
            Effect::SignVote(vote, _) => {
                let statement = self.signer.sign(vote.claim());
                self.signed.push(statement);
                self.took_effect = true;
                return Resume::SignedVote(SignedMessage::new(vote, statement.signature));
            }
            Effect::SignProposal(proposal, _) => {
                let signature = self.signer.sign(proposal.claim()).signature;
                self.took_effect = true;
                return Resume::SignedProposal(SignedMessage::new(proposal, signature));
            }
            // Every signature was checked before it became an `Input`.
            Effect::VerifySignature(..) => return Resume::SignatureValidity(true),
            Effect::VerifyCommitCertificate(..)
            | Effect::VerifyPolkaCertificate(..)
            | Effect::VerifyRoundCertificate(..) => return Resume::CertificateValidity(Ok(())),

            Effect::WalAppend(..) => self.took_effect = true,
            Effect::StartRound(..) => {
                (self.took_effect, self.wants_batch) = (true, false);
                self.offered.clear();
            }
            Effect::GetValue(..) => self.wants_batch = true,
            Effect::Decide(certificate, ..) => self.decided = Some(certificate),

            Effect::ScheduleTimeout(timeout, _) => {
                if let Some((round, step)) = step_of(timeout) {
                    self.timers.start(now, round, step);
                }
            }
            Effect::CancelTimeout(timeout, _) => {
                if let Some((round, step)) = step_of(timeout) {
                    self.timers.cancel(round, step);
                }
            }
            Effect::CancelAllTimeouts(_) => self.timers.cancel_all(),

            Effect::PublishConsensusMsg(SignedConsensusMsg::Vote(vote), _)
            | Effect::PublishLivenessMsg(LivenessMsg::Vote(vote), _)
            | Effect::RepublishVote(vote, _) => self.outgoing.push(Message::Vote(from_vote(vote))),
            Effect::PublishConsensusMsg(SignedConsensusMsg::Proposal(proposal), _) => {
                let (claim, signer) = (proposal.claim(), proposal.proposer.0);
                let statement = Statement { claim, signer, signature: proposal.signature };
                self.offer(Message::Proposal(statement, (*proposal.value.batch).clone()));
            }
            Effect::PublishLivenessMsg(LivenessMsg::PolkaCertificate(polka), _) => {
                self.offer(Message::Polka(polka.votes(&self.context).map(from_vote).collect()));
            }
            Effect::PublishLivenessMsg(LivenessMsg::SkipRoundCertificate(proof), _)
            | Effect::RepublishRoundCertificate(proof, _) => {
                self.outgoing
                    .push(Message::Round(proof.votes(&self.context).map(from_vote).collect()));
            }

            // Proposals carry their batch, and the engine ends with its decision.
            Effect::RestreamProposal(..) | Effect::Finalize(..) => {}
            // Vote extensions are off, and catch-up does not pass through Malachite.
            Effect::ExtendVote(..)
            | Effect::VerifyVoteExtension(..)
            | Effect::VerifyExtendedCommitCertificate(..)
            | Effect::CertVerifiedSyncValue(..)
            | Effect::CertRejectedSyncValue(..) => {}
        }
        Resume::Continue
    }

    fn offer(&mut self, message: Message) {
        self.offered.push(message.clone());
        self.outgoing.push(message);
    }
}

/// Malachite's rebroadcast timer has no step. The replica's own retry timer replaces it.
fn step_of(timeout: Timeout) -> Option<(u32, Step)> {
    let step = match timeout.kind {
        TimeoutKind::Propose => Step::Propose,
        TimeoutKind::Prevote => Step::Prevote,
        TimeoutKind::Precommit => Step::Precommit,
        _ => return None,
    };
    Some((timeout.round.as_u32()?, step))
}
