//! Serves as a relay, and answers a relay's introductions.
//!
//! A relay sends a circuit's packets only to addresses at which the two ends have finished a handshake with
//! it. No request names an address for it to send to.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::{MAX_HINTS, likely_relays, open_router};
use datacube_overlay::traversal::{Circuit, looks_public};
use datacube_overlay::{Contact, PublicKey, encoding};
use datacube_protocol::catalog::Fact;
use datacube_protocol::error::require;
use datacube_protocol::messages::{
    Attach, Attached, Credential, Exposure, Introduce, Introduction, LocalAddresses, Meet, Meeting,
};
use datacube_protocol::{Level, Refusal};
use tokio::time::timeout;

use super::state::Relays;
use crate::context::{Incoming, Serve};
use crate::metadata::{facts, require_owner};

const MEET_TIMEOUT: Duration = Duration::from_secs(3);
/// Each of an owner's commands has a circuit of its own to a node.
const CIRCUITS_PER_PAIR: usize = 1024;
/// Three relays together stay within what the transport keeps.
const CIRCUITS_PER_RELAY: usize = 2560;

impl Serve for Attach {
    type Role = Relays;

    async fn serve(
        self,
        relays: &Arc<Relays>,
        incoming: &mut Incoming,
    ) -> Result<Attached, Refusal> {
        let node = &relays.node;
        // A node of release 0.1 could not reach the caller.
        require(node.level() >= Level::TWO, Refusal::Behind)?;
        let seen_at = incoming.exchange.source().ok_or(Refusal::OutOfStep)?;
        require(node.peers.paths().attach(incoming.peer, seen_at), Refusal::Busy)?;
        node.peers.paths().end_pause(&incoming.peer);
        let exposure = relays.own.read(|own| own.exposure);
        Ok(Attached {
            seen_at,
            is_callable: matches!(exposure, Exposure::Unknown | Exposure::Listed),
        })
    }
}

impl Serve for Introduce {
    type Role = Relays;

    async fn serve(
        self,
        relays: &Arc<Relays>,
        incoming: &mut Incoming,
    ) -> Result<Introduction, Refusal> {
        let node = &relays.node;
        let traversal = relays.traversal()?;
        let caller_at = incoming.exchange.source().ok_or(Refusal::OutOfStep)?;
        let Some(callee_at) = node.peers.paths().attached_at(&self.callee) else {
            return Ok(elsewhere(relays, &self));
        };
        if incoming.sender.is_none() {
            require_credential(relays, incoming.peer, &self.credential).await?;
        }

        // The same ends get the same label again, also after a restart, and no one else can guess it.
        let ends = (node.identity.secret(), incoming.peer, caller_at, self.callee, callee_at);
        let hash = encoding::digest("datacube circuit 1", &ends);
        let circuit = Circuit(u64::from_le_bytes(std::array::from_fn(|at| hash[at])));
        require(
            relays.carried.take([incoming.peer, self.callee], circuit, CIRCUITS_PER_PAIR),
            Refusal::Busy,
        )?;
        let meeting =
            Meeting { circuit: circuit.other_end(), seen_at: caller_at, local: self.local.clone() };
        let callee = Contact { key: self.callee, address: callee_at.into() };
        let Ok(Ok(local)) =
            timeout(MEET_TIMEOUT, node.peers.call_directly(&callee, Meet(meeting))).await
        else {
            return Ok(elsewhere(relays, &self));
        };
        traversal.forward(circuit, caller_at, callee_at);
        Ok(Introduction::Made(Meeting { circuit, seen_at: callee_at, local }))
    }
}

fn elsewhere(relays: &Relays, request: &Introduce) -> Introduction {
    let node = &relays.node;
    let network = node.views().network();
    let likely =
        likely_relays(&network, &request.position).into_iter().map(|it| it.contact.clone());
    let likely = likely.filter(|it| it.key != node.key && looks_public(&it.address));
    let known = node.peers.paths().introducer_of(&request.callee);
    Introduction::Elsewhere(known.into_iter().chain(likely).take(MAX_HINTS).collect())
}

async fn require_credential(
    relays: &Relays,
    caller: PublicKey,
    credential: &Credential,
) -> Result<(), Refusal> {
    let node = &relays.node;
    let fact = match credential {
        Credential::Owner => return require_owner(&relays.metadata, caller).await,
        Credential::Node(id) => Fact::Node(*id, caller),
        Credential::Applicant(application) => {
            let admission = application.verify(&node.genesis)?;
            require(admission.owner == caller, Refusal::Stranger)?;
            if admission.grant.check_time(node.runtime.environment.wall_clock().as_secs()).is_ok() {
                return Ok(());
            }
            // An interrupted join can be finished at any time.
            require(!facts::holds(node, Fact::Evicted(caller)).await?, Refusal::Evicted)?;
            Fact::Admitted(admission.grant, caller)
        }
    };
    require(facts::holds(node, fact).await?, Refusal::Stranger)
}

impl Serve for Meet {
    type Role = Relays;

    async fn serve(
        self,
        relays: &Arc<Relays>,
        incoming: &mut Incoming,
    ) -> Result<LocalAddresses, Refusal> {
        let Self(meeting) = self;
        let traversal = relays.traversal()?;
        let own_at = relays.own.read(|own| Some(own.attachments.get(&incoming.peer)?.seen_at));
        let own_at = own_at.ok_or(Refusal::Stranger)?;
        let relay_at = incoming.exchange.source().ok_or(Refusal::OutOfStep)?;
        require(
            relays.joined.take(incoming.peer, meeting.circuit, CIRCUITS_PER_RELAY),
            Refusal::Busy,
        )?;
        traversal.join(meeting.circuit, relay_at, meeting.seen_at.ip());
        if meeting.seen_at != own_at {
            let far_probes = open_router(relays.node.peers.clone(), meeting);
            if let Some(permit) = relays.punches.try_take(1) {
                relays.node.runtime.spawn(async move { (far_probes.await, permit).0 });
            }
        }
        Ok(LocalAddresses::of(&traversal.local_addresses()))
    }
}
