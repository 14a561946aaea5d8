//! Catching up on a cluster's views. They prove themselves, so any one node will do.

use datacube_overlay::Contact;

use super::{Failure, GetViews, Peers, VIEWS_PER_REPLY};
use crate::network::{Link, Network};

impl Peers {
    /// Some of the views after `known`, each verified, and the network after the last. There are
    /// none if `from` knows of none.
    pub(crate) async fn next_views(
        &self,
        from: &Contact,
        known: &Network,
    ) -> Result<(Vec<Link>, Network), Failure> {
        let (links, _) = self.call(from, GetViews(known.view().epoch())).await?;
        let network = links.iter().try_fold(known.clone(), |network, link| network.follow(link));
        Ok((links, network.ok_or(Failure::Lied)?))
    }

    /// The network as `from` knows it, or `known` if that is no older.
    pub(crate) async fn latest_view(
        &self,
        from: &Contact,
        mut known: Network,
    ) -> Result<Network, Failure> {
        loop {
            match self.next_views(from, &known).await? {
                (links, network) if links.len() < VIEWS_PER_REPLY => return Ok(network),
                (_, network) => known = network,
            }
        }
    }
}
