//! Where a request comes from, which a reverse proxy that is trusted can say in its headers.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderValue, header};
use ipnet::IpNet;

/// The other end of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    pub(crate) address: IpAddr,
    /// Whether it speaks TLS.
    pub is_https: bool,
    /// Unknown behind a proxy.
    pub(crate) tls_version: Option<&'static str>,
    /// Whether no one else can have seen the request: it came over TLS, or from this machine.
    pub is_private: bool,
}

impl Peer {
    pub(super) fn new(address: IpAddr, tls_version: Option<&'static str>) -> Self {
        let (address, is_https) = (address.to_canonical(), tls_version.is_some());
        Self { address, is_https, tls_version, is_private: is_https || address.is_loopback() }
    }
}

#[derive(Default)]
pub(crate) struct Proxies(pub(super) Vec<IpNet>);

impl Proxies {
    /// The client behind `connection`. If a trusted proxy gives the host that the client asked for, that replaces `Host`.
    pub(crate) fn resolve(&self, connection: Peer, headers: &mut HeaderMap) -> Peer {
        let is_trusted = |address: &IpAddr| self.0.iter().any(|range| range.contains(address));
        // Each proxy adds to the end, and only what it adds can be believed.
        let last = |name| list(headers, name).pop();
        let scheme = last("x-forwarded-proto").map(|it| it.eq_ignore_ascii_case("https"));
        if !is_trusted(&connection.address) {
            return Peer {
                is_private: connection.is_private && scheme != Some(false),
                ..connection
            };
        }
        let mut address = connection.address;
        let mut earlier = list(headers, "x-forwarded-for");
        while is_trusted(&address)
            && let Some(text) = earlier.pop()
        {
            let parsed = text.parse::<IpAddr>().or(text.parse::<SocketAddr>().map(|it| it.ip()));
            // An address that cannot be read must not pass for the proxy's own.
            address = parsed.map_or(IpAddr::from([0; 4]), |it| it.to_canonical());
        }
        if let Some(host) = last("x-forwarded-host").and_then(|it| HeaderValue::try_from(it).ok()) {
            headers.insert(header::HOST, host);
        }
        let is_https = scheme.unwrap_or(connection.is_https);
        let tls_version = connection.tls_version.filter(|_| scheme.is_none());
        Peer { address, is_https, tls_version, is_private: is_https || address.is_loopback() }
    }
}

fn list(headers: &HeaderMap, name: &str) -> Vec<String> {
    let values = headers.get_all(name).iter().map(|it| String::from_utf8_lossy(it.as_bytes()));
    values.flat_map(|it| Vec::from_iter(it.split(',').map(|item| item.trim().to_owned()))).collect()
}

/// One address, or a range like `10.0.0.0/8`.
pub(crate) fn address_range(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| Some(text.parse::<IpAddr>().ok()?.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_trusted_proxy_added_is_believed() {
        let proxies = Proxies(vec![address_range("10.0.0.0/8").unwrap()]);
        for (from, forwarded_for, scheme, address, is_https, is_private) in [
            ("10.0.0.1", "192.0.2.9, 192.0.2.1, 10.0.0.2", "https", "192.0.2.1", true, true),
            ("10.0.0.1", "127.0.0.1, 192.0.2.1:99", "https, http", "192.0.2.1", false, false),
            ("10.0.0.1", "unknown", "http", "0.0.0.0", false, false),
            ("192.0.2.1", "10.0.0.1", "https", "192.0.2.1", false, false),
            ("::ffff:127.0.0.1", "192.0.2.1", "https", "127.0.0.1", false, true),
            ("127.0.0.1", "192.0.2.1", "http", "127.0.0.1", false, false),
        ] {
            let pairs = [
                ("x-forwarded-for", forwarded_for),
                ("x-forwarded-proto", scheme),
                ("x-forwarded-host", "outer"),
            ];
            let mut headers = HeaderMap::from_iter(
                pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())),
            );
            let peer = proxies.resolve(Peer::new(from.parse().unwrap(), None), &mut headers);
            assert_eq!(
                peer,
                Peer { address: address.parse().unwrap(), is_https, tls_version: None, is_private }
            );
            assert_eq!(headers.contains_key("host"), from == "10.0.0.1");
        }
    }
}
