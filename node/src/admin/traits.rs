//! Keeps the labels and weights of nearby nodes at hand, and this node's own in the catalog.

use std::sync::Arc;

use datacube_overlay::Signed;
use datacube_protocol::catalog::{Operation, State, Tables};
use datacube_protocol::messages::{GetTraits, SignedTraits};
use datacube_protocol::records::{DiskSize, MAX_SEALED_BYTES, Weight};
use datacube_protocol::{Level, Refusal};

use crate::context::{Context, Event, Incoming, Serve};

/// A node is short of room once a fifth of it is free, or this much if that is less.
const AMPLE_BYTES: u64 = 4 << 30;

/// Learns the labels and weights in the catalogs that this node holds, and returns those of their
/// members. This may block.
fn learn(node: &Context) -> SignedTraits {
    let admin = node.peers.admin();
    let network = node.views().network();
    let before = admin.traits();
    let mut found = SignedTraits { settings: admin.signed_settings(), ..SignedTraits::default() };
    for held in node.logs.held() {
        for member in held.state.view().members() {
            if let Ok(Some(signed)) = held.state.label(&member.id) {
                let _ = admin.learn_label(&signed);
            }
            if let Ok(Some(signed)) = held.state.weight(&member.id) {
                let _ = admin.learn_weight(&signed, &network);
                found.weights.push(signed);
            }
            found.labels.extend(admin.label(&member.id));
        }
    }
    if !Arc::ptr_eq(&admin.traits(), &before) {
        node.views().notify();
    }
    found
}

/// Learns new labels and weights, and submits this node's own if the catalog lacks them.
pub(super) async fn spread(node: &Arc<Context>) {
    let reading = node.clone();
    let uncommitted = node.runtime.offload(move || {
        learn(&reading);
        let own = reading.logs.at(&reading.id).filter(|own| own.log.level() >= Level::TWO)?;
        let operations = [own_label(&reading, &own.state), own_weight(&reading, &own.state)];
        Some((own.log, operations))
    });
    let Some((log, operations)) = uncommitted.await else { return };
    for operation in operations.into_iter().flatten() {
        log.send(Event::Submit(operation.to_bytes())).await;
    }
}

fn own_label(node: &Context, state: &State) -> Option<Operation> {
    let label = node.peers.admin().label(&node.id)?;
    (state.label(&node.id).ok()?.as_ref() != Some(&label)).then_some(Operation::Label(label))
}

fn own_weight(node: &Context, state: &State) -> Option<Operation> {
    state.view().member(&node.key)?;
    let committed = state.weight(&node.id).ok()?.map(|signed| *signed.unverified());
    let said = committed.map(|weight| weight.disk).unwrap_or_default();
    let disk = &node.disk;
    let size =
        size_to_say(said, disk.capacity_bytes(), disk.store().used_bytes(), disk.free_bytes());
    // The time is only a floor. It makes this record replace one from the other side of a failover.
    let now = node.runtime.environment.wall_clock().as_secs();
    let number = committed.map_or(0, |weight| weight.number.saturating_add(1)).max(now);
    let weight = Weight { node: node.id, number, disk: size };
    (size != said).then(|| Operation::Weigh(Signed::new(weight, &node.identity, &node.network_id)))
}

/// What a node should say of its disk, given what it `said` last. Each change costs an agreement and
/// may move data, so the small changes of a disk that other programs share are ignored.
fn size_to_say(said: DiskSize, configured: Option<u64>, used: u64, free: Option<u64>) -> DiskSize {
    let Some(free) = free else { return DiskSize::default() };
    let measured = used.saturating_add(free);
    let capacity = match (configured, said.capacity_bytes) {
        (Some(configured), _) if measured >= configured - configured / 16 => configured,
        (_, Some(said)) if said.abs_diff(measured) <= said / 8 => said,
        // Keep five significant bits, so that disks of one model get one weight.
        _ => measured & !(u64::MAX.checked_shr(measured.leading_zeros() + 5).unwrap_or(0)),
    };
    let least_free = (capacity / 5).clamp(MAX_SEALED_BYTES as u64, AMPLE_BYTES);
    let least_free = if said.is_short_of_room { least_free + least_free / 2 } else { least_free };
    DiskSize { capacity_bytes: Some(capacity), is_short_of_room: free < least_free }
}

impl Serve for GetTraits {
    type Role = Context;

    async fn serve(
        self,
        _: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<SignedTraits, Refusal> {
        Ok(incoming.offload(learn).await)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_follows_its_setting_at_once_and_its_disk_only_in_large_steps() {
        let said = |capacity: u64, is_short_of_room| DiskSize {
            capacity_bytes: Some(capacity << 20),
            is_short_of_room,
        };
        for (before, configured, used, free, expected) in [
            (said(100, false), Some(99), 10, 89, said(99, false)),
            (said(100, false), Some(50), 70, 0, said(50, true)),
            (said(100, false), Some(100), 10, 22, said(32, false)),
            (said(100, false), None, 10, 80, said(100, false)),
            (said(100, false), None, 10, 1015, said(1024, false)),
            (said(100, false), Some(100), 75, 25, said(100, false)),
            (said(100, true), Some(100), 75, 25, said(100, true)),
            (said(100, true), Some(100), 65, 35, said(100, false)),
            (said(100, false), None, 0, 0, said(0, true)),
        ] {
            let configured = configured.map(|size: u64| size << 20);
            assert_eq!(size_to_say(before, configured, used << 20, Some(free << 20)), expected);
        }
    }
}
