//! Taking a home directory's node out of its network.

use std::time::Duration;

use datacube_client::home_dir::keys;
use datacube_protocol::Error;
use tokio::time::sleep;

use super::config::Config;
use super::home::HomeDir;
use super::identity;

const POLL: Duration = Duration::from_millis(50);

impl HomeDir {
    /// Makes this home directory's node hand over all that it holds and leave the network for good.
    /// The directory can still be used as a client. If no process is running the node, this process
    /// runs it until it has left.
    ///
    /// Leaving takes as long as the data takes to move, and waits for any new holder that is away.
    /// If this call is interrupted, or fails with [`Error::Unavailable`], the node may carry on
    /// leaving whenever it next runs. Once the node has left, this call does nothing.
    pub async fn leave(&self) -> Result<(), Error> {
        self.owner_home.require_network()?;
        if self.former_node_id()?.is_some() {
            return Ok(());
        }
        let (id, identity) = self.require_node()?;
        let announce = async {
            // Wait until the node is serving. Its own vote may be needed, and if `connect` started
            // an embedded node, other nodes could not reach it.
            while self.running_pid()?.is_none() && self.node_id()?.is_some() {
                sleep(POLL).await;
            }
            let connection = self.connect().await?;
            let outcome = connection.retire(id, &identity).await;
            connection.close().await.and(outcome)
        };
        let drain = async {
            while self.node_id()?.is_some() {
                match self.running_pid()? {
                    Some(_) => sleep(POLL).await,
                    None => self.serve(&Config::default(), std::future::pending()).await?,
                }
            }
            Ok(())
        };
        futures_util::future::try_join(announce, drain).await.map(drop)
    }

    /// Marks the node as having left, and deletes its secret key. The store is left for the
    /// operator to delete: at level 1, a node that went down while it was leaving is replaced without
    /// handing anything over, so its data may still be wanted.
    pub(super) fn forget_node(&self) -> Result<(), Error> {
        let [id, former, key] = [identity::NODE_ID, identity::FORMER_NODE_ID, keys::NODE]
            .map(|file| self.path().join(file));
        std::fs::rename(&id, former).map_err(Error::at(&id))?;
        std::fs::remove_file(&key).map_err(Error::at(&key))?;
        tracing::info!("this node has left the network");
        Ok(())
    }
}
