//! Serves the requests of a newcomer: for the network's genesis, and for a voter's signature on its
//! application.

use std::sync::Arc;

use datacube_overlay::Genesis;
use datacube_protocol::Refusal;
use datacube_protocol::catalog::{Fact, Stage, Vouched, Vouching, check_ticket};
use datacube_protocol::error::require;
use datacube_protocol::messages::{GetGenesis, Vouch};

use crate::context::{Context, Incoming, Serve};
use crate::metadata::facts;

impl Serve for GetGenesis {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, _: &mut Incoming) -> Result<Genesis, Refusal> {
        Ok(Genesis::clone(&node.genesis))
    }
}

impl Serve for Vouch {
    type Role = Context;

    async fn serve(
        self,
        node: &Arc<Context>,
        incoming: &mut Incoming,
    ) -> Result<Vouching, Refusal> {
        let Self { application, stage } = self;

        let admission = application.verify(&node.genesis)?;
        require(admission.owner == incoming.peer, Refusal::Stranger)?;
        incoming.as_voter().await?;
        let grant = admission.grant.clone();
        let time = node.runtime.environment.wall_clock().as_secs();
        match stage {
            // Check the expiry only if this applicant has not used the invitation yet, so that an
            // interrupted join can be finished at any time.
            Stage::Ticket => {
                if !incoming.consult(move |_, state| check_ticket(state, &admission)).await? {
                    grant.check_time(time)?;
                }
            }
            Stage::Owner => {
                require(
                    facts::holds(node, Fact::Admitted(grant, admission.owner)).await?,
                    Refusal::Stranger,
                )?;
            }
        }
        Ok(Vouching {
            voter: node.key,
            time,
            signature: node.sign(&Vouched(&application, stage, time)),
        })
    }
}
