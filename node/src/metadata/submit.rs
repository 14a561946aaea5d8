//! Getting a caller's operation agreed, and acknowledging it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use datacube_client::rpc::{Hedge, race};
use datacube_protocol::catalog::{Draft, Effect, Fact, Operation, Verified};
use datacube_protocol::error::require;
use datacube_protocol::messages::{GetHoldings, Submit, Submitted};
use datacube_protocol::records::{BodyKey, Holding, Item, KeptVersion, Origin};
use datacube_protocol::{Refusal, keyspace, placement};
use tokio::time::{Instant, timeout, timeout_at};

use super::owners::require_owner;
use super::registration;
use super::state::Metadata;
use crate::context::{Context, Event, Incoming, Serve};

/// Long enough for several rounds of consensus when a proposer is down.
const AGREEMENT_TIMEOUT: Duration = Duration::from_secs(15);
/// How often a pending operation is submitted again. The replica forgets its pending operations
/// when it restarts.
const REMINDER: Duration = Duration::from_secs(2);
const BODY_POLL: Duration = Duration::from_millis(20);

impl Serve for Submit {
    type Role = Metadata;

    async fn serve(
        self,
        metadata: &Arc<Metadata>,
        incoming: &mut Incoming,
    ) -> Result<Submitted, Refusal> {
        let node = &metadata.node;
        let bytes = self.operation.clone();
        let verified = Arc::new(incoming.offload(move |node| node.verify(&bytes)).await?);
        if let Some(owner) = verified.operation().owner() {
            // Only the owner may submit its own operation, except that a node may resubmit records
            // that it kept from before a failover.
            require(*owner == incoming.peer || incoming.sender.is_some(), Refusal::Stranger)?;
            require_owner(metadata, *owner).await?;
        }
        let is_readmission = matches!(verified.operation(), Operation::Readmit { .. });
        require(!is_readmission || incoming.sender.is_some(), Refusal::Stranger)?;
        let stores_object = match verified.operation() {
            Operation::Bind { record, .. } => record.unverified().manifest.is_some(),
            // A restore must work on a node that whatever made it necessary has filled.
            Operation::AddVersion { version, .. } => {
                version.record.unverified().manifest.as_ref().is_some_and(|it| !it.is_amended)
            }
            other => matches!(other, Operation::Open(_) | Operation::Part(_) | Operation::Write(_)),
        };
        let mut to_charge = verified.operation().owner().copied().filter(|_| stores_object);

        // The outcome is read from the catalog. So it is the same whichever member's copy of the
        // operation was decided, in whichever log, and however often this request is repeated.
        let deadline = Instant::now() + AGREEMENT_TIMEOUT;

        let held = loop {
            let held = incoming.as_voter().await?;
            let operation = verified.clone();
            if incoming.consult(move |_, state| Draft::new(state).apply(&operation)).await?
                == Effect::Settled
            {
                break held;
            }
            if let Some(owner) = to_charge.take() {
                match verified.operation() {
                    Operation::Bind { body, .. } | Operation::AddVersion { body, .. }
                        if !body.is_empty() =>
                    {
                        node.disk.require_room(self.operation.len())?;
                    }
                    _ => node.disk.require_room_for_name(self.operation.len())?,
                }
                if owner == incoming.peer {
                    node.disk.quota().require(&owner, self.operation.len())?;
                }
                node.disk.quota().add(&owner, self.operation.len() as u64);
            }
            require(Instant::now() < deadline, Refusal::Stalled)?;
            held.log.send(Event::Submit(self.operation.clone())).await;
            let height = held.state.height();
            drop(held);
            let decided = node.logs.when(&self.position, |held| held.state.height() > height);
            let _ = timeout_at(deadline.min(Instant::now() + REMINDER), decided).await;
        };

        // The deletion is in the catalog only now, so an earlier recount of the quota would have
        // missed it.
        let is_deletion = matches!(
            verified.operation(),
            Operation::Bind { .. } | Operation::Remove { .. } | Operation::Expire { .. }
        );
        if is_deletion && !stores_object {
            node.disk.quota().note_deletion();
        }
        assert!(held.state.view().is_voter(&node.key), "only a voter acknowledges an operation");
        let body = secure_body(incoming, verified).await?;
        let is_registered = registration::is_registered(node, self.position, &held).await
            && match body {
                Some(key) => is_body_registered(node, key).await,
                None => true,
            };
        Ok(Submitted { is_registered })
    }
}

/// If the operation bound an inline object that the catalog still has, makes sure that its body is on
/// disk, and returns its key. A catalog that came as a snapshot has the name without the body.
async fn secure_body(
    incoming: &mut Incoming,
    verified: Arc<Verified>,
) -> Result<Option<BodyKey>, Refusal> {
    let (found, body) = match verified.operation() {
        Operation::Bind { record, body, .. } => (record.unverified().body(record.signer()), body),
        Operation::AddVersion { version, body } => {
            (KeptVersion::new(Origin::Written(version.record.clone())).body(), body)
        }
        _ => return Ok(None),
    };
    let Some((key, hash)) = found else { return Ok(None) };
    let wanted = key.clone();
    let (is_held, is_current) = incoming
        .consult(move |_, state| {
            let is_current = state.body_hash(&wanted)? == Some(hash);
            Ok((state.reader.contains(&keyspace::body(&wanted))?, is_current))
        })
        .await?;
    if is_current && !is_held {
        incoming.node.disk.keep(None, vec![(keyspace::body(&key), body.clone())]).await?;
        // A spare that stands in as a voter keeps the body only until the core has it. Repair then
        // drops the spare's copy.
        incoming.node.repair_queue.add(Item::Body(key.clone()), REMINDER);
    }
    Ok(is_current.then_some(key))
}

/// Whether the inline body is on at least one of its holders outside the core. Those holders get
/// the body from the log, so this only polls them.
async fn is_body_registered(node: &Arc<Context>, key: BodyKey) -> bool {
    let registered = async {
        for attempt in 1.. {
            let network = node.views().network();
            let item = &Item::Body(key.clone());
            let assignments = placement::of_body(&network, &key);
            let core = placement::of_copies(&network, &key.position());
            let others = assignments[core.len()..].iter().map(|(member, _)| *member);
            let others = node.peers.nearest_first(others, &key.seed());
            let hedge = Hedge::default();
            let held = race(&node.peers, &hedge, &others, |other| async move {
                let has_it = other.key == node.key
                    || node
                        .peers
                        .exchange(other, GetHoldings(vec![item.clone()]), Bytes::new())
                        .await?
                        .result?
                        == [Holding::WHOLE];
                has_it.then_some(()).ok_or(Refusal::Missing.into())
            });
            // If the name has been overwritten since, the holders may have dropped this body for
            // the newer one.
            let own = node.clone();
            let fact = Fact::Replaced(key.clone());
            let is_replaced = move || {
                own.logs
                    .at(&fact.position())
                    .is_some_and(|held| matches!(held.state.shows(&fact), Ok(true)))
            };
            if others.is_empty() || held.await.is_ok() || node.runtime.offload(is_replaced).await {
                break;
            }
            tokio::time::sleep(BODY_POLL * attempt).await;
        }
    };
    timeout(REMINDER, registered).await.is_ok()
}
