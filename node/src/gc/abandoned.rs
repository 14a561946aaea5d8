//! Ends the `erasure` uploads whose writers died. Such an upload may have no lease, so its home cluster may
//! not know of it until a holder says. A hostile holder would say so at once, so each voter waits for the
//! deadline that the owner signed.

use std::sync::Arc;

use datacube_client::rpc::{Hedge, race};
use datacube_protocol::Refusal;
use datacube_protocol::catalog::{Resolution, Tables};
use datacube_protocol::error::require;
use datacube_protocol::messages::ReportAbandoned;
use datacube_protocol::records::VerifiedRecord;

use super::resolve::{self, is_overdue};
use crate::context::{Context, Incoming, Serve};

/// Asks the home cluster to abort the upload of `record`, if that seems to be due. `is_recorded` says
/// whether the home cluster is known to have the record.
pub(crate) async fn report_if_abandoned(
    node: &Arc<Context>,
    record: &VerifiedRecord,
    is_recorded: bool,
) {
    if !is_overdue(node, record) {
        return;
    }
    let held = node.logs.at(&record.key);
    let signed = record.signed().clone();
    let can_expire = node.runtime.offload(move || held?.state.can_expire(&signed).ok()).await;
    if can_expire.unwrap_or(!is_recorded) {
        let home = node.views().cluster_of(&record.key);
        let mut voters = node.peers.nearest_first(home.view().voters(), &record.key);
        voters.truncate(home.tolerated_liars() + 1);
        let report = |voter| node.peers.call(voter, ReportAbandoned(record.signed().clone()));
        // If this fails, repair comes back to the segment in time.
        let _ =
            race(&node.peers, &Hedge::at_least(node.heartbeat_interval()), &voters, report).await;
    }
}

impl Serve for ReportAbandoned {
    type Role = Context;

    async fn serve(self, node: &Arc<Context>, incoming: &mut Incoming) -> Result<(), Refusal> {
        let record = VerifiedRecord::new(self.0, &node.network_id)?;
        incoming.as_voter().await?;
        require(is_overdue(node, &record), Refusal::OutOfStep)?;
        let signed = record.signed().clone();
        if !incoming.consult(move |_, state| Ok(state.can_expire(&signed)?)).await? {
            return Ok(());
        }
        resolve::commit(node, Resolution::Expire(record.into_signed().into())).await
    }
}
