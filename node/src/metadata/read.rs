//! Answering a query of the catalog, with a signature.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use datacube_protocol::catalog::{Answer, Query, Tables};
use datacube_protocol::error::require;
use datacube_protocol::messages::{Attestation, Attested, ReadCatalog};
use datacube_protocol::records::Item;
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
        // Not even as a witness does it speak for keys that it may have voted away.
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
        // What a reader has seen should outlive the cluster, so a guardian gets it first if one
        // can.
        if !self.is_for_witness {
            registration::is_registered(node, self.position, &held).await;
        }
        let peer = incoming.peer;
        let is_node = incoming.sender.is_some();
        let query = self.query.clone();
        let wants_body = self.wants_body;
        let found = incoming.consult(move |node, state| {
            // A node's challenge is answered as the owner's question would be.
            let bucket = match &query {
                Query::Name(name) if is_node => state.bucket(name.bucket())?,
                _ => None,
            };
            let answer =
                state.answer(bucket.as_ref().map_or(&peer, |bucket| bucket.signer()), &query)?;
            let body = match &answer {
                Answer::Name(Some(record)) if wants_body => {
                    record.unverified().body(record.signer())
                }
                _ => None,
            };
            // From the same moment as the name, since an overwrite drops the old body. One that was
            // fetched since is only in the live store. Without either, the reader asks around.
            let body = body.and_then(|(key, _)| match state.reader.get(&keyspace::body(&key)) {
                Ok(Some(body)) => Some(body),
                _ => node.disk.read_whole(&Item::Body(key)).ok(),
            });
            Ok((answer, body.unwrap_or_default()))
        });
        let answer = found.await.map(|(answer, body)| {
            incoming.reply_body = body;
            answer
        });
        let stamp = *incoming.signed_stamp.insert(incoming.stamp());
        let signature = node.sign(&Attestation(&self, stamp, &answer));
        Ok(Attested { answer, signature })
    }
}
