//! Sends one challenge to one node, and judges the result.
//!
//! A node that merely lacks some data is not at fault, since disks corrupt data and new nodes start
//! empty. Such a node is asked to fetch the data. It is at fault if it then claims to have the data
//! and cannot prove it. If it fails to fetch data that is available, it only counts as lagging.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::Failure;
use datacube_client::transfer::{FetchTarget, challenge};
use datacube_overlay::{Contact, Id, Member, Role, Signed};
use datacube_protocol::catalog::{Answer, Fact, Query, Selector, Tables, Versions};
use datacube_protocol::messages::{
    Attestation, Challenge, Offence, Offer, Ping, ReadCatalog, ReportSuspect,
};
use datacube_protocol::records::{
    Holding, Item, NameRecord, ObjectName, SegmentRecord, Upload, VerifiedRecord, VersionId,
};
use datacube_protocol::{Refusal, placement};
use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use crate::context::Context;
use crate::metadata::facts;
use crate::{gc, repair};

const TIMEOUT: Duration = Duration::from_secs(15);
const SLOW: Duration = Duration::from_secs(5);
const REPAIR_TIMEOUT: Duration = Duration::from_secs(60);
/// A suspect is reported to other nodes at its second failure, and again after every this many
/// further failures, in case those nodes could not reproduce the failure.
const FAILURES_PER_ACCUSATION: u32 = 8;

/// What a challenge is checked against.
enum Expected {
    Holding(Box<Signed<SegmentRecord>>, Holding),
    /// What the name stood at, with its record unless its bucket has rules.
    Name(ObjectName, VersionId, Option<Box<Signed<NameRecord>>>),
}

#[derive(Debug)]
enum Verdict {
    Passed,
    Failed(Offence),
    /// The challenge no longer applies.
    Void,
    Undecided,
}

