//! The parts of the protocol that a misbehaving peer has to speak. The node keeps its own types to
//! itself, so these are spelt out as an outsider would.

use bytes::Bytes;
use datacube_consensus::{Certificate, Claim, Header, LogId, Signer, Step};
use datacube_node::Refusal;
use datacube_overlay::encoding::{decode, decode_versioned, digest, encode, encode_versioned};
use datacube_overlay::transport::Frame;
use datacube_overlay::{Id, Identity, NetworkId, Term, View};
use serde::Serialize;
use serde::de::DeserializeOwned;

macro_rules! kinds {
    ($($name:ident = $number:literal,)*) => {
        $(
            /// The request's number in the protocol's table of requests.
            pub const $name: u32 = $number;
        )*
    };
}

kinds! {
    PING = 0,
    GET_VIEWS = 2,
    GET_REPORT = 3,
    AGREEMENT = 5,
    SUBMIT = 7,
    READ_CATALOG = 8,
    STORE_COPY = 9,
    STORE_SHARE = 11,
    GET_RECORD = 12,
    GET_COPY = 13,
    GET_BLOCKS = 14,
    GET_SHARDS = 15,
    GET_HOLDINGS = 17,
    OFFER = 18,
    SIGN_RECONFIGURATION = 19,
    CHECK_FACT = 20,
    CHECK_RECORD = 23,
    GET_UPLOAD_OUTCOMES = 24,
    PROVE = 27,
    GET_HEAD = 29,
    REPORT_SUSPECT = 30,
    GET_REPAIR_BLOCK = 38,
    GET_SHARD_BLOCKS = 52,
    REPORT_ABANDONED = 54,
    INTRODUCE = 57,
    GET_REACH = 61,
    READ_CLOCK = 62,
}

type Envelope = (NetworkId, u64, Option<(Id, u64)>);
pub(super) type Stamp = (Id, u64, Option<Term>, u64);

/// The envelope of a request, and then its kind and its contents.
fn split(head: &[u8]) -> Option<(&[u8], u32, &[u8])> {
    // The version, the network, the height, and the sender if there is one.
    let (envelope, rest) =
        head.split_at_checked(2 + 32 + 8 + 1 + usize::from(*head.get(42)?) * 40)?;
    let (kind, contents) = rest.split_first_chunk()?;
    Some((envelope, u32::from_le_bytes(*kind), contents))
}

/// What kind of request `head` is of. It is nonsense for a reply.
pub fn kind(head: &[u8]) -> Option<u32> {
    split(head).map(|(_, kind, _)| kind)
}

/// Whether `head` is of a node's challenge for a block.
pub(crate) fn is_challenge(head: &[u8]) -> bool {
    matches!(kind(head), Some(GET_BLOCKS | PROVE)) && head[42] == 1
}

/// The contents of a request, if it is of that `kind` and they are a `T`.
pub fn request<T: DeserializeOwned>(head: &[u8], kind: u32) -> Option<T> {
    let (envelope, _, contents) = split(head).filter(|(_, found, _)| *found == kind)?;
    decode::<(u16, Envelope)>(envelope).and_then(|_| decode(contents)).ok()
}

/// A request from the sender of `model`.
pub(super) fn request_like(model: &[u8], kind: u32, contents: &impl Serialize) -> Bytes {
    [split(model).map_or(&[][..], |(envelope, ..)| envelope), &encode(&(kind, contents))]
        .concat()
        .into()
}

/// The stamp of a reply, and what follows it.
pub(super) fn split_reply(head: &[u8]) -> Option<(Stamp, &[u8])> {
    let (stamp, rest) =
        head.split_at_checked(2 + 32 + 8 + 1 + usize::from(*head.get(42)?) * 32 + 8)?;
    Some((decode_versioned(1, stamp).ok()?, rest))
}

/// `honest`, with `value` in place of what it says.
pub fn reply_like(honest: &Frame, value: impl Serialize) -> Option<Frame> {
    let head = encode_versioned(1, &(split_reply(&honest.head)?.0, Ok::<_, Refusal>(value)));
    Some(Frame { head: head.into(), body: honest.body.clone() })
}

pub(super) fn log_of(view: &View) -> LogId {
    LogId(digest("datacube log 1", &(view.network(), view.span(), view.incarnation())))
}

/// `header`, with the precommits of `signers`.
pub(super) fn certify(log: LogId, header: Header, signers: &[Identity]) -> Certificate {
    let claim = Claim {
        height: header.height,
        round: 0,
        step: Step::Precommit,
        batch: Some(header.id()),
        valid_round: None,
    };
    let vote = |signer: &Identity| {
        let vote = encode(&Signer::new(log, signer.secret()).sign(claim));
        decode::<(Claim, [[u8; 32]; 3])>(&vote).expect("a vote is a claim, a key and a signature").1
    };
    decode(&encode(&(header, 0u32, Vec::from_iter(signers.iter().map(vote)))))
        .expect("that is a certificate")
}

/// Bytes that are an encoding already.
pub struct Raw(pub Vec<u8>);

impl Serialize for Raw {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeTuple;
        let mut tuple = serializer.serialize_tuple(self.0.len())?;
        self.0.iter().try_for_each(|byte| tuple.serialize_element(byte))?;
        tuple.end()
    }
}
