//! Joining a network with an invitation, and retiring a node from it.

use std::sync::Arc;

use bytes::Bytes;
use datacube_overlay::{
    Address, Application, Contact, Id, Identity, Invitation, Signed, Transport,
};
use datacube_protocol::catalog::{Announcement, News, Operation, Stage, Vouched};
use datacube_protocol::messages::{Credential, GetGenesis, Vouch};
use datacube_protocol::sync::lock;
use datacube_protocol::views::Network;
use datacube_protocol::{Error, Refusal};
use futures_util::future::BoxFuture;

use crate::client::Client;
use crate::quorum::{Attempts, Tally, ask_voters, to_error};
use crate::routing::History;
use crate::rpc::{Failure, Hedge, Peers, race};
use crate::runtime::{Environment, Runtime};

const INTRODUCTIONS: usize = 2;

impl Client {
    /// Uses `invitation` to admit `owner` to a network, and returns the network's views. If the
    /// invitation is for a node, `node` gives that node's identity and address, and the node is
    /// admitted too. `transport` must authenticate with the owner's key.
    ///
    /// If the call is interrupted, call it again with the same keys.
    pub async fn join(
        invitation: &Invitation,
        owner: &Identity,
        node: Option<(&Identity, Address)>,
        transport: Arc<dyn Transport>,
        environment: Environment,
    ) -> Result<Network, Error> {
        let application = invitation.apply(owner, node).map_err(Refusal::Invalid)?;
        let (network, first) = introduce(invitation, &transport, &environment).await?;
        let client = Self::new(owner.clone(), network, transport, environment);
        // Its listed address may not work from here, as behind a router that does not hairpin.
        client.reach_at(&first.key, first.address);
        *lock(&client.peers().paths().credential) =
            Credential::Applicant(application.clone().into());
        client.admit(&application, Stage::Ticket).await?;
        if owner.public_key() != client.network().genesis().first_owner {
            client.admit(&application, Stage::Owner).await?;
        }
        if let Some(label) = invitation.label() {
            // If this fails, the node has joined all the same, and submits its label when it starts.
            let _ = client.0.session.submit(&Operation::Label(label.clone())).await;
        }
        Ok(client.network())
    }

    /// Tells the network that the node with `id` is leaving permanently. The node then hands over
    /// its data, and must keep running until `Node::left` returns.
    pub async fn retire(&self, id: Id, node: &Identity) -> Result<(), Error> {
        let announcement = Announcement { id, epoch: 0, news: News::Leave };
        let signed = Signed::new(announcement, node, self.network().id());
        self.0.session.submit(&Operation::Announce(signed)).await.map(drop)
    }

    fn admit<'a>(
        &'a self,
        application: &'a Application,
        stage: Stage,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            let session = &self.0.session;
            let position = stage.position(application);
            let request = Vouch { application: application.clone().into(), stage };
            let mut attempts = Attempts::new(position);
            loop {
                let cluster = self.peers().views().cluster_of(&position);
                let mut vouches = Vec::new();
                let mut calls = ask_voters(self.peers(), &cluster, &request, &Bytes::new());
                let tally = Tally::of(&mut calls, &cluster, &attempts, |member, reply| {
                    let vouch = reply.result?;
                    let is_genuine = member.key.verify(
                        cluster.view().network(),
                        &Vouched(application, stage, vouch.time),
                        &vouch.signature,
                    );
                    (is_genuine.is_ok() && vouch.voter == member.key)
                        .then(|| vouches.push(vouch))
                        .ok_or(Failure::Lied)
                });
                let mut tally = tally.await;
                drop(calls);
                if let Some(verdict) = session.conclude(&cluster, &mut tally, Refusal::is_transient)
                {
                    verdict?;
                    match session
                        .submit(&Operation::Admit {
                            application: application.clone(),
                            stage,
                            vouches,
                        })
                        .await
                    {
                        // The voters have changed, and those vouches are no longer a quorum of them.
                        Err(Error::Refused(Refusal::OutOfStep)) => {}
                        outcome => return outcome.map(drop),
                    }
                }
                session.recover(&mut attempts, &cluster, &tally).await?;
            }
        })
    }
}

/// Fetches the network's views from one of the invitation's contacts, and verifies them back to the
/// network id in the invitation. Also returns that contact.
fn introduce<'a>(
    invitation: &'a Invitation,
    transport: &'a Arc<dyn Transport>,
    environment: &'a Environment,
) -> BoxFuture<'a, Result<(Network, Contact), Error>> {
    Box::pin(async move {
        let runtime = Runtime::new(environment.clone());
        let _ends = runtime.guard();
        let first = invitation.contacts().first().ok_or(Refusal::MALFORMED)?;
        let peers = &Peers::uninformed(runtime, transport.clone(), *invitation.network(), first);
        let mut failures = Vec::new();
        for _ in 0..INTRODUCTIONS {
            let hedge = Hedge::default();
            let introduced = race(peers, &hedge, invitation.contacts(), |contact| async move {
                let genesis =
                    peers.exchange_only(contact, GetGenesis, Bytes::new()).await?.result?;
                if genesis.id() != *invitation.network() {
                    return Err(Failure::Lied);
                }
                let mut history = History::after(Network::new(genesis));
                history.extend_past(peers, contact, invitation.pin()).await?;
                Ok((history.network, contact.clone()))
            });
            failures = match introduced.await {
                Ok(introduced) => return Ok(introduced),
                Err(failures) => failures,
            };
            if matches!(to_error(peers, &failures), Error::Refused(_)) {
                break;
            }
        }
        Err(to_error(peers, &failures))
    })
}
