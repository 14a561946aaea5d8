//! What all of a gateway's requests share.

use std::sync::Arc;

use datacube_client::Client;
use s3s::S3ErrorCode as Code;

use crate::Keys;
use crate::access::Caller;
use crate::failure::{Result, fail};
use crate::operations::Router;
use crate::settings::Settings;
use crate::signature::Signature;

pub(crate) struct Backend {
    pub(crate) client: Client,
    pub(crate) settings: Settings,
    pub(crate) router: Router,
    /// The gateway's own.
    keys: Keys,
}

impl Backend {
    pub(crate) fn new(client: Client, keys: Keys) -> Arc<Self> {
        Arc::new(Self {
            settings: Settings::new(client.clone()),
            client,
            router: Router::new(),
            keys,
        })
    }

    /// Finds out who made `signature`, and with which keys.
    pub(crate) async fn authenticate(&self, signature: &Signature) -> Result<(Caller, Keys)> {
        let id = &signature.access_key;
        if id == self.keys.access_key() {
            return signature.check(&self.keys).map(|()| (Caller::Owner, self.keys.clone()));
        }
        let invalid = |message| fail(Code::InvalidAccessKeyId, message).with("AWSAccessKeyId", id);
        let key = self
            .settings
            .key(id)
            .await?
            .ok_or_else(|| invalid("there is no such access key, or it has been revoked"))?;
        signature.check(&key.keys)?;
        if key.has_expired() {
            return Err(invalid("the access key has expired"));
        }
        Ok((Caller::Key(key.clone()), key.keys.clone()))
    }
}
