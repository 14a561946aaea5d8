//! Putting one challenge to one node, and drawing the conclusion.
//!
//! Lacking something is no offence, since disks rot and nodes are new. The node is asked to fetch
//! it, and is at fault only if it then says that it has and cannot show it.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::Failure;
use datacube_client::transfer::{FetchTarget, challenge};
use datacube_overlay::{Contact, Id, Member, Role, Signed};
use datacube_protocol::catalog::{Answer, Fact, Query, Tables};
use datacube_protocol::messages::{
    Attestation, Challenge, Offence, Offer, Ping, ReadCatalog, ReportSuspect,
};
use datacube_protocol::records::{
    Holding, Item, NameRecord, SegmentRecord, Upload, VerifiedRecord,
};
use datacube_protocol::{Refusal, placement};
use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use crate::context::Context;
use crate::gc;
use crate::metadata::facts;

const TIMEOUT: Duration = Duration::from_secs(15);
const SLOW: Duration = Duration::from_secs(5);
const REPAIR_TIMEOUT: Duration = Duration::from_secs(60);
/// Those who were told and have not found the same are told again after so many more failures.
const FAILURES_PER_ACCUSATION: u32 = 8;

/// What a challenge is checked against.
enum Truth {
    Holding(Box<Signed<SegmentRecord>>, Holding),
    Name(Box<Signed<NameRecord>>),
}

enum Verdict {
    Passed,
    Failed(Offence),
    /// The challenge no longer applies.
    Void,
    Undecided,
}

/// Returns whether the member at `id` is still in the clear.
pub(super) async fn challenge_member(node: &Arc<Context>, id: Id, challenge: &Challenge) -> bool {
    let cluster = node.views().cluster_of(&id);
    let member = cluster.view().members().iter().find(|member| member.id == id);
    let Some(member) = member.filter(|member| node.peers.may_be_up(&member.contact)) else {
        return false;
    };
    let verdict = match truth(node, member, challenge).await {
        Some(truth) => judge(node, &member.contact, &truth).await,
        None => Verdict::Void,
    };
    let key = member.contact.key;
    match verdict {
        Verdict::Passed | Verdict::Void => {
            node.suspicions.clear(&key, challenge, matches!(verdict, Verdict::Passed))
        }
        Verdict::Undecided => {}
        Verdict::Failed(offence) => {
            let failures = node.suspicions.fail(key, id, challenge, offence);
            if offence != Offence::Slowness && failures % FAILURES_PER_ACCUSATION == 2 {
                accuse(node, member, challenge).await;
            }
            return false;
        }
    }
    true
}

/// Tells those who could act on it: its cluster, and if it has a seat that cluster's guardians.
async fn accuse(node: &Context, suspect: &Member, challenge: &Challenge) {
    let network = node.views().network();
    let view = network.cluster_of(&suspect.id).view();
    let guardians = network.guardians(view.span()).into_iter().filter(|_| suspect.is_seated());
    let judges =
        view.members().iter().chain(guardians.flat_map(|guardian| guardian.view().seated()));
    let judges = judges.filter(|judge| {
        ![node.id, suspect.id].contains(&judge.id) && node.peers.may_be_up(&judge.contact)
    });
    let calls = judges
        .map(|judge| node.peers.call(&judge.contact, ReportSuspect(suspect.id, challenge.clone())));
    let _ = timeout(node.heartbeat_interval(), join_all(calls)).await;
}

/// `None` if `member` need not be able to meet the challenge.
async fn truth(node: &Arc<Context>, member: &Member, challenge: &Challenge) -> Option<Truth> {
    let catalog = |position: &Id| {
        let owner = node.views().cluster_of(position);
        node.logs.at(position).filter(|held| {
            held.log.id == owner.log_id() && owner.view().span().contains(&member.id)
        })
    };
    let if_due = |record: Box<Signed<SegmentRecord>>, holding: Holding| {
        let verified = VerifiedRecord::new((*record).clone(), &node.network_id).ok()?;
        let due = placement::share(
            &placement::of_segment(&node.views().network(), &verified),
            &member.contact.key,
        );
        // Its key does not cover the shards that were added, so the holder may have been told otherwise.
        let is_certain = holding.shards.iter().all(|index| *index < verified.first_shards());
        (is_certain && holding.without(&due).is_empty()).then_some(Truth::Holding(record, holding))
    };
    match challenge.clone() {
        Challenge::Copy(key) => {
            let held = catalog(&key).filter(|_| member.role == Role::Core)?;
            let record = node.runtime.offload(move || held.state.segment(&key)).await.ok()??;
            (!record.unverified().kind.has_roster())
                .then(|| Truth::Holding(record.into(), Holding::WHOLE))
        }
        Challenge::Name(name) => {
            let held = catalog(&name.bucket().position()).filter(|_| member.votes)?;
            // Of a bucket that has been deleted, an honest voter gives no record.
            let known = move || {
                held.state
                    .name(&name)
                    .ok()?
                    .filter(|record| held.state.own_bucket(record.signer(), name.bucket()).is_ok())
            };
            Some(Truth::Name(node.runtime.offload(known).await?.into()))
        }
        Challenge::Shard(record, index) => {
            if_due(record, Holding { is_whole: false, shards: vec![index] })
        }
        Challenge::ListedCopy(record) if record.unverified().kind.has_roster() => {
            if_due(record, Holding::WHOLE)
        }
        Challenge::ListedCopy(_) => None,
    }
}

