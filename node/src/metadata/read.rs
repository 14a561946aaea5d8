//! Answering a query of the catalog, with a signature.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use datacube_overlay::{Id, encoding};
use datacube_protocol::catalog::{Answer, Query, State, Tables};
use datacube_protocol::error::require;
use datacube_protocol::messages::{Attestation, Attested, ReadCatalog};
use datacube_protocol::records::{BodyKey, Item, Manifest};
use datacube_protocol::{Refusal, keyspace};

use super::registration;
use crate::context::{Context, Incoming, Serve};

impl Serve for ReadCatalog {
    type Role = Context;

    async fn serve(
        self,
        node: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<Attested, Refusal> {
        if let Some(height) = self.at {
            incoming.catch_up(height).await?;
        }
        let mut held =
            if self.is_for_witness { incoming.held()? } else { incoming.as_voter().await? };
        require(!held.log.is_doubted.load(SeqCst), Refusal::Disk)?;
        // A voter that may have voted to pass the span to other voters must not answer for that
        // span, even as a witness. Nor may any node whose log has ended.
        let may_be_passed =
            held.state.view().is_voter(&node.key) && held.log.is_closing(&held.state);
        require(
            !(self.is_for_witness && (may_be_passed || held.state.tip.ending.is_some())),
            Refusal::Behind,
        )?;
        if let Some(height) = self.at {
            let term = held.state.view().term();
            held.state = held
                .log
                .state_at(height)
                .filter(|state| state.view().term() == term)
                .ok_or(Refusal::OutOfStep)?;
            incoming.held = Some(held.clone());
        }
        // What a reader has seen should survive the loss of this cluster. So wait until a guardian
        // has this state too, if any guardian is keeping up.
        if !self.is_for_witness {
            registration::is_registered(node, self.position, &held).await;
        }
        let peer = incoming.peer;
        let is_node = incoming.sender.is_some();
        let query = self.query.clone();
        let wants_body = self.wants_body;
        let found = incoming.consult(move |node, state| {
            // A node asks for a name in order to challenge this voter. Answer it as if the bucket's
            // owner had asked.
            let bucket = match &query {
                Query::Name(name) if is_node => state.bucket(name.bucket())?,
                _ => None,
            };
            let answer =
                state.answer(bucket.as_ref().map_or(&peer, |bucket| bucket.signer()), &query)?;
            let body = match &answer {
                Answer::Name(Some(signed)) if wants_body => {
                    let record = signed.unverified();
                    enclosure(node, state, record.manifest.as_ref(), record.body(signed.signer()))
                }
                Answer::Head(head) if wants_body => head
                    .version
                    .as_ref()
                    .and_then(|it| enclosure(node, state, it.manifest(), it.body())),
                _ => None,
            };
            Ok((answer, body.unwrap_or_default()))
        });
        let found = found.await;
        if let Ok((answer, _)) = &found {
            incoming.require_level(answer.level())?;
        }
        let answer = found.map(|(answer, body)| {
            incoming.reply_body = body;
            answer
        });
        let stamp = *incoming.signed_stamp.insert(incoming.stamp());
        let signature = node.sign(&Attestation(&self, stamp, &answer));
        Ok(Attested { answer, signature })
    }
}

/// What saves the reader of `manifest` a call: an inline body, or a segment's record. If this node lacks it,
/// the reader asks others.
fn enclosure(
    node: &Context,
    state: &State,
    manifest: Option<&Manifest>,
    body: Option<(BodyKey, Id)>,
) -> Option<Bytes> {
    if let Some(key) = manifest?.enclosed_segment() {
        return Some(encoding::encode(&state.segment(&key).ok()??).into());
    }
    // Read the body from the same snapshot of the store as the name, because an overwrite deletes the old
    // body. A body that was fetched after that snapshot is only in the live store.
    let (key, _) = body?;
    let body = state.reader.get(&keyspace::body(&key)).ok().flatten();
    body.or_else(|| node.disk.read_whole(&Item::Body(key)).ok())
}
