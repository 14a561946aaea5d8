//! Finding clusters, and asking their nodes how they are.

use std::collections::BTreeMap;
use std::time::Duration;

use datacube_overlay::{Contact, Id, Member};
use tokio::time::Instant;

use super::Client;
use crate::Error;
use crate::network::Network;
use crate::session::{self, to_error};
use crate::wire::{Call, Failure, GetReport, Health, NodeReport, Round, Route};

/// Once one node has answered, how long the others have.
const GRACE: Duration = Duration::from_millis(1500);
pub(super) const VIEW_PATIENCE: Duration = Duration::from_secs(3);
/// Each pass follows every known cluster to at least one of those that it has become.
const MAX_PASSES: usize = 64;

impl Client {
    /// Looks up the cluster that owns `position`.
    pub async fn locate(&self, position: Id) -> Result<Route, Error> {
        session::locate(self.peers(), position).await
    }

    /// Brings the view of every cluster up to date, as far as nodes answer, and returns them all.
    /// Nothing else needs the whole network, and this takes longer the larger it is.
    pub async fn survey(&self) -> Network {
        let started = Instant::now();
        let spans =
            |network: &Network| Vec::from_iter(network.clusters().iter().map(|c| c.view().span()));
        for _ in 0..MAX_PASSES {
            let before = spans(&self.network());
            self.peers()
                .survey(before.iter().map(|span| span.first()), started, VIEW_PATIENCE)
                .await;
            if spans(&self.network()) == before {
                break;
            }
        }
        self.network()
    }

    /// Makes a [`survey`](Self::survey), and returns the report of each node that answers, by its
    /// id. This needs no quorum, so it works when little else does.
    pub async fn reports(&self) -> Result<BTreeMap<Id, NodeReport>, Error> {
        let network = self.survey().await;
        let members = network.clusters().iter().flat_map(|cluster| cluster.view().members());
        let (reports, failures) = self.ask_all(members.collect(), GetReport).await;
        if reports.is_empty() { Err(to_error(&failures)) } else { Ok(reports) }
    }

    pub(super) async fn ask_all<C: Call>(
        &self,
        members: Vec<&Member>,
        request: C,
    ) -> (BTreeMap<Id, C::Reply>, Vec<(Contact, Failure)>) {
        let mut round = Round::new(self.peers());
        for member in members {
            let call = self.peers().call(&member.contact, request.clone());
            round.add(&member.contact, async move { (member.id, call.await) });
        }
        let (mut replies, mut failures) = (BTreeMap::new(), Vec::new());
        while let Some((contact, (id, result))) = round.next().await {
            match result {
                Ok((reply, _)) => {
                    replies.insert(id, reply);
                    round.wind_down_for(Health::Down, GRACE);
                }
                Err(failure) => failures.push((contact, failure)),
            }
        }
        (replies, failures)
    }
}