async fn judge(node: &Arc<Context>, peer: &Contact, truth: &Truth) -> Verdict {
    let started = Instant::now();
    let outcome = attempt(node, peer, truth).await;
    if outcome.is_ok() && started.elapsed() < SLOW {
        return Verdict::Passed;
    }
    // With a record that its home has not agreed, a liar could have any node fail.
    if let Truth::Holding(record, _) = truth
        && facts::holds(node, Fact::recorded(record)).await != Ok(true)
    {
        return Verdict::Void;
    }
    match (outcome, truth) {
        (Ok(()), _) => Verdict::Failed(Offence::Slowness),
        (Err(Failure::Lied), Truth::Holding(..)) => Verdict::Failed(Offence::WrongData),
        (Err(Failure::Lied), Truth::Name(_)) => Verdict::Failed(Offence::StaleName),
        (Err(Failure::Silent(_)), _) => match node.peers.call(peer, Ping::default()).await {
            Ok(_) => Verdict::Failed(Offence::Withholding),
            Err(_) => Verdict::Undecided,
        },
        (Err(Failure::Refused(_)), Truth::Name(_)) => Verdict::Failed(Offence::Lagging),
        (Err(Failure::Refused(_)), Truth::Holding(record, holding)) => {
            repair_holders(node, peer, truth, record, holding).await
        }
    }
}

async fn repair_holders(
    node: &Arc<Context>,
    peer: &Contact,
    truth: &Truth,
    record: &Signed<SegmentRecord>,
    holding: &Holding,
) -> Verdict {
    let item = Item::Segment(record.unverified().key);
    let upload = Upload::of_segment(record);
    if gc::has_ended(node, upload).await {
        return Verdict::Void;
    }
    // Whatever has cost it this has probably cost it more of the same segment.
    node.repair_queue.add(item.clone(), Duration::ZERO);
    let offer = Offer {
        item,
        holding: holding.clone(),
        record: Some(record.clone().into()),
        is_handover: true,
    };
    match timeout(REPAIR_TIMEOUT, node.peers.call(peer, offer)).await {
        Ok(Ok(_)) => match attempt(node, peer, truth).await {
            Ok(()) => Verdict::Passed,
            Err(Failure::Silent(_)) => Verdict::Undecided,
            Err(_) => Verdict::Failed(Offence::NotStoring),
        },
        Ok(Err(Failure::Refused(refusal))) if refusal.is_full() => Verdict::Void,
        Ok(Err(Failure::Silent(_))) => Verdict::Undecided,
        _ if record.unverified().kind.is_repaired_by_owner() => Verdict::Void,
        _ if is_fetchable(node, record).await => Verdict::Failed(Offence::Lagging),
        _ => Verdict::Void,
    }
}

/// Whether this node can fetch the segment. If it cannot, a holder is not to blame for lacking it.
async fn is_fetchable(node: &Context, signed: &Signed<SegmentRecord>) -> bool {
    let record = signed.unverified();
    let target = FetchTarget::new(record.key, *signed.signer(), record.content);
    node.fetcher.segment(FetchTarget { record: Some(record.clone()), ..target }).await.is_ok()
}

async fn attempt(node: &Context, peer: &Contact, truth: &Truth) -> Result<(), Failure> {
    let attempt = async {
        match truth {
            Truth::Holding(record, holding) if holding.is_whole => {
                challenge::copy(&node.peers, peer, record.unverified()).await
            }
            Truth::Holding(record, holding) => {
                let shown =
                    challenge::shards(&node.peers, peer, record.unverified(), &holding.shards)
                        .await?;
                (shown == holding.shards).then_some(()).ok_or(Refusal::Missing.into())
            }
            Truth::Name(record) => ask_name(node, peer, record).await,
        }
    };
    let timed_out = || datacube_overlay::transport::Error::Unreachable("timed out".into()).into();
    timeout(TIMEOUT, attempt).await.unwrap_or_else(|_| Err(timed_out()))
}

/// The request says how far this node has got, and an honest voter gets as far before it answers.
async fn ask_name(
    node: &Context,
    peer: &Contact,
    known: &Signed<NameRecord>,
) -> Result<(), Failure> {
    let name = &known.unverified().name;
    let nonce = node.runtime.environment.random();
    let position = name.bucket().position();
    let query = Query::Name(name.clone());
    let request =
        ReadCatalog { position, query, nonce, at: None, wants_body: false, is_for_witness: false };
    let era = node.views().cluster_of(&position).view().era();
    let reply = node.peers.exchange(peer, request.clone(), Default::default()).await?;
    let attested = reply.result?;
    let attestation = Attestation(&request, reply.stamp, &attested.answer);
    peer.key
        .verify(&node.network_id, &attestation, &attested.signature)
        .map_err(|_| Failure::Lied)?;
    match attested.answer {
        Ok(Answer::Name(Some(given)))
            if given.signer() == known.signer()
                && given.verify(&node.network_id).is_ok_and(|it| {
                    it.name == *name && it.version >= known.unverified().version
                }) =>
        {
            Ok(())
        }
        Err(refusal) if refusal.is_transient() => Err(refusal.into()),
        _ if datacube_overlay::Era::of(reply.stamp.epoch) != era => Err(Refusal::OutOfStep.into()),
        _ => Err(Failure::Lied),
    }
}
