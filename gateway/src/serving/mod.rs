//! All that is about running a server, and not about S3.

mod connections;
mod server;

pub use self::server::Gateway;
