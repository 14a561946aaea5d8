use std::collections::BTreeMap;

use bytes::Bytes;
use datacube_overlay::transport::Frame;
use datacube_overlay::{Id, Identity, NetworkId, Signable, encoding};

use super::Misbehaviour;
use super::wire::{self, Raw};

type ReadName = (Id, u32, (String, String), [u8; 16], Option<u64>, bool, bool);

/// Serves stale names. It goes on giving the first answer that it gave about each name, freshly
/// signed, so nothing but another node's word can show it up.
pub struct Reverter {
    identity: Identity,
    network: NetworkId,
    first: BTreeMap<(String, String), (Vec<u8>, Bytes)>,
}

#[derive(serde::Serialize)]
struct Attestation(Raw);

impl Signable for Attestation {
    const PURPOSE: &'static str = "answer";
}

impl Reverter {
    /// For the node with this key.
    pub fn new(identity: Identity, network: NetworkId) -> Self {
        Self { identity, network, first: BTreeMap::new() }
    }
}

impl Misbehaviour for Reverter {
    fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame> {
        let read =
            wire::request::<ReadName>(request, wire::READ_CATALOG).filter(|read| read.1 == 0);
        let reply = wire::split_reply(&honest.head);
        let reply = reply.and_then(|(stamp, rest)| {
            Some((stamp, rest.strip_prefix(&[0; 4])?.split_last_chunk::<64>()?.0))
        });
        let Some((read, (stamp, answer))) = read.zip(reply) else { return Some(honest.clone()) };
        let (answer, body) = self
            .first
            .entry(read.2.clone())
            .or_insert((answer.into(), honest.body.clone()))
            .clone();
        let attested =
            Attestation(Raw([encoding::encode(&(read, stamp)), answer.clone()].concat()));
        let reply =
            wire::reply_like(honest, (Raw(answer), self.identity.sign(&self.network, &attested)))?;
        Some(Frame { body, ..reply })
    }
}
