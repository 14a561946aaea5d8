//! Raising a cluster's protocol level. A voter signs for a new level only if no member of its
//! cluster, and no guardian, answers that it is too old.
//!
//! A node that does not answer holds nothing up. The operator saw every node answer before signing
//! the level, and a node that comes back too old is merely treated as absent.

use std::sync::Arc;

use datacube_client::admin::levels_of;
use datacube_client::rpc::collect_signatures;
use datacube_overlay::{Signature, Signed};
use datacube_protocol::catalog::Vote;
use datacube_protocol::error::require;
use datacube_protocol::messages::{GetLevels, Levels, SignUpgrade};
use datacube_protocol::records::{SettingsRecord, Supported};
use datacube_protocol::{Level, Refusal};

use crate::context::{Context, HeldCatalog, Incoming, Serve};

/// The signatures of a quorum of the voters of `own`, for the level of `record`.
pub(super) async fn collect_votes(
    node: &Context,
    own: &HeldCatalog,
    record: &Signed<SettingsRecord>,
) -> Option<Vec<Vote>> {
    let cluster = own.state.cluster();
    let level = record.unverified().level;
    // Checking first keeps a cluster that has to wait from asking every voter at every heartbeat.
    require_support(node, level).await.ok()?;
    let supported = Supported(level);
    let own_vote = cluster.view().is_voter(&node.key).then(|| (node.key, node.sign(&supported)));
    let is_enough = |votes: &[Vote]| votes.len() >= cluster.quorum();
    if is_enough(own_vote.as_slice()) {
        return Some(Vec::from_iter(own_vote));
    }
    let request = SignUpgrade(record.clone());
    collect_signatures(
        &node.peers,
        cluster.view().voters(),
        request,
        &supported,
        own_vote,
        is_enough,
    )
    .await
}

async fn require_support(node: &Context, level: Level) -> Result<(), Refusal> {
    require(level <= node.peers.highest_level(), Refusal::OutOfStep)?;
    let network = node.views().network();
    let asked = network
        .followers_of(&node.id)
        .filter(|it| it.id != node.id && node.peers.may_be_up(&it.contact));
    let (levels, _) = levels_of(&node.peers, asked.collect()).await;
    require(levels.values().all(|it| it.highest >= level), Refusal::OutOfStep)
}

impl Serve for SignUpgrade {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, _: &mut Incoming) -> Result<Signature, Refusal> {
        node.peers.admin().learn_settings(&self.0)?;
        let level = self.0.unverified().level;
        require_support(node, level).await.map(|()| node.sign(&Supported(level)))
    }
}

impl Serve for GetLevels {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, _: &mut Incoming) -> Result<Levels, Refusal> {
        Ok(Levels {
            version: env!("CARGO_PKG_VERSION").into(),
            highest: node.peers.highest_level(),
            committed: node.level_at(&node.id),
        })
    }
}
