//! A directory that holds an owner's keys and settings, and perhaps a node.
//!
//! | File | Holds |
//! | --- | --- |
//! | `owner.key` | The owner's secret, without which its objects cannot be read |
//! | `node.key` | The node's secret |
//! | `node.id` | The node's position. It becomes `node.left` when the node has left |
//! | `admission.key` | The secret that signs invitations, where the network was founded |
//! | `network` | The genesis and the latest verified views. Written last, it marks the set-up done |
//! | `datacube.toml` | The node's settings |
//! | `cloud.toml` | The owner's cloud bucket and its keys, if there is one |
//! | `store/` | The node's data |
//! | `store.id` | Which store the node last ran on |
//! | `node.lock`, `guests.lock` | Who is running the node, and who is using it |

mod address;
mod config;
mod connection;
#[cfg(feature = "binary")]
mod doctor;
mod home;
mod identity;
mod leave;
mod lock;
#[cfg(feature = "binary")]
pub mod program;
mod running;
mod setup;
mod store;

pub use self::config::{AdminPort, Config};
pub use self::connection::Connection;
pub use self::home::HomeDir;
