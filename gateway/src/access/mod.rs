//! Who may do what.
//!
//! | Module | Has |
//! | --- | --- |
//! | `action` | The things that a caller can be allowed to do |
//! | `decision` | The one function that allows or denies, which does no I/O |
//! | `gate` | What gathers a request's facts for it, before any operation runs |
//! | `keys`, `links` | Access keys and links, as they are stored |
//! | `acl`, `public` | What lets in a caller who has neither |

pub(crate) mod acl;
mod action;
mod decision;
pub(crate) mod gate;
mod keys;
mod links;
mod public;

use std::time::{SystemTime, UNIX_EPOCH};

use datacube_client::shared_settings::SharedSettings;
use datacube_client::{Client, Environment};

pub(crate) use self::action::{Action, Actions};
pub(crate) use self::decision::{Caller, Question};
pub use self::keys::{AccessKey, KeyOptions, Rights, Scope};
pub use self::links::Link;
pub(crate) use self::links::{LINK_PATH, without_link_secrets};
pub use self::public::Exposure;

/// Manages an owner's access keys and links, and says what is public. All of that is stored in the network,
/// encrypted, and each of the owner's gateways follows a change within ten seconds.
#[derive(Clone)]
pub struct Access {
    client: Client,
}

impl Access {
    /// For the owner of `client`.
    pub fn new(client: Client) -> Self {
        Self { client }
    }

    fn settings(&self) -> SharedSettings<'_> {
        SharedSettings(&self.client)
    }
}

pub(crate) fn now() -> SystemTime {
    UNIX_EPOCH + Environment::system().wall_clock()
}

pub(crate) fn seconds_of(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
