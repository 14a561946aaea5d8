//! All that is about running a server, and not about S3.

mod connections;
mod guests;
mod listener;
mod log;
mod metrics;
mod proxy;
mod record;
mod server;
mod tls;

pub(crate) use self::guests::{GuestLimit, Seat};
pub use self::listener::{Handler, listen};
pub use self::proxy::Peer;
pub(crate) use self::proxy::{Proxies, address_range};
pub(crate) use self::record::{Answer, Record, Records};
pub use self::server::{Gateway, Server};
pub use self::tls::Tls;
