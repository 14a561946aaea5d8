//! The request for the time. Release 0.1 refuses it as malformed.

use datacube_overlay::Id;
use serde::{Deserialize, Serialize};

/// Asks a voter of the cluster that owns `position` for a signed reading of its clock.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReadClock {
    pub position: Id,
    pub subject: Id,
}
