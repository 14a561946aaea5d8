//! What a newcomer, or anyone with an old view, needs from a member.

use datacube_overlay::{Genesis, Signature};

use crate::catalog::check_ticket;
use crate::network::Link;
use crate::serve::{Context, Serve};
use crate::wire::{GetGenesis, GetViews, VIEWS_PER_REPLY, Vouch};
use crate::{Refusal, keyspace};

impl Serve for GetGenesis {
    async fn serve(self, context: &mut Context) -> Result<Genesis, Refusal> {
        Ok(context.state.network.genesis().clone())
    }
}

impl Serve for GetViews {
    async fn serve(self, context: &mut Context) -> Result<Vec<Link>, Refusal> {
        let links = context.offload(move |_, state| {
            let epochs = (self.0.saturating_add(1)..=state.view().epoch()).take(VIEWS_PER_REPLY);
            epochs
                .map(|epoch| {
                    keyspace::load(&*state.reader, &keyspace::view(epoch))?.ok_or(Refusal::Missing)
                })
                .collect()
        });
        links.await
    }
}

impl Serve for Vouch {
    async fn serve(self, context: &mut Context) -> Result<Signature, Refusal> {
        context.require_core()?;
        let (application, admission) = context.applicant.clone().ok_or(Refusal::MALFORMED)?;
        let grant = admission.grant.clone();
        // A join that was cut short can be finished at any time.
        if !context.consult(move |_, state| check_ticket(state, &admission)).await? {
            grant.check_time(context.node.runtime.environment.wall_clock().as_secs())?;
        }
        Ok(context.node.sign(&context.state, &application))
    }
}
