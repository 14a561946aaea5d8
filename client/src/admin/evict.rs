//! Evicting a node or an owner, with the admission key.

use datacube_overlay::{Identity, PublicKey, Signed};
use datacube_protocol::Error;
use datacube_protocol::catalog::{Answer, Eviction, Operation, Query};
use datacube_protocol::messages::PushEviction;
use datacube_protocol::records::BucketName;

use crate::client::Client;

impl Client {
    /// Permanently evicts a node or an owner from the network. `admission` must be the network's
    /// admission key.
    pub async fn evict(&self, admission: &Identity, eviction: Eviction) -> Result<(), Error> {
        let signed = Signed::new(eviction, admission, self.network().id());
        let operation = Operation::Evict(signed.clone());
        // Check for a quorum first. Voters keep a submitted operation until they have a quorum, so
        // an eviction that seemed to fail could take effect later, and it cannot be undone.
        self.locate(operation.position()).await.map_err(|error| match error {
            Error::Unavailable(cause) => {
                Error::Unavailable(format!("{cause}; nothing has changed"))
            }
            other => other,
        })?;
        self.0.session.submit(&operation).await?;
        if matches!(eviction, Eviction::Owner(_)) {
            let network = self.survey().await;
            let members = network.clusters().iter().flat_map(|cluster| cluster.view().members());
            self.peers().ask_all(members.collect(), PushEviction(signed)).await;
        }
        Ok(())
    }

    /// The public key of the owner of `bucket`.
    pub async fn owner_of(&self, bucket: &BucketName) -> Result<PublicKey, Error> {
        match self.0.session.ask(&self.owner(), Query::Claim(bucket.clone()), false).await? {
            (Answer::Bucket(signed), _)
                if self.signed_by(signed.signer(), &signed)?.name == *bucket =>
            {
                Ok(*signed.signer())
            }
            _ => Err(Error::Forged),
        }
    }
}
