//! Requests and replies between keys that have proved who they are.

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr};
use std::str::FromStr;

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::PublicKey;
use crate::traversal::Traversal;

/// The longest head of a frame.
pub const MAX_HEAD_BYTES: usize = 2 << 20;
/// The longest body of a frame.
pub const MAX_BODY_BYTES: usize = 8 << 20;
/// The most of a request's body that a transport takes in before the server asks for it.
#[doc(hidden)]
pub const MAX_UNREAD_BYTES: usize = 1 << 20;

const MAX_HOST_BYTES: usize = 253;

/// A host name or IP address, and a port.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Address(String);

impl Address {
    /// As `host:port`.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.0.rsplit_once(':').and_then(|(_, port)| port.parse().ok()).unwrap_or(0)
    }
}

impl FromStr for Address {
    type Err = crate::Error;

    fn from_str(text: &str) -> Result<Self, crate::Error> {
        let (host, port) = text.rsplit_once(':').ok_or(crate::Error::Address)?;
        let is_host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(bracketed) => bracketed.parse::<Ipv6Addr>().is_ok(),
            None => {
                (1..=MAX_HOST_BYTES).contains(&host.len())
                    && host
                        .bytes()
                        .all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
            }
        };
        match port.parse::<u16>() {
            Ok(port) if is_host => Ok(Self(format!("{host}:{port}"))),
            _ => Err(crate::Error::Address),
        }
    }
}

impl TryFrom<String> for Address {
    type Error = crate::Error;

    fn try_from(text: String) -> Result<Self, crate::Error> {
        text.parse()
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        // Without any IPv6 scope, which means nothing on another machine.
        Self(SocketAddr::new(address.ip(), address.port()).to_string())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Where to find a node, and the key that it must prove to have.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Contact {
    /// Who.
    pub key: PublicKey,
    /// Where.
    pub address: Address,
}

/// A request or a reply.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Frame {
    /// What it is about. At most [`MAX_HEAD_BYTES`].
    pub head: Bytes,
    /// Bulk data, if any. At most [`MAX_BODY_BYTES`].
    pub body: Bytes,
}

/// Why a call got no reply. The peer may have acted on the request all the same.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The peer is down or cut off, or dropped the request.
    #[error("no answer ({0})")]
    Unreachable(String),
    /// Someone with another key is at that address.
    #[error("another node is at that address, perhaps of another network")]
    WrongPeer,
    /// A frame is over the limits.
    #[error("a frame is over the size limit")]
    TooLarge,
    /// The peer's release has no version of the protocol in common with this one.
    #[error("it does not speak protocol datacube/1, so one of the two needs a newer release")]
    Version,
}

/// One end of a network.
#[async_trait]
pub trait Transport: Send + Sync {
    /// Sends a request and waits for its reply. A request may be delivered more than once.
    ///
    /// A peer that is up can take as long as it likes, so callers set their own deadline.
    async fn call(&self, to: &Contact, request: Frame) -> Result<Frame, Error>;

    /// Whether a caller that `to` has never dealt with would get through to it. A firewall may let in
    /// only those whom its machine has called.
    async fn reaches_afresh(&self, to: &Contact) -> bool {
        self.call(to, Frame::default()).await.is_ok()
    }

    /// Whether replies are arriving as fast as this end's own limits allow. A slow call then says nothing
    /// about the peer.
    fn is_saturated(&self) -> bool {
        false
    }

    /// The means to reach nodes behind routers, if this transport has them.
    #[doc(hidden)]
    fn traversal(&self) -> Option<&dyn Traversal> {
        None
    }

    /// The next request from anyone, or `None` once closed.
    async fn accept(&self) -> Option<Box<dyn Exchange>>;

    /// Ends every connection.
    async fn close(&self);
}

/// A request that awaits its reply.
///
/// The body is read only when asked for, so a server can turn a stranger away, or wait until it
/// has the memory, before taking it.
#[async_trait]
pub trait Exchange: Send {
    /// The key that the caller has proved to have.
    fn peer(&self) -> PublicKey;

    /// Says that the server knows this caller. Until then, a transport may give it less room, and
    /// cut it off first in a flood.
    fn recognise(&self) {}

    /// The address that the caller proved to have when it connected. `None` if it has moved since, or is
    /// calling through a relay.
    #[doc(hidden)]
    fn source(&self) -> Option<SocketAddr> {
        None
    }

    /// The request's head.
    fn head(&self) -> &Bytes;

    /// The length of its body.
    fn body_bytes(&self) -> usize;

    /// Reads the body. Call it at most once.
    async fn body(&mut self) -> Result<Bytes, Error>;

    /// Says that the body of the reply is for a repair, which a transport may limit separately.
    fn mark_as_repair(&mut self) {}

    /// Sends the reply, and returns when it no longer takes much memory, or cannot be delivered.
    async fn reply(self: Box<Self>, reply: Frame);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_a_host_and_a_port_and_nothing_else() {
        for good in ["127.0.0.1:7440", "[::1]:1", "node-1.example:65535"] {
            assert_eq!(good.parse::<Address>().unwrap().as_str(), good);
        }
        for bad in ["", "host", ":1", "host:", "host:65536", "::1:1", "a b:1", "\u{1b}[2J:1"] {
            assert!(bad.parse::<Address>().is_err(), "{bad:?}");
            assert!(crate::encoding::decode::<Address>(&crate::encoding::encode(&bad)).is_err());
        }
    }
}
