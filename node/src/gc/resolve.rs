//! Commits a resolution to the cluster's log. That takes the signatures of a quorum of voters, each
//! of which first checks the resolution for itself.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::collect_signatures;
use datacube_overlay::Signature;
use datacube_protocol::Refusal;
use datacube_protocol::catalog::{Effect, Operation, Resolution, Resolved, Tables, Vote};
use datacube_protocol::error::require;
use datacube_protocol::messages::SignResolution;
use datacube_protocol::records::{Upload, VerifiedRecord};
use tokio::time::timeout;

use super::outcomes;
use super::tracker::UploadCollector;
use crate::context::{Context, Event, Incoming, Serve};

const TIMEOUT: Duration = Duration::from_secs(15);

/// Collects the signatures for `resolution`, submits it, and returns once it is in this node's
/// catalog. This node signs without a check, so the caller must have found that the resolution is
/// justified.
pub(super) async fn commit(node: &Arc<Context>, resolution: Resolution) -> Result<(), Refusal> {
    let committing = async {
        let held = node.logs.at(&node.id).filter(|held| held.state.view().is_voter(&node.key));
        let cluster = held.ok_or(Refusal::OutOfStep)?.state.cluster().clone();
        let resolved = Resolved { position: node.id, term: cluster.view().term(), resolution };
        assert!(cluster.view().is_voter(&node.key), "only a voter signs a resolution");
        let own = (node.key, node.sign(&resolved));
        let is_enough = |votes: &[Vote]| votes.len() >= cluster.quorum();
        let votes = collect_signatures(
            &node.peers,
            cluster.view().voters(),
            SignResolution(resolved.clone()),
            &resolved,
            Some(own),
            is_enough,
        );
        let votes = votes.await.ok_or(Refusal::Stalled)?;
        let operation = Operation::Resolve { resolved, votes }.to_bytes();
        loop {
            let held = node.logs.at(&node.id).ok_or(Refusal::Behind)?;
            let trying = node.clone();
            let state = held.state.clone();
            let bytes = operation.clone();
            let verdict = move || trying.dry_run(&state, &bytes);
            if node.runtime.offload(verdict).await? == Effect::Settled {
                return Ok(());
            }
            held.log.send(Event::Submit(operation.clone())).await;
            let height = { held }.state.height();
            node.logs.when(&node.id, |held| held.state.height() > height).await;
        }
    };
    timeout(TIMEOUT, committing).await.unwrap_or(Err(Refusal::Stalled))
}

/// Whether the deadline of `record` has passed, by this node's clock.
pub(super) fn is_overdue(node: &Context, record: &VerifiedRecord) -> bool {
    let now = node.runtime.environment.wall_clock().as_secs();
    record.kind.lease().is_some_and(|(_, deadline)| now > deadline)
}

impl Serve for SignResolution {
    type Role = UploadCollector;

    async fn serve(
        self,
        collector: &Arc<UploadCollector>,
        incoming: &mut Incoming,
    ) -> Result<Signature, Refusal> {
        let node = &collector.node;
        let Self(resolved) = self;

        let held = incoming.as_voter().await?;
        let view = held.state.view();
        require(view.term() == resolved.term && view.is_voter(&incoming.peer), Refusal::OutOfStep)?;
        require(resolved.resolution.is_well_formed(), Refusal::MALFORMED)?;
        let is_due = match resolved.resolution.clone() {
            Resolution::Abort(upload, renewals) => collector.has_lapsed(&upload, renewals),
            Resolution::Expire(record) => {
                is_overdue(node, &VerifiedRecord::new(*record, &node.network_id)?)
            }
            // This is always safe. A holder that was not notified only finds out later, by repair.
            Resolution::Forget(_) => true,
            Resolution::Drop(segments) => {
                // Refuse if a segment is not in the catalog. By the time that this signature is
                // used, the segment could have been recorded for a live upload.
                let uploads = incoming.consult(move |_, state| {
                    let upload =
                        |key| Ok(Upload::of_segment(&state.segment(key)?.ok_or(Refusal::Missing)?));
                    segments.iter().map(upload).collect::<Result<BTreeSet<_>, _>>()
                });
                let uploads = uploads.await?;
                outcomes::ended(node, uploads.iter().copied().collect()).await == uploads
            }
        };
        require(is_due, Refusal::OutOfStep).map(|()| node.sign(&resolved))
    }
}
