//! Creating a client from the keys in a home directory.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::Arc;

use datacube_overlay::quic::Quic;
use datacube_overlay::{Address, Contact, Identity, PublicKey};
use datacube_protocol::Error;
use datacube_protocol::views::Network;

use super::home::ClientHome;
use super::keys;
use crate::client::Client;
use crate::runtime::Environment;

/// A local address to bind a client's socket to, from which the client can reach `nodes`.
pub fn for_client<'a>(nodes: impl IntoIterator<Item = &'a Address>) -> SocketAddr {
    let found = nodes.into_iter().filter_map(|node| node.as_str().to_socket_addrs().ok());
    let found = Vec::from_iter(found.flatten().map(|address| address.ip()));
    let is_local = !found.is_empty() && found.iter().all(|ip| *ip == Ipv4Addr::LOCALHOST);
    let ip = if is_local { Ipv4Addr::LOCALHOST.into() } else { every_address() };
    SocketAddr::new(ip, 0)
}

/// What to bind to for every address of this machine, of both families if it has IPv6.
pub fn every_address() -> IpAddr {
    match UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)) {
        Ok(_) => Ipv6Addr::UNSPECIFIED.into(),
        Err(_) => Ipv4Addr::UNSPECIFIED.into(),
    }
}

pub fn client_transport<'a>(
    owner: &Identity,
    nodes: impl IntoIterator<Item = &'a Address>,
) -> Result<Quic, Error> {
    let address = for_client(nodes);
    Quic::client(owner, address)
        .map_err(|cause| Error::Setup(format!("cannot open a UDP socket on {address}: {cause}")))
}

impl ClientHome {
    /// Creates a client for the owner in this home directory. No node is contacted until the client
    /// is used.
    ///
    /// This does not start a node, so a network of one node needs `datacube serve` to be running.
    pub async fn connect(&self) -> Result<Client, Error> {
        let network = self.require_network()?;
        self.guard_secrets();
        self.client(network, None)
    }

    /// Creates a client. If `own` is given, the client calls that node at that address, instead of
    /// the address in the views.
    #[doc(hidden)]
    pub fn client(
        &self,
        network: Network,
        own: Option<(PublicKey, Address)>,
    ) -> Result<Client, Error> {
        let owner = self.require_key(keys::OWNER)?;
        let members = network.clusters().iter().flat_map(|cluster| cluster.view().members());
        let addresses = members.map(|member| match &own {
            Some((key, address)) if *key == member.contact.key => address,
            _ => &member.contact.address,
        });
        let via = self.via_unknown_to(&network);
        let transport =
            Arc::new(client_transport(&owner, addresses.chain(via.iter().map(|it| &it.address)))?);
        let client = Client::new(owner, network, transport, Environment::system());
        self.give_cloud_to(&client);
        client.peers().admin().learn(&self.records());
        if let Some(Contact { key, address }) = via {
            client.reach_at(&key, address);
        }
        if let Some((key, address)) = own {
            client.reach_at(&key, address);
        }
        Ok(client)
    }
}
