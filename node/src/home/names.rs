//! Changing the catalog and reading it, on a client's behalf.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Id, Member, PublicKey, Role};
use tokio::time::{Instant, timeout, timeout_at};

use crate::catalog::{Answer, Draft, Effect, Operation, Tables, Verified};
use crate::error::require;
use crate::serve::{Context, Serve};
use crate::shared::{Event, Shared};
use crate::wire::{
    Ask, Attestation, Attested, GetHoldings, Hedge, Holding, Item, Submit, Submitted, race,
};
use crate::{Refusal, duty, keyspace};

/// Time for several rounds of voting with a proposer down.
const AGREEMENT_PATIENCE: Duration = Duration::from_secs(15);
/// The replica forgets what is waiting when it restarts, so it is reminded.
const REMINDER: Duration = Duration::from_secs(2);

impl Serve for Submit {
    async fn serve(self, context: &mut Context) -> Result<Submitted, Refusal> {
        context.require_core()?;
        require(!context.node.log.is_doubted.load(SeqCst), Refusal::Disk)?;
        let bytes = self.0.clone();
        let verified = Arc::new(
            context
                .offload(move |node, state| node.verifier.verify(&bytes, &state.network))
                .await?,
        );
        let stores_object = matches!(verified.operation(), Operation::Bind { record, .. } if record.unverified().manifest.is_some());

        // The outcome is read from the catalog, so it is the same whichever member's copy of the
        // operation was decided, and however often this request is repeated.
        let deadline = Instant::now() + AGREEMENT_PATIENCE;
        loop {
            let operation = verified.clone();
            if context.consult(move |_, state| Draft::new(state).apply(&operation)).await?
                == Effect::Settled
            {
                break;
            }
            if stores_object {
                context.node.disk.require_room(self.0.len())?;
            }
            if Instant::now() >= deadline {
                return Err(Refusal::Stalled);
            }
            let (log, height) = (&context.node.log, context.state.height());
            log.send(Event::Submit(self.0.clone())).await;
            let _ = timeout_at(
                deadline.min(Instant::now() + REMINDER),
                log.state_when(|state| state.height() > height),
            )
            .await;
            context.state = log.state();
        }

        let spares = keys_of(context.state.view().spares());
        let is_registered = match secure_body(context, verified).await? {
            _ if spares.is_empty() => true,
            Some(key) => register_body(context, key).await,
            None => context.node.log.confirmed_by_any(&spares, context.state.height()).await,
        };
        Ok(Submitted { is_registered })
    }
}

/// If the operation bound an inline object that is still current, makes sure that its body is on
/// disk, and returns its key. A catalog that came as a snapshot has the name without the body.
async fn secure_body(
    context: &mut Context,
    verified: Arc<Verified>,
) -> Result<Option<Id>, Refusal> {
    let Operation::Bind { record, body } = verified.operation().clone() else { return Ok(None) };
    let Some((key, _)) = record.unverified().body() else { return Ok(None) };
    let (is_held, is_current) = context
        .consult(move |_, state| {
            let is_held = state.reader.contains(&keyspace::body(&key))?;
            Ok((
                is_held,
                state.name(&record.unverified().name)?.is_some_and(|current| current == record),
            ))
        })
        .await?;
    if is_current && !is_held {
        context.node.disk.keep(vec![(keyspace::body(&key), body)]).await?;
    }
    Ok(is_current.then_some(key))
}

/// Whether a spare has the name and its body.
async fn register_body(context: &mut Context, key: Id) -> bool {
    let (node, state) = (&context.node, &context.state);
    let duties = duty::of_body(&state.network, &key);
    let spares =
        duties.iter().map(|(member, _)| *member).filter(|member| member.role == Role::Spare);
    if !node.log.confirmed_by_any(&keys_of(spares.clone()), state.height()).await {
        return false;
    }
    let (spares, hedge) = (node.peers.nearest_first(spares, &key), Hedge::default());
    let held = race(&node.peers, &hedge, &spares, |spare| async move {
        let reply =
            node.peers.exchange(spare, GetHoldings(vec![Item::Body(key)]), Bytes::new()).await?;
        // One that has moved on may have dropped the body for a newer one.
        let has_it = reply.result? == [Holding::WHOLE]
            || (reply.stamp.height > state.height() && is_replaced(node, key));
        has_it.then_some(()).ok_or(Refusal::Missing.into())
    });
    matches!(timeout(REMINDER, held).await, Ok(Ok(())))
}

fn is_replaced(node: &Shared, key: Id) -> bool {
    matches!(node.disk.store().contains(&keyspace::body(&key)), Ok(false))
}

impl Serve for Ask {
    async fn serve(self, context: &mut Context) -> Result<Attested, Refusal> {
        require(!context.node.log.is_doubted.load(SeqCst), Refusal::Disk)?;
        context.state = context.node.log.state();
        if let Some(height) = self.at {
            context.catch_up(height).await?;
            context.state = context.node.log.state_at(height).ok_or(Refusal::OutOfStep)?;
        }
        context.require_core()?;
        // What a reader has seen should outlive the core, so a spare gets it first if one can.
        let spares = keys_of(context.state.view().spares());
        context.node.log.confirmed_by_any(&spares, context.state.height()).await;

        let (asker, query) = (context.peer, self.query.clone());
        let answer = context.consult(move |_, state| state.answer(&asker, &query)).await;
        if let Ok(Answer::Name(Some(record))) = &answer
            && let Some((key, _)) = record.unverified().body().filter(|_| self.wants_body)
        {
            // From the same moment as the name, since an overwrite drops the old body. One that was
            // fetched since is only in the live store. Without either, the reader asks around.
            let body =
                context.offload(move |node, state| match state.reader.get(&keyspace::body(&key)) {
                    Ok(Some(body)) => Ok(body),
                    _ => node.disk.read_whole(Item::Body(key)),
                });
            context.reply_body = body.await.unwrap_or_default();
        }
        let signature =
            context.node.sign(&context.state, &Attestation(&self, context.stamp(), &answer));
        Ok(Attested { answer, signature })
    }
}

fn keys_of<'a>(members: impl Iterator<Item = &'a Member>) -> Vec<PublicKey> {
    members.map(|member| member.contact.key).collect()
}
