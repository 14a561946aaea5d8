//! Putting a node or an owner out, by the admission key.

use datacube_overlay::{Identity, PublicKey, Signed};

use super::Client;
use crate::Error;
use crate::catalog::{Answer, Eviction, Operation, Query};
use crate::records::BucketName;
use crate::wire::Ban;

impl Client {
    /// Puts a node or an owner out of the network for good. It takes the network's `admission` key.
    pub async fn evict(&self, admission: &Identity, eviction: Eviction) -> Result<(), Error> {
        let signed = Signed::new(eviction, admission, self.network().id());
        self.0.session.submit(&Operation::Evict(signed.clone())).await?;
        if matches!(eviction, Eviction::Owner(_)) {
            let network = self.survey().await;
            let members = network.clusters().iter().flat_map(|cluster| cluster.view().members());
            self.peers().ask_all(members.collect(), Ban(signed)).await;
        }
        Ok(())
    }

    /// The key of the owner that has `bucket`.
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
