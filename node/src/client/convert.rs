//! Moving an object to another class.

use super::{Client, Object, PutOptions, Stored};
use crate::Error;

const PIPE_BYTES: usize = 1 << 20;

impl Client {
    /// Stores `object` again as `options` say, keeping the time at which it was written. That makes
    /// a new version, which its old share tokens do not open.
    ///
    /// It fails with [`Error::Replaced`], and changes nothing, if the name has moved on meanwhile.
    pub async fn convert(&self, object: &Object, options: &PutOptions) -> Result<Stored, Error> {
        let (sink, source) = tokio::io::duplex(PIPE_BYTES);
        let (read, written) = tokio::join!(
            biased;
            self.read(object, .., sink),
            self.write(object.name(), source, options, Some(&object.manifest)),
        );
        match (read, written) {
            // Each fails when the other does, and this is the one that failed first.
            (Err(error), Err(_)) if !matches!(error, Error::Stream(_)) => Err(error),
            (_, written) => written,
        }
    }
}
