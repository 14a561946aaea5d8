//! Using an invitation.

use std::sync::Arc;

use bytes::Bytes;
use datacube_overlay::{Address, Application, Contact, Identity, Invitation, Transport};

use super::Client;
use super::quorum::{Tally, ask_core, to_error};
use super::session::{Attempts, Session};
use crate::catalog::Operation;
use crate::network::Network;
use crate::runtime::{Environment, Runtime};
use crate::wire::{Failure, GetGenesis, Hedge, Peers, Vouch, race};
use crate::{Error, Refusal};

const INTRODUCTIONS: usize = 2;

impl Client {
    /// Has `owner` admitted to a network, and with it a node at an address if the invitation is for
    /// one. `transport` must prove the owner's key.
    ///
    /// If this is cut short, call it again with the same keys.
    pub async fn join(
        invitation: &Invitation,
        owner: &Identity,
        node: Option<(&Identity, Address)>,
        transport: Arc<dyn Transport>,
        environment: Environment,
    ) -> Result<Network, Error> {
        let node_key = node.as_ref().map(|(node, _)| node.public_key());
        let application = invitation.apply(owner, node).map_err(Refusal::Invalid)?;
        let peers = Peers::new(
            Runtime::new(environment),
            transport,
            *invitation.network(),
            Some(application.clone()),
        );
        let network =
            introduce(&peers, invitation).await.inspect_err(|_| peers.runtime().cancel())?;
        let (session, mut attempts) = (Session::new(peers, network), Attempts::new());
        loop {
            let network = session.network();
            let (mut tally, vouches) = vouches(&session, &network, &application, &attempts).await;
            if let Some(verdict) = session.conclude(&network, &mut tally, Refusal::is_passing).await
            {
                verdict?;
                match session
                    .submit(&Operation::Admit { application: application.clone(), vouches })
                    .await
                {
                    Err(Error::Refused(Refusal::OutOfStep)) => {}
                    Err(error) => return Err(error),
                    Ok(_)
                        if node_key
                            .is_none_or(|key| session.network().view().member(&key).is_some()) =>
                    {
                        return Ok(session.network());
                    }
                    // Admitted, but the view that says so is still to be fetched.
                    Ok(_) => {}
                }
            }
            session.recover(&mut attempts, &network, &tally).await?;
        }
    }
}

/// The network as one of the invitation's contacts knows it, verified back to the invitation's id.
async fn introduce(peers: &Peers, invitation: &Invitation) -> Result<Network, Error> {
    let mut failures = Vec::new();
    for _ in 0..INTRODUCTIONS {
        let hedge = Hedge::default();
        let introduced = race(peers, &hedge, invitation.contacts(), |contact| async move {
            let (genesis, _) = peers.call(contact, GetGenesis).await?;
            if genesis.id() != *invitation.network() {
                return Err(Failure::Lied);
            }
            history(peers, contact, Network::new(genesis), invitation).await
        });
        failures = match introduced.await {
            Ok(network) => return Ok(network),
            Err(failures) => failures,
        };
        if matches!(to_error(&failures), Error::Refused(_)) {
            break;
        }
    }
    Err(to_error(&failures))
}

/// The latest view that `contact` has, if its views pass through the inviter's.
async fn history(
    peers: &Peers,
    contact: &Contact,
    mut known: Network,
    invitation: &Invitation,
) -> Result<Network, Failure> {
    while !invitation.was_issued_in(known.view()) {
        let (links, _) = peers.next_views(contact, &known).await?;
        let pinned = links.iter().find(|link| invitation.was_issued_in(&link.view));
        known = known.trusting(pinned.or(links.last()).ok_or(Refusal::Behind)?);
    }
    peers.latest_view(contact, known).await
}

type Vouches = Vec<(datacube_overlay::PublicKey, datacube_overlay::Signature)>;

async fn vouches(
    session: &Session,
    network: &Network,
    application: &Application,
    attempts: &Attempts,
) -> (Tally<()>, Vouches) {
    let (mut round, mut vouches) =
        (ask_core(&session.peers, network, &Vouch, &Bytes::new()), Vec::new());
    let tally = Tally::of(&mut round, network, attempts.grace(), |member, reply| {
        let vouch = reply.result?;
        member.key.verify(network.id(), application, &vouch).map_err(|_| Failure::Lied)?;
        vouches.push((member.key, vouch));
        Ok(())
    });
    (tally.await, vouches)
}
