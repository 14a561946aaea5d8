//! What a node tells its operator.

use std::sync::atomic::Ordering::Relaxed;

use datacube_overlay::Member;

use crate::Refusal;
use crate::agreement::custody;
use crate::catalog::Former;
use crate::membership::routes;
use crate::runtime::lock;
use crate::serve::{Context, Serve};
use crate::wire::{GetReport, NodeReport};

impl Serve for GetReport {
    async fn serve(self, context: &mut Context) -> Result<NodeReport, Refusal> {
        let (held, asker) = (context.held.clone(), context.peer);
        let report = context.offload(move |node| {
            let attendance = |member: &Member| {
                Some((member.id, *lock(&node.attendance).get(&member.contact.key)?))
            };
            Ok(NodeReport {
                height: held.as_ref().map_or(0, |held| held.state.height()),
                proposer: held.and_then(|held| *lock(&held.log.proposer)),
                used_bytes: node.disk.store().used_bytes(),
                capacity_bytes: node.disk.capacity_bytes(),
                is_moving_data: !node.backlog.is_empty() || !custody::is_settled(node),
                agreement_messages: node.agreement_messages.load(Relaxed),
                suspicions: node.suspicions.report(),
                failing_repairs: node.backlog.failing() as u64,
                scrubs: node.scrubs.load(Relaxed),
                damage_found: node.disk.damage_found(),
                unmerged_catalogs: Former::all(node.disk.store())?
                    .iter()
                    .filter(|former| former.has_fallen)
                    .count() as u32,
                routes: routes::count(node) as u32,
                known_views: node.atlas().network().clusters().len() as u32,
                attendance: node.cluster().view().members().iter().filter_map(attendance).collect(),
                archive_repairs: *lock(&node.repairs),
                private_repairs_due: crate::upkeep::private_repairs_due(node, &asker),
            })
        });
        report.await
    }
}
