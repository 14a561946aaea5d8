//! Using an invitation.

use std::sync::Arc;

use bytes::Bytes;
use datacube_overlay::{Address, Application, Identity, Invitation, Transport};

use super::Client;
use super::quorum::{Tally, ask_core, describe};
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
            if let Some(verdict) = tally.verdict(&session.peers, &network, Refusal::is_passing) {
                verdict?;
                match session
                    .submit(&Operation::Admit { application: application.clone(), vouches })
                    .await
                {
                    Err(Error::Refused(Refusal::OutOfStep)) => {}
                    outcome => return outcome.map(|_| session.network()),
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
            peers.latest_view(contact, Network::new(genesis)).await
        });
        failures = match introduced.await {
            Ok(network) => return Ok(network),
            Err(failures) => failures,
        };
        for (_, failure) in &failures {
            if let Failure::Refused(refusal) = failure
                && !refusal.is_passing()
            {
                return Err(refusal.clone().into());
            }
        }
    }
    Err(Error::Unavailable(format!(
        "none of the invitation's nodes let us in: {}",
        describe(&failures)
    )))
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
