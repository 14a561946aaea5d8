//! Looking up clusters, and asking their nodes for reports.

use std::collections::BTreeMap;

use datacube_overlay::Id;
use datacube_protocol::Error;
use datacube_protocol::messages::{CallBack, GetReach, GetReport, NodeReport, ReachReport};
use datacube_protocol::views::Network;
use tokio::time::Instant;

use super::status::{Status, gather};
use crate::client::Client;
use crate::quorum::{self, to_error};
use crate::routing::{Reach, Route, reach};

impl Client {
    /// Looks up the cluster that owns `position`.
    pub async fn locate(&self, position: Id) -> Result<Route, Error> {
        quorum::locate(self.peers(), position).await
    }

    /// Refreshes the view of every cluster whose nodes answer, and returns all the views. This
    /// takes longer in a larger network. Reads and writes do not need it.
    pub async fn survey(&self) -> Network {
        self.peers().survey_all(Instant::now()).await;
        self.network()
    }

    /// The network's status, as its nodes report it. The second value is an error if no node
    /// answered.
    #[doc(hidden)]
    pub async fn status(&self) -> (Status, Result<(), Error>) {
        let (status, failures) = gather(self.peers()).await;
        let is_silent = status.nodes.iter().all(|node| !node.up);
        (status, if is_silent { Err(to_error(self.peers(), &failures)) } else { Ok(()) })
    }

    /// Asks `caller` to call the node with `id`, and returns whether that call got through. `None`
    /// if `caller` refuses or does not answer.
    #[doc(hidden)]
    pub async fn call_back(&self, caller: &datacube_overlay::Contact, id: Id) -> Option<bool> {
        Some(self.peers().call(caller, CallBack(id)).await.ok()?.0)
    }

    /// What `node` says of its router and its relays, if it answers.
    #[doc(hidden)]
    pub async fn reach_of(&self, node: &datacube_overlay::Contact) -> Option<ReachReport> {
        Some(self.peers().call(node, GetReach).await.ok()?.0)
    }

    /// Tests whether the node with `id` can be called by its cluster's voters. Returns true if too
    /// many of them fail for the rest to make a quorum.
    #[doc(hidden)]
    pub async fn is_unreachable(&self, id: Id) -> bool {
        reach::by_voters(self.peers(), self.network().cluster_of(&id), CallBack(id)).await
            == Reach::Blocked
    }

    /// Makes a [`survey`](Self::survey), and returns the report of each node that answers, by its
    /// id. This needs no quorum, so it works when little else does.
    pub async fn reports(&self) -> Result<BTreeMap<Id, NodeReport>, Error> {
        let network = self.survey().await;
        let members = network.clusters().iter().flat_map(|cluster| cluster.view().members());
        let (reports, failures) = self.peers().ask_all(members.collect(), GetReport).await;
        if reports.is_empty() { Err(to_error(self.peers(), &failures)) } else { Ok(reports) }
    }
}
