//! Gets the view to say the right things about this node: that it is ready, and where it is.

use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::{Role, Signed};
use tokio::time::timeout;

use crate::catalog::{Announcement, Operation};
use crate::shared::{Event, Shared};
use crate::upkeep::{self, Aim};

const RETRY: Duration = Duration::from_secs(1);

/// Returns once there is nothing left to put right.
pub(crate) async fn run(node: Arc<Shared>) {
    let mut has_fetched = false;
    loop {
        let state = node.log.state_when(|state| state.view().member(&node.key).is_some()).await;
        let Some(me) = state.view().member(&node.key).cloned() else { return };
        let (epoch, roles_epoch) = (state.view().epoch(), state.view().roles_epoch());
        let network = *state.network.id();
        drop(state);

        let announcement =
            match node.address.clone().filter(|address| *address != me.contact.address) {
                Some(address) => Announcement::Moved { epoch, address },
                None if me.role != Role::Joining => return,
                None if !has_fetched => {
                    // So that a core of four means four copies, of what was stored earlier too.
                    upkeep::walk(&node, Aim::Seat).await;
                    has_fetched = true;
                    continue;
                }
                None => Announcement::Ready { roles_epoch },
            };
        let operation = Operation::Announce(Signed::new(announcement, &node.identity, &network));
        node.log.send(Event::Submit(operation.to_bytes())).await;
        let _ = timeout(RETRY, node.log.state_when(|state| state.view().epoch() > epoch)).await;
    }
}
