//! The `via` file, which keeps the node that `status --via` last found.
//!
//! If every node has moved, no cluster can agree on the new addresses until its members have found
//! each other. The home directory's node and its clients start from this one.

use datacube_overlay::{Address, Contact, encoding};
use datacube_protocol::Error;
use datacube_protocol::views::Network;
use serde::{Deserialize, Serialize};

use super::files;
use super::home::ClientHome;

const FILE: &str = "via";
const PREFIX: &str = "dcvia";
const VERSION: u16 = 1;

#[derive(Serialize, Deserialize)]
struct Via {
    found: Contact,
    /// The address that the views had for that node at the time.
    listed: Option<Address>,
}

impl ClientHome {
    /// The node that was last found. A file that cannot be read counts as absent.
    #[doc(hidden)]
    pub fn via(&self) -> Option<Contact> {
        self.read_via().map(|via| via.found)
    }

    /// Like [`via`](Self::via), unless `network` has had news of that node's address since.
    #[doc(hidden)]
    pub fn via_unknown_to(&self, network: &Network) -> Option<Contact> {
        self.read_via().filter(|via| via.listed == listed(network, &via.found)).map(|via| via.found)
    }

    #[doc(hidden)]
    pub fn write_via(&self, found: Contact, network: &Network) -> Result<(), Error> {
        let via = Via { listed: listed(network, &found), found };
        files::replace(&self.path.join(FILE), &encoding::to_token(PREFIX, VERSION, &via))
    }

    fn read_via(&self) -> Option<Via> {
        encoding::from_token(PREFIX, VERSION, &files::read_text(&self.path.join(FILE)).ok()??).ok()
    }
}

fn listed(network: &Network, node: &Contact) -> Option<Address> {
    network.member_with(&node.key).map(|member| member.contact.address.clone())
}
