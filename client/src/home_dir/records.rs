//! The `settings` file, which keeps the network's settings and its nodes' names.
//!
//! The nodes have all of this too, so the file is a cache. It lets a message name a node that does
//! not answer, and lets an invitation be made while no node runs. A network at level 1 has none.

use datacube_overlay::encoding;
use datacube_protocol::Error;
use datacube_protocol::records::AdminRecords;

use super::files;
use super::home::ClientHome;
use crate::rpc::AdminCache;

const FILE: &str = "settings";
const PREFIX: &str = "dcsettings";
const VERSION: u16 = 1;

impl ClientHome {
    /// The saved records, which have not been verified. A file that cannot be read counts as empty.
    #[doc(hidden)]
    pub fn records(&self) -> AdminRecords {
        let text = files::read_text(&self.path.join(FILE)).ok().flatten();
        text.and_then(|text| encoding::from_token(PREFIX, VERSION, &text).ok()).unwrap_or_default()
    }

    #[doc(hidden)]
    pub fn write_records(&self, records: &AdminRecords) -> Result<(), Error> {
        files::replace(&self.path.join(FILE), &encoding::to_token(PREFIX, VERSION, records))
    }

    /// Adds what `known` has to the saved records. A failure is only logged, since the file is a cache.
    #[doc(hidden)]
    pub fn save_records(&self, known: &AdminCache) {
        let saved = self.records();
        known.learn(&saved);
        let all = known.records();
        if all != saved
            && let Err(error) = self.write_records(&all)
        {
            tracing::debug!("the settings and names could not be saved: {error}");
        }
    }
}
