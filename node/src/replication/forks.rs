//! Detecting a fork: a core that certifies one decision to some nodes and a conflicting decision to
//! others.

use std::sync::Arc;

use datacube_consensus::{Certificate, Decision};
use datacube_overlay::{Id, PublicKey, placement};
use datacube_protocol::messages::{GetHead, Offence, ReportFork};
use datacube_protocol::views::voters;
use datacube_protocol::{Refusal, keyspace};

use crate::context::{Context, HeldCatalog, Incoming, Serve};

impl Serve for GetHead {
    type Role = Context;

    async fn serve(
        self,
        _: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<Certificate, Refusal> {
        incoming.held()?.state.tip.certificate.clone().ok_or(Refusal::Missing)
    }
}

/// Compares the head of this node's log with that of one other follower, chosen at random.
pub(crate) async fn compare(node: &Arc<Context>, held: &HeldCatalog) {
    let network = node.views().network();
    let span = held.state.view().span();
    let followers = network.near(span).flat_map(|cluster| cluster.view().seated());
    let followers = placement::ranked(followers, &Id(node.runtime.environment.random()));
    let peer = followers
        .into_iter()
        .find(|peer| peer.id != node.id && node.peers.may_be_up(&peer.contact));
    if let Some(peer) = peer
        && let Ok((certificate, _)) = node.peers.call(&peer.contact, GetHead(span.first())).await
    {
        examine(node, held, certificate).await;
    }
}

/// Checks the certificate `theirs` against this node's decision at the same height, or against its
/// last decision if `theirs` is ahead.
pub(crate) async fn examine(node: &Arc<Context>, held: &HeldCatalog, theirs: Certificate) {
    let state = held.state.clone();
    let key = keyspace::decision(&held.log.id, theirs.header().height.min(held.state.height()));
    if let Ok(Some(own)) =
        node.runtime.offload(move || keyspace::load::<Decision>(&*state.reader, &key)).await
    {
        convict(node, held, [own.certificate, theirs]).await;
    }
}

impl Serve for ReportFork {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, _: &mut Incoming) -> Result<(), Refusal> {
        convict(node, &node.logs.at(&self.0).ok_or(Refusal::Behind)?, self.1).await;
        Ok(())
    }
}

/// If the two certificates conflict, convicts the voters that signed both. If any of those
/// convictions is new, reports the fork to every node that follows the log.
async fn convict(node: &Arc<Context>, held: &HeldCatalog, pair: [Certificate; 2]) {
    let judging = node.clone();
    let cluster = held.state.cluster().clone();
    let evidence = pair.clone();
    let judge = move || {
        let [first, second] = &evidence;
        let conflicts = match second.header().height.checked_sub(first.header().height) {
            Some(0) => second.header().id() != first.header().id(),
            Some(1) => second.header().parent != first.header().id(),
            _ => false,
        };
        // The first certificate may be the view's own proof, which the previous voters signed. That
        // is accepted, unless the view is the first of its log: its proof then belongs to the
        // previous log.
        let proof =
            cluster.proof().filter(|_| cluster.view().epoch() != cluster.view().incarnation());
        let voters = voters(cluster.view());
        let is_genuine =
            |it: &Certificate| proof == Some(it) || it.verify(&cluster.log_id(), &voters).is_ok();
        let culprits =
            second.signers().filter(|signer| first.signers().any(|other| other == *signer));
        let culprits = Vec::from_iter(
            culprits
                .map(|signer| PublicKey(signer.0))
                .filter(|key| !judging.suspicions.is_guilty(key)),
        );
        let is_news =
            conflicts && !culprits.is_empty() && is_genuine(first) && cluster.has_certified(second);
        for culprit in culprits.into_iter().filter(|_| is_news) {
            judging.suspicions.convict(culprit, Offence::Fork, &evidence);
        }
        is_news
    };
    if node.runtime.offload(judge).await {
        let peers = node.peers.clone();
        let network = node.views().network();
        let span = held.state.view().span();
        node.runtime.spawn(async move {
            let followers = network.followers_of(&span.first()).collect();
            peers.ask_all(followers, ReportFork(span.first(), pair)).await;
        });
    }
}