/// Sends `challenge` to the member with this `id`, and records the result. Returns false if the
/// member failed the challenge, is down, or is no longer a member.
pub(super) async fn challenge_member(node: &Arc<Context>, id: Id, challenge: &Challenge) -> bool {
    let cluster = node.views().cluster_of(&id);
    let member = cluster.view().members().iter().find(|member| member.id == id);
    let Some(member) = member.filter(|member| node.peers.may_be_up(&member.contact)) else {
        return false;
    };
    let verdict = match expected(node, member, challenge).await {
        Some(expected) => judge(node, &member.contact, &expected).await,
        None => Verdict::Void,
    };
    let key = member.contact.key;
    tracing::trace!(suspect = %id, ?verdict, "a challenge was judged");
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

/// Reports `suspect` to the nodes that could act against it: the members of its cluster, and that
/// cluster's guardians if the suspect is a voter or a core member.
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

/// The data that `member` must be able to produce for `challenge`. Returns `None` if the challenge
/// does not apply to that member.
async fn expected(node: &Arc<Context>, member: &Member, challenge: &Challenge) -> Option<Expected> {
    let catalog = |position: &Id| {
        let home_cluster = node.views().cluster_of(position);
        node.logs.at(position).filter(|held| {
            held.log.id == home_cluster.log_id() && home_cluster.view().span().contains(&member.id)
        })
    };
    let if_due = |record: Box<Signed<SegmentRecord>>, holding: Holding| {
        let verified = VerifiedRecord::new((*record).clone(), &node.network_id).ok()?;
        let due = placement::share(
            &placement::of_segment(&node.views().network(), &verified),
            &member.contact.key,
        );
        // Challenge only the original shards. The segment key does not cover shards that were added
        // later, so the holder may have been given other fingerprints for those.
        let is_certain = holding.shards.iter().all(|index| *index < verified.first_shards());
        (is_certain && holding.without(&due).is_empty())
            .then_some(Expected::Holding(record, holding))
    };
    match challenge.clone() {
        Challenge::Copy(key) => {
            let held = catalog(&key).filter(|_| member.role == Role::Core)?;
            let record = node.runtime.offload(move || held.state.segment(&key)).await.ok()??;
            (!record.unverified().kind.has_roster())
                .then(|| Expected::Holding(record.into(), Holding::WHOLE))
        }
        Challenge::Name(name) => {
            let held = catalog(&name.bucket().position()).filter(|_| member.votes)?;
            // Honest survivors stop answering for a log that declarations have ended.
            if node.declarations.will_end(held.state.cluster()) {
                return None;
            }
            // Skip a name whose bucket has been deleted, because an honest voter returns no record
            // for it.
            let known = move || {
                let bucket = held.state.bucket(name.bucket()).ok()??;
                held.state.standing(bucket).ok()?;
                let head = held.state.head(&name, Selector::Current).ok()?;
                let record = held.state.name(&name).ok()?.filter(|_| head.settings.is_none());
                (record.is_some() || head.settings.is_some())
                    .then(|| Expected::Name(name, head.top, record.map(Box::new)))
            };
            node.runtime.offload(known).await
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

async fn judge(node: &Arc<Context>, peer: &Contact, expected: &Expected) -> Verdict {
    let started = Instant::now();
    let outcome = attempt(node, peer, expected).await;
    if outcome.is_ok() && started.elapsed() < SLOW {
        return Verdict::Passed;
    }
    // Blame the node only if the home cluster has agreed on the record. Otherwise a malicious node
    // could make any node fail, by supplying an invented record.
    if let Expected::Holding(record, _) = expected
        && facts::holds(node, Fact::recorded(record)).await != Ok(true)
    {
        return Verdict::Void;
    }
    match (outcome, expected) {
        (Ok(()), _) => Verdict::Failed(Offence::Slowness),
        (Err(Failure::Lied), Expected::Holding(..)) => Verdict::Failed(Offence::WrongData),
        (Err(Failure::Lied), Expected::Name(..)) => Verdict::Failed(Offence::StaleName),
        (Err(Failure::Silent(_)), _) => match node.peers.call(peer, Ping::default()).await {
            Ok(_) => Verdict::Failed(Offence::Withholding),
            Err(_) => Verdict::Undecided,
        },
        (Err(Failure::Refused(_)), Expected::Name(..)) => Verdict::Failed(Offence::Lagging),
        (Err(Failure::Refused(_)), Expected::Holding(record, holding)) => {
            judge_after_repair(node, peer, expected, record, holding).await
        }
    }
}

/// Judges a holder that has said that it lacks the data: asks it to fetch the data, and then
/// challenges it again.
async fn judge_after_repair(
    node: &Arc<Context>,
    peer: &Contact,
    expected: &Expected,
    record: &Signed<SegmentRecord>,
    holding: &Holding,
) -> Verdict {
    let item = Item::Segment(record.unverified().key);
    let upload = Upload::of_segment(record);
    if gc::has_ended(node, upload).await {
        return Verdict::Void;
    }
    // Queue the whole segment for repair. Whatever made the holder lose this data has probably made
    // it lose more of the same segment.
    node.repair_queue.add(item.clone(), Duration::ZERO);
    let offer = Offer {
        item,
        holding: holding.clone(),
        record: Some(record.clone().into()),
        is_handover: true,
    };
    match timeout(REPAIR_TIMEOUT, node.peers.call(peer, offer)).await {
        Ok(Ok(_)) => match attempt(node, peer, expected).await {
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
async fn is_fetchable(node: &Arc<Context>, signed: &Signed<SegmentRecord>) -> bool {
    let record = signed.unverified();
    if record.kind.is_reed_solomon() {
        // Nor is it to blame if the writer's encoding is bad.
        let Ok(record) = VerifiedRecord::new(signed.clone(), &node.network_id) else {
            return false;
        };
        return repair::fetch_encoded(node, &record).await.is_ok();
    }
    let target = FetchTarget::new(record.key, *signed.signer(), record.content);
    node.fetcher.segment(FetchTarget { record: Some(record.clone()), ..target }).await.is_ok()
}

async fn attempt(node: &Context, peer: &Contact, expected: &Expected) -> Result<(), Failure> {
    let attempt = async {
        match expected {
            Expected::Holding(record, holding) if holding.is_whole => {
                challenge::copy(&node.peers, peer, record.unverified()).await
            }
            Expected::Holding(record, holding) => {
                let shown =
                    challenge::shards(&node.peers, peer, record.unverified(), &holding.shards)
                        .await?;
                (shown == holding.shards).then_some(()).ok_or(Refusal::Missing.into())
            }
            Expected::Name(name, top, record) => {
                ask_name(node, peer, name, *top, record.as_deref()).await
            }
        }
    };
    let timed_out = || datacube_overlay::transport::Error::Unreachable("timed out".into()).into();
    timeout(TIMEOUT, attempt).await.unwrap_or_else(|_| Err(timed_out()))
}

/// Asks `peer` for a name, and checks that the answer is no older than `top` and `known`. The request carries
/// the height that this node has reached, and an honest voter catches up to that height before it
/// answers.
async fn ask_name(
    node: &Context,
    peer: &Contact,
    name: &ObjectName,
    top: VersionId,
    known: Option<&Signed<NameRecord>>,
) -> Result<(), Failure> {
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
    let is_as_new = |given: &Signed<NameRecord>, known: &Signed<NameRecord>| {
        let given_record =
            given.verify(&node.network_id).ok().filter(|_| given.signer() == known.signer());
        given_record.is_some_and(|it| it.name == *name && it.version >= known.unverified().version)
    };
    match attested.answer {
        Ok(Answer::Name(Some(given))) if known.is_some_and(|known| is_as_new(&given, known)) => {
            Ok(())
        }
        Ok(Answer::Head(head)) if head.top >= top => Ok(()),
        Err(refusal) if refusal.is_transient() => Err(refusal.into()),
        _ if datacube_overlay::Era::of(reply.stamp.epoch) != era => Err(Refusal::OutOfStep.into()),
        // A merge can replace an amendment with a lower version from another era, which this node
        // may not have seen yet.
        Ok(Answer::Name(Some(given)))
            if known
                .map(Signed::unverified)
                .is_some_and(|it| it.is_amended() && given.unverified().era != it.era) =>
        {
            Err(Refusal::OutOfStep.into())
        }
        _ => Err(Failure::Lied),
    }
}
