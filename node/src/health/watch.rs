//! Counting each beat into the node's [`Vigil`], and saving that now and then.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::quorum_monitor::{BEATS_OF_A_GAP, Vigil};
use crate::context::Shared;
use crate::replication::wanted;

const SAVE_PERIOD: Duration = Duration::from_secs(300);

pub(crate) async fn run(node: Arc<Shared>) {
    let (mut saved, mut was_quiet, mut gap) = (Instant::now(), false, Duration::ZERO);
    loop {
        sleep(node.beat()).await;
        node.vigil.count_beat(&node, &wanted::wanted(&node, &node.atlas().network()));
        let before = std::mem::replace(&mut gap, node.vigil.without_quorum(&node, &node.cluster()));
        if gap.is_zero() && before >= node.beat() * BEATS_OF_A_GAP {
            node.backlog.walk(Duration::ZERO);
        }
        let is_quiet = node.vigil.is_quiet(node.round());
        if saved.elapsed() >= SAVE_PERIOD && !(is_quiet && was_quiet) {
            (saved, was_quiet) = (Instant::now(), is_quiet);
            Vigil::save(&node).await;
        }
    }
}
