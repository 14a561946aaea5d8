//! Checking that a public key belongs to an owner, and that the owner has not been evicted.

use std::sync::Arc;

use datacube_overlay::PublicKey;
use datacube_protocol::Refusal;
use datacube_protocol::catalog::{Eviction, Fact};
use datacube_protocol::messages::PushEviction;
use tokio::time::Instant;

use super::facts::holds;
use super::state::{Metadata, Standing};
use crate::context::{Incoming, Serve};

impl Serve for PushEviction {
    type Role = Metadata;

    async fn serve(self, metadata: &Arc<Metadata>, _: &mut Incoming) -> Result<(), Refusal> {
        let node = &metadata.node;
        if let Eviction::Owner(key) = Eviction::verify(&self.0, &node.genesis)? {
            metadata.set_standing(key, Standing::Evicted);
        }
        Ok(())
    }
}

pub(crate) async fn require_owner(metadata: &Arc<Metadata>, key: PublicKey) -> Result<(), Refusal> {
    let node = &metadata.node;
    match metadata.standing(&key) {
        Some(Standing::Evicted) => return Err(Refusal::Evicted),
        Some(Standing::Admitted(when)) if when.elapsed() < node.audit_interval() => return Ok(()),
        None if key != node.genesis.first_owner => {
            if !holds(node, Fact::Owner(key)).await? {
                return Err(if is_evicted(metadata, key).await {
                    Refusal::Evicted
                } else {
                    Refusal::Stranger
                });
            }
        }
        // The owner is known, but may have been evicted while this node was away. Check in the
        // background, so that the request does not wait.
        _ => {
            let asking = metadata.clone();
            node.runtime.spawn(async move { _ = is_evicted(&asking, key).await });
        }
    }
    metadata.set_standing(key, Standing::Admitted(Instant::now()));
    Ok(())
}

async fn is_evicted(metadata: &Arc<Metadata>, key: PublicKey) -> bool {
    let node = &metadata.node;
    let is_evicted = holds(node, Fact::Evicted(key)).await == Ok(true);
    if is_evicted {
        metadata.set_standing(key, Standing::Evicted);
    }
    is_evicted
}
