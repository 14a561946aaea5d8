//! What goes into the log, and the checks that need no state.
//!
//! An operation carries its own authority, so it makes no difference who submits it.

use std::collections::BTreeSet;
use std::sync::Mutex;

use bytes::Bytes;
use datacube_overlay::{
    Address, Application, Id, PublicKey, Signable, Signature, Signed, encoding,
};
use serde::{Deserialize, Serialize};

use crate::Refusal;
use crate::error::require;
use crate::network::Network;
use crate::records::{
    BucketRecord, CopyReceipt, Enrolment, INLINE_BYTES, Layout, Lease, MAX_DIRECT_EXTENTS,
    MAX_INDEXES, MAX_SHARDS, NameRecord, SegmentRecord,
};
use crate::runtime::lock;

const OPERATION_VERSION: u16 = 1;
/// An inline object and its cipher's tag.
const MAX_BODY_BYTES: usize = INLINE_BYTES + 64;
const REMEMBERED_OPERATIONS: usize = 8192;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Operation {
    /// Lets an owner in, and perhaps a node. A batch's validity cannot depend on a clock, so the
    /// `vouches` are those of core members who found the invitation unexpired by theirs.
    Admit {
        application: Application,
        vouches: Vec<(PublicKey, Signature)>,
    },
    Announce(Signed<Announcement>),
    Enrol(Signed<Enrolment>),
    Claim(Signed<BucketRecord>),
    Lease(Signed<Lease>),
    Record {
        record: Signed<SegmentRecord>,
        receipts: Vec<(PublicKey, Signature)>,
    },
    /// `body` is empty unless the object is inline.
    Bind {
        record: Signed<NameRecord>,
        body: Bytes,
    },
}

/// What a node says about itself. It names the state that it is for, so it cannot be replayed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Announcement {
    Ready { roles_epoch: u64 },
    Moved { epoch: u64, address: Address },
}

impl Signable for Announcement {
    const PURPOSE: &'static str = "announcement";
}

/// An operation whose every signature holds, and whose sizes are within their limits.
pub(crate) struct Verified(Operation);

impl Verified {
    pub(crate) fn operation(&self) -> &Operation {
        &self.0
    }
}

impl Operation {
    pub(crate) fn to_bytes(&self) -> Bytes {
        encoding::encode_versioned(OPERATION_VERSION, self).into()
    }

    fn verify(&self, network: &Network) -> Result<(), Refusal> {
        let id = network.id();
        match self {
            Self::Admit { application, vouches } => {
                application.verify(network.genesis())?;
                verify_each(network, application, vouches)
            }
            Self::Announce(signed) => Ok(signed.verify(id).map(drop)?),
            Self::Enrol(signed) => Ok(signed.verify(id).map(drop)?),
            Self::Lease(signed) => Ok(signed.verify(id).map(drop)?),
            Self::Claim(signed) => {
                require(signed.verify(id)?.shards <= MAX_SHARDS, Refusal::MALFORMED)
            }
            Self::Record { record, receipts } => {
                require(record.verify(id)?.is_well_formed(), Refusal::MALFORMED)?;
                verify_each(network, &CopyReceipt(record), receipts)
            }
            Self::Bind { record, body } => {
                let fits =
                    match record.verify(id)?.manifest.as_ref().map(|manifest| &manifest.layout) {
                        Some(Layout::Inline { hash }) => {
                            body.len() <= MAX_BODY_BYTES && Id::of(body) == *hash
                        }
                        Some(Layout::Direct(extents)) => {
                            body.is_empty() && extents.len() <= MAX_DIRECT_EXTENTS
                        }
                        Some(Layout::Indexed(indexes)) => {
                            body.is_empty() && indexes.len() <= MAX_INDEXES
                        }
                        None => body.is_empty(),
                    };
                require(fits, Refusal::MALFORMED)
            }
        }
    }
}

fn verify_each(
    network: &Network,
    value: &impl Signable,
    signatures: &[(PublicKey, Signature)],
) -> Result<(), Refusal> {
    require(signatures.len() <= network.genesis().settings.core_size.into(), Refusal::MALFORMED)?;
    Ok(signatures
        .iter()
        .try_for_each(|(key, signature)| key.verify(network.id(), value, signature))?)
}

/// Verifies operations, remembering those that passed. Each is looked at when it arrives, at every
/// height that it waits, when it is proposed and when it is committed.
#[derive(Default)]
pub(crate) struct Verifier {
    /// The newer half and the older. When the first is full, the second is forgotten.
    passed: Mutex<[BTreeSet<Id>; 2]>,
}

impl Verifier {
    pub(crate) fn verify(&self, bytes: &[u8], network: &Network) -> Result<Verified, Refusal> {
        require(bytes.len() <= datacube_consensus::MAX_OPERATION_BYTES, Refusal::MALFORMED)?;
        let operation: Operation = encoding::decode_versioned(OPERATION_VERSION, bytes)?;
        let hash = Id::of(bytes);
        if !lock(&self.passed).iter().any(|half| half.contains(&hash)) {
            operation.verify(network)?;
            let [newer, older] = &mut *lock(&self.passed);
            if newer.len() >= REMEMBERED_OPERATIONS / 2 {
                *older = std::mem::take(newer);
            }
            newer.insert(hash);
        }
        Ok(Verified(operation))
    }
}
