//! Changing the catalog and reading it, on a client's behalf.

use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::{PublicKey, Role};
use tokio::time::{Instant, timeout_at};

use crate::catalog::{Answer, Draft, Effect, Operation};
use crate::serve::{Context, Serve};
use crate::shared::Event;
use crate::wire::{Ask, Attestation, Attested, Item, Submit, Submitted};
use crate::{Refusal, duty, keyspace};

/// Time for several rounds of voting with a proposer down.
const AGREEMENT_PATIENCE: Duration = Duration::from_secs(15);
/// The replica forgets what is waiting when it restarts, so it is reminded.
const REMINDER: Duration = Duration::from_secs(2);

impl Serve for Submit {
    async fn serve(self, context: &mut Context) -> Result<Submitted, Refusal> {
        context.require_core()?;
        let bytes = self.0.clone();
        let verified = Arc::new(
            context
                .offload(move |node, state| node.verifier.verify(&bytes, &state.network))
                .await?,
        );
        let (stores_object, body) = match verified.operation() {
            Operation::Bind { record, .. } => {
                (record.unverified().manifest.is_some(), record.unverified().body())
            }
            _ => (false, None),
        };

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

        let network = &context.state.network;
        let spares: Vec<PublicKey> = match body {
            Some((key, _)) => {
                spares_among(duty::of_body(network, &key).into_iter().map(|(member, _)| member))
            }
            None => spares_among(network.view().members()),
        };
        let is_registered = spares.is_empty()
            || context.node.log.confirmed_by_any(&spares, context.state.height()).await;
        Ok(Submitted { is_registered })
    }
}

impl Serve for Ask {
    async fn serve(self, context: &mut Context) -> Result<Attested, Refusal> {
        if let Some(height) = self.at {
            context.catch_up(height).await?;
            context.state = context.node.log.state_at(height).ok_or(Refusal::OutOfStep)?;
        }
        context.require_core()?;
        // What a reader has seen should outlive the core, so a spare gets it first if one can.
        let spares = spares_among(context.state.view().members());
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
                    _ => node.disk.read(Item::Body(key), &keyspace::body(&key)),
                });
            context.reply_body = body.await.unwrap_or_default();
        }
        let signature =
            context.node.sign(&context.state, &Attestation(&self, context.stamp(), &answer));
        Ok(Attested { answer, signature })
    }
}

fn spares_among<'a>(
    members: impl IntoIterator<Item = &'a datacube_overlay::Member>,
) -> Vec<PublicKey> {
    members
        .into_iter()
        .filter(|member| member.role == Role::Spare)
        .map(|member| member.contact.key)
        .collect()
}
