//! The id and the secret key of a home directory's node.

use datacube_client::home_dir::{files, keys};
use datacube_overlay::{Id, Identity, Labels, encoding};
use datacube_protocol::Error;

use super::home::HomeDir;

pub(super) const NODE_ID: &str = "node.id";
pub(super) const FORMER_NODE_ID: &str = "node.left";
const ID_PREFIX: &str = "dcnode";
const VERSION: u16 = 1;

impl HomeDir {
    /// The id of this home directory's node, if it has one.
    pub fn node_id(&self) -> Result<Option<Id>, Error> {
        self.read_id(NODE_ID)
    }

    /// The id of the node that this home directory used to have, if that node has left and no other
    /// has replaced it.
    pub fn former_node_id(&self) -> Result<Option<Id>, Error> {
        if self.node_id()?.is_some() { Ok(None) } else { self.read_id(FORMER_NODE_ID) }
    }

    /// What to call a node in a message: its name, if this home directory knows that, or else the start
    /// of its id.
    #[doc(hidden)]
    pub fn called(&self, node: &Id) -> String {
        self.labels(node).name.map_or_else(|| format!("{node:.8}"), |name| name.to_string())
    }

    /// A node's name and site, as far as this home directory knows them.
    #[doc(hidden)]
    pub fn labels(&self, node: &Id) -> Labels {
        let records = self.owner_home.records();
        let mut labels = records.labels.iter().map(|label| label.unverified());
        labels
            .find(|label| label.node == *node)
            .map(|label| label.labels.clone())
            .unwrap_or_default()
    }

    fn read_id(&self, file: &str) -> Result<Option<Id>, Error> {
        let path = self.path().join(file);
        let id =
            files::read_text(&path)?.map(|text| encoding::from_token(ID_PREFIX, VERSION, &text));
        id.transpose().map_err(|cause| {
            Error::Setup(format!(
                "{} cannot be read: {cause}; restore it from a backup",
                path.display()
            ))
        })
    }

    /// The id and identity of this home directory's node, if it has one that has been admitted.
    pub(super) fn node(&self) -> Result<Option<(Id, Identity)>, Error> {
        self.node_id()?.map(|id| Ok((id, self.owner_home.require_key(keys::NODE)?))).transpose()
    }

    pub(super) fn write_node_id(&self, id: &Id) -> Result<(), Error> {
        files::replace(&self.path().join(NODE_ID), &encoding::to_token(ID_PREFIX, VERSION, id))
    }
}
