//! An owner's keys, cloud settings and last verified views, kept in a directory.

mod cloud;
mod connect;
pub mod files;
mod home;
pub mod keys;
mod records;
mod via;

pub use self::cloud::CloudConfig;
pub use self::connect::{client_transport, every_address, for_client};
pub use self::files::{cannot_write, line_of, text_of, text_within};
pub use self::home::ClientHome;
