//! The home directory, which holds an owner's keys and settings, and perhaps a node. This module
//! sets one up, and runs its node on real sockets and a real disk.
//!
//! | File on disk | Holds |
//! | --- | --- |
//! | `owner.key` | The owner's secret, without which its objects cannot be read |
//! | `node.key` | The node's secret |
//! | `node.id` | The node's position. It becomes `node.left` when the node has left |
//! | `admission.key` | The secret that signs invitations, in the founder's directory |
//! | `network` | The genesis and the latest verified views. Set-up is done once this exists |
//! | `settings` | A cache of the network's settings and its nodes' labels |
//! | `invited` | The positions of the nodes that have been invited from here |
//! | `via` | The node that `status --via` last found |
//! | `datacube.toml` | The node's settings |
//! | `cloud.toml` | The owner's cloud bucket and its keys, if there is one |
//! | `store/` | The node's data |
//! | `store.id` | Which store the node last ran on |
//! | `node.lock`, `guests.lock` | Which process runs the node, and which processes use it |
//!
//! | Source file | Holds |
//! | --- | --- |
//! | `home` | [`HomeDir`], to which most of the other files add methods |
//! | `setup` | Founding a network, and joining one |
//! | `invite` | Inviting, and choosing where a new node goes |
//! | `running` | Starting the node, and serving until shutdown |
//! | `connection` | [`Connection`]: a client, which runs the node in-process if it must |
//! | `leave` | Taking the node out of its network |
//! | `config` | [`Config`], and the reading and writing of `datacube.toml` |
//! | `rate` | Reading and writing a bandwidth limit |
//! | `address` | Choosing the addresses to listen on and to advertise |
//! | `identity` | The node's id and secret key |
//! | `lock` | The two lock files |
//! | `store` | Opening the store, and noticing a disk that is not mounted |
//! | `doctor`, `finding` | The checks of `datacube doctor`, and their outcomes |
//! | `reachability`, `router` | Its checks that the node can be called, and its words for a router |
//! | `program` | The options, logging and signal handling that the programs share |

mod address;
mod config;
mod connection;
#[cfg(feature = "binary")]
mod doctor;
#[cfg(feature = "binary")]
mod finding;
mod home;
mod identity;
mod invite;
mod leave;
mod lock;
#[cfg(feature = "binary")]
pub mod program;
mod rate;
#[cfg(feature = "binary")]
mod reachability;
#[cfg(feature = "binary")]
mod router;
mod running;
mod setup;
mod store;

pub use self::config::{AdminPort, Config};
pub use self::connection::Connection;
pub use self::home::HomeDir;
pub use self::setup::Founding;
