//! Asks other nodes whether an upload has ended, before any of its data is dropped.
//! [`plan::verdict`] weighs the answers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::FanOut;
use datacube_overlay::{Contact, PublicKey};
use datacube_protocol::catalog::{Former, State, Tables, Versions};
use datacube_protocol::error::require;
use datacube_protocol::messages::{GetUploadOutcomes, MAX_ITEMS};
use datacube_protocol::records::{BodyKey, Upload, UploadOutcome};
use datacube_protocol::views::{Cluster, Network};
use datacube_protocol::{Level, Refusal, keyspace};
use datacube_storage::Error;
use tokio::time::{Instant, timeout, timeout_at};

use super::plan::{self, Evidence, PartsHold, Verdict, Votes};
use crate::context::{Context, Incoming, Serve};

const HINT_TIMEOUT: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(4);

impl Serve for GetUploadOutcomes {
    type Role = Context;

    async fn serve(
        self,
        _: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<Vec<Option<UploadOutcome>>, Refusal> {
        require(self.0.len() <= MAX_ITEMS, Refusal::MALFORMED)?;
        let is_own = self.0.iter().all(|upload| upload.owner == incoming.peer);
        require(is_own || incoming.sender.is_some(), Refusal::NotOwner)?;
        let outcomes =
            incoming.consult(move |node, state| upload_outcomes(node, state, &self.0)).await?;
        outcomes.iter().flatten().try_for_each(|it| incoming.require_level(it.level()))?;
        Ok(outcomes)
    }
}

/// The outcome that `state` has for each of `uploads`. Fails if `state` shows an upload as aborted
/// that one of this node's former catalogs shows as bound. Such an abort can only come from a
/// snapshot that a malicious quorum has forged. Nor does it report the end of an upload that a former
/// catalog's versions need, until that catalog has been merged.
fn upload_outcomes(
    node: &Context,
    state: &State,
    uploads: &[Upload],
) -> Result<Vec<Option<UploadOutcome>>, Refusal> {
    let mut outcomes: Vec<_> = uploads
        .iter()
        .map(|upload| outcome_unless_held(node, state, upload))
        .collect::<Result<_, _>>()?;
    if outcomes.iter().flatten().all(|it| *it == UploadOutcome::Bound) {
        return Ok(outcomes);
    }
    for old in former_catalogs(node)? {
        for (upload, outcome) in uploads.iter().zip(&mut outcomes) {
            let was_bound =
                |upload| matches!(old.upload_outcome(&upload), Ok(Some(UploadOutcome::Bound)));
            let is_needed = match outcome {
                None | Some(UploadOutcome::Bound) => false,
                Some(UploadOutcome::Aborted(_)) if was_bound(*upload) => {
                    return Err(Refusal::Behind);
                }
                Some(UploadOutcome::Removed { .. }) => was_bound(upload.whole()),
                Some(_) => matches!(old.is_referred_to(upload), Ok(true)),
            };
            outcome.take_if(|_| is_needed);
        }
    }
    Ok(outcomes)
}

fn former_catalogs(node: &Context) -> Result<Vec<State>, Error> {
    let snapshot = node.disk.store().snapshot()?;
    let state = |it: Former| State::new(node.genesis.clone(), it.tip, snapshot.clone());
    Ok(Former::all(&*snapshot)?.into_iter().map(state).collect())
}

/// Whether a former catalog has the inline body under `key` in a bucket that allows locks.
pub(crate) async fn is_locked_in_former(node: &Arc<Context>, key: &BodyKey) -> Result<bool, Error> {
    let (reading, key) = (node.clone(), key.clone());
    let has_it = move |old: &State| {
        matches!(old.allows_locks(key.position()), Ok(true))
            && matches!(old.version_body_hash(&key), Ok(Some(_)))
    };
    node.runtime.offload(move || Ok(former_catalogs(&reading)?.iter().any(has_it))).await
}

/// The outcome of `upload`, allowing for any [hold](PartsHold). That hides a release, and is added to a removal's lock.
fn outcome_unless_held(
    node: &Context,
    state: &State,
    upload: &Upload,
) -> Result<Option<UploadOutcome>, Error> {
    let hold_on = |begun| {
        let hold =
            keyspace::load::<PartsHold>(node.disk.store(), keyspace::PARTS_HOLD).ok().flatten();
        hold.filter(|it| it.keeps(begun, node.runtime.environment.wall_clock()))
    };
    let mut outcome = state.upload_outcome(upload)?;
    match &mut outcome {
        Some(UploadOutcome::Released(release)) if release.unverified().is_revocable() => {
            let is_of_parts =
                release.unverified().part != 0 || state.abort_era(&upload.whole())?.is_some();
            if is_of_parts && hold_on(upload.object.begun()).is_some() {
                return Ok(None);
            }
        }
        Some(UploadOutcome::Removed { locked_until, revivable_from: Some(written) }) => {
            if let Some(hold) = hold_on(Duration::from_millis(*written)) {
                *locked_until = hold.end_millis().max(*locked_until);
            }
        }
        _ => {}
    }
    Ok(outcome)
}

/// Whether `upload` has certainly ended. Most uploads have not, so this first asks a single node,
/// and accepts its answer if that is no. Only a yes is confirmed with the voters.
pub(crate) async fn has_ended(node: &Arc<Context>, upload: Upload) -> bool {
    ask_one_node(node, upload).await.flatten().is_some_and(|it| it != UploadOutcome::Bound)
        && !ended(node, vec![upload]).await.is_empty()
}

/// Whether `upload` appears not to be bound to a name at present.
pub(crate) async fn seems_unnamed(node: &Arc<Context>, upload: Upload) -> bool {
    seems(node, upload.whole(), |it| !matches!(it, Some(UploadOutcome::Bound))).await
}

/// Whether the last version of `upload` appears to have been removed, though its data may have to be kept for now.
pub(crate) async fn seems_removed(node: &Arc<Context>, upload: Upload) -> bool {
    seems(node, upload, |it| matches!(it, Some(UploadOutcome::Removed { .. }))).await
}

/// Whether the outcome of `upload` appears to be one that `is_meant`. The answer comes from this node's own copy of
/// the bucket's catalog if it has one. Otherwise the node asks twice, each time a node chosen at random, and both
/// answers must say so.
async fn seems(
    node: &Arc<Context>,
    upload: Upload,
    is_meant: fn(Option<UploadOutcome>) -> bool,
) -> bool {
    let says_so = async || ask_one_node(node, upload).await.is_some_and(is_meant);
    says_so().await && says_so().await
}

/// Whether a quorum of the bucket's home cluster say that `upload` has yet to be bound or ended.
pub(crate) async fn is_unbound(node: &Arc<Context>, upload: Upload) -> bool {
    let home = node.views().cluster_of(&upload.bucket);
    let uploads = || vec![upload.whole()];
    let others = home.view().voters().map(|it| &it.contact).filter(|it| it.key != node.key);
    let mut calls = FanOut::each(&node.peers, others, |peer| {
        node.peers.call(peer, GetUploadOutcomes(uploads()))
    });
    let mut agreeing = usize::from(
        home.view().is_voter(&node.key)
            && own_outcomes(node, uploads()).await.is_some_and(|it| it == [None]),
    );
    let deadline = Instant::now() + TIMEOUT;
    while agreeing < home.quorum() {
        let Ok(Some((_, reply))) = timeout_at(deadline, calls.next()).await else { return false };
        agreeing += usize::from(reply.is_ok_and(|(outcomes, _)| outcomes == [None]));
    }
    true
}

/// The outcome of `upload` according to one node, which is this node if it has the bucket's
/// catalog. The outer `None` means that there was no answer, and the inner that the upload has no
/// outcome.
async fn ask_one_node(node: &Arc<Context>, upload: Upload) -> Option<Option<UploadOutcome>> {
    if let Some(mut outcomes) = own_outcomes(node, vec![upload]).await {
        return outcomes.pop();
    }
    let network = node.views().network();
    let near = network.near(network.cluster_of(&upload.bucket).view().span());
    let seats = node.peers.nearest_first(near.flat_map(|c| c.view().seated()), &random_id(node));
    let peer = seats.iter().find(|peer| peer.key != node.key)?;
    let reply = timeout(HINT_TIMEOUT, node.peers.call(peer, GetUploadOutcomes(vec![upload]))).await;
    reply.inspect_err(|_| node.peers.demote(&peer.key)).ok()?.ok()?.0.pop()
}

fn random_id(node: &Context) -> datacube_overlay::Id {
    datacube_overlay::Id(node.runtime.environment.random())
}

/// Those of `uploads` that have certainly ended.
pub(super) async fn ended(node: &Arc<Context>, uploads: Vec<Upload>) -> BTreeSet<Upload> {
    let network = node.views().network();
    let mut by_home_cluster = BTreeMap::<_, Vec<_>>::new();
    let mut ended = BTreeSet::new();
    for upload in uploads {
        by_home_cluster
            .entry(network.cluster_of(&upload.bucket).view().span())
            .or_default()
            .push(upload);
    }
    for uploads in by_home_cluster.values().flat_map(|uploads| uploads.chunks(MAX_ITEMS)) {
        ended.extend(ended_at(node, &network, uploads).await);
    }
    ended
}

async fn own_outcomes(
    node: &Arc<Context>,
    uploads: Vec<Upload>,
) -> Option<Vec<Option<UploadOutcome>>> {
    let position = uploads.first()?.bucket;
    let held = node
        .logs
        .at(&position)
        .filter(|held| held.log.id == node.views().cluster_of(&position).log_id())?;
    let reading = node.clone();
    node.runtime.offload(move || upload_outcomes(&reading, &held.state, &uploads).ok()).await
}

/// The nodes that have given each answer about one upload.
#[derive(Default)]
struct Reports {
    released: BTreeSet<PublicKey>,
    aborted: BTreeSet<PublicKey>,
    removed: BTreeSet<PublicKey>,
    /// The nodes that answered with none of those.
    denied: BTreeSet<PublicKey>,
    is_revocable: bool,
}

async fn ended_at(node: &Arc<Context>, network: &Network, uploads: &[Upload]) -> Vec<Upload> {
    let home = network.cluster_of(&uploads[0].bucket);
    let clusters = [vec![home], network.guardians(home.view().span())].concat();
    let spares =
        Vec::from_iter(home.view().spares().filter(|_| clusters.len() == 1).map(|m| &m.contact));
    let is_level_two = node.peers.admin().settings().level >= Level::TWO;
    let mut reports = Vec::from_iter(uploads.iter().map(|_| Reports::default()));
    let note = |reports: &mut [Reports], from: PublicKey, outcomes: Vec<Option<UploadOutcome>>| {
        for ((upload, reports), outcome) in uploads.iter().zip(reports).zip(outcomes) {
            match outcome {
                Some(UploadOutcome::Released(release))
                    if Upload::of_release(&release).includes(upload)
                        && (!reports.released.is_empty()
                            || release.verify(&node.network_id).is_ok()) =>
                {
                    reports.is_revocable |= release.unverified().is_revocable() && is_level_two;
                    reports.released.insert(from)
                }
                // At level 1, a part of a multipart upload cannot be aborted, since it has no lease.
                Some(UploadOutcome::Aborted(_)) if upload.part == 0 || is_level_two => {
                    reports.aborted.insert(from)
                }
                // Each holder keeps to a lock by its own clock too.
                Some(UploadOutcome::Removed { locked_until, .. })
                    if locked_until <= node.now_millis() =>
                {
                    reports.removed.insert(from)
                }
                _ => reports.denied.insert(from),
            };
        }
    };
    let verdict = |reports: &Reports| {
        let votes = |cluster: &&Cluster| Votes {
            released: cluster.view().count_voters(&reports.released),
            aborted: cluster.view().count_voters(&reports.aborted),
            removed: cluster.view().count_voters(&reports.removed),
            tolerated: cluster.tolerated_liars(),
            quorum: cluster.quorum(),
        };
        plan::verdict(&Evidence {
            is_released_here: reports.released.contains(&node.key),
            clusters: clusters.iter().map(votes).collect(),
            spares: spares.len(),
            spares_that_saw_end: spares
                .iter()
                .filter(|it| reports.aborted.contains(&it.key) || reports.removed.contains(&it.key))
                .count(),
            may_have_versions: is_level_two,
            is_revocable: reports.is_revocable,
            could_others_recover: home.view().is_mandate(
                home.view()
                    .members()
                    .iter()
                    .map(|it| &it.contact.key)
                    .filter(|key| !reports.released.contains(key)),
            ),
            is_denied_by_quorum: home.view().count_voters(&reports.denied) >= home.quorum(),
        })
    };
    let is_settled = |reports: &Reports| verdict(reports) != Verdict::Unknown;

    if let Some(outcomes) = own_outcomes(node, uploads.to_vec()).await {
        note(&mut reports, node.key, outcomes);
    }
    let voters =
        clusters.iter().flat_map(|cluster| cluster.view().voters()).map(|member| &member.contact);
    let mut unasked: Vec<&Contact> = voters.chain(spares.iter().copied()).collect();
    // These matter only to a release that is revocable.
    let mut others = Vec::from_iter(
        home.view().members().iter().map(|it| &it.contact).filter(|it| !unasked.contains(it)),
    );
    let mut calls = FanOut::new(&node.peers);
    let deadline = Instant::now() + TIMEOUT;
    while !reports.iter().all(is_settled) {
        if reports.iter().any(|it| it.is_revocable) {
            unasked.append(&mut others);
        }
        for peer in unasked.drain(..).filter(|peer| peer.key != node.key) {
            calls.add(peer, node.peers.call(peer, GetUploadOutcomes(uploads.to_vec())));
        }
        let Ok(Some((peer, reply))) = timeout_at(deadline, calls.next()).await else { break };
        note(&mut reports, peer.key, reply.map(|(outcomes, _)| outcomes).unwrap_or_default());
    }
    uploads
        .iter()
        .zip(&reports)
        .filter(|(_, reports)| verdict(reports) == Verdict::Ended)
        .map(|(upload, _)| *upload)
        .collect()
}
