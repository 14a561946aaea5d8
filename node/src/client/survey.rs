//! Finding clusters, and asking their nodes how they are.

use std::collections::BTreeMap;

use datacube_overlay::Id;
use tokio::time::Instant;

use super::Client;
use crate::Error;
use crate::network::Network;
use crate::session::{self, to_error};
use crate::wire::{GetReport, NodeReport, Route};

impl Client {
    /// Looks up the cluster that owns `position`.
    pub async fn locate(&self, position: Id) -> Result<Route, Error> {
        session::locate(self.peers(), position).await
    }

    /// Brings the view of every cluster up to date, as far as nodes answer, and returns them all.
    /// Nothing else needs the whole network, and this takes longer the larger it is.
    pub async fn survey(&self) -> Network {
        self.peers().survey_all(Instant::now()).await;
        self.network()
    }

    /// Makes a [`survey`](Self::survey), and returns the report of each node that answers, by its
    /// id. This needs no quorum, so it works when little else does.
    pub async fn reports(&self) -> Result<BTreeMap<Id, NodeReport>, Error> {
        let network = self.survey().await;
        let members = network.clusters().iter().flat_map(|cluster| cluster.view().members());
        let (reports, failures) = self.peers().ask_all(members.collect(), GetReport).await;
        if reports.is_empty() { Err(to_error(&failures)) } else { Ok(reports) }
    }
}
