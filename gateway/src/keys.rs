//! What S3 clients sign with.

use std::fmt;

use data_encoding::{BASE32_NOPAD, HEXLOWER};
use datacube_client::Environment;

use crate::Error;

/// An access key and its secret. Whoever has those of a [`Gateway`](crate::Gateway) can read and delete all the owner's objects.
#[derive(Clone, PartialEq, Eq)]
pub struct Keys {
    access_key: String,
    secret_key: String,
}

impl Keys {
    /// These keys, if a client could sign with them.
    pub fn new(access_key: &str, secret_key: &str) -> Result<Self, Error> {
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"/,".contains(&byte);
        if access_key.is_empty() || !access_key.bytes().all(is_plain) {
            return Err(Error::Keys("an access key is one word of ASCII, with no '/' or ','"));
        }
        if secret_key.is_empty() {
            return Err(Error::Keys("the secret key is empty"));
        }
        Ok(Self { access_key: access_key.into(), secret_key: secret_key.into() })
    }

    /// Random ones.
    pub fn generate() -> Self {
        let environment = Environment::system();
        Self {
            access_key: format!("DCUB{}", BASE32_NOPAD.encode(&environment.random::<10>())),
            secret_key: HEXLOWER.encode(&environment.random::<20>()),
        }
    }

    /// The one that requests carry.
    pub fn access_key(&self) -> &str {
        &self.access_key
    }

    /// The one that they are signed with.
    pub fn secret_key(&self) -> &str {
        &self.secret_key
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("access_key", &self.access_key).finish_non_exhaustive()
    }
}
