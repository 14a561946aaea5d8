//! Moving an object to another class.

use datacube_protocol::Error;

use super::object::Object;
use super::stored::Stored;
use crate::client::Client;
use crate::options::{PutOptions, SEGMENT_BYTES};

const PIPE_BYTES: usize = 1 << 20;

impl Client {
    /// Stores `object` again as `options` say, keeping its attributes and its time of writing. The
    /// result is a new version, which the object's old share tokens cannot open. In a bucket with
    /// versioning, the old version stays as it is, and the new one is dated now.
    ///
    /// Fails with [`Error::Replaced`], and changes nothing, if the object has been overwritten,
    /// amended or deleted since it was looked up.
    pub async fn convert(&self, object: &Object, options: &PutOptions) -> Result<Stored, Error> {
        let _permit =
            self.0.converting.take(object.size().min(SEGMENT_BYTES as u64) as usize).await;
        let (sink, source) = tokio::io::duplex(PIPE_BYTES);
        let options = &PutOptions { makes_bucket: false, ..options.clone() };
        let reading = self.read(object, .., sink);
        let staging = self.stage(object.name(), source, options);
        let mut staged = match tokio::join!(biased; reading, staging) {
            // Report the original failure. A failed write closes the pipe, which makes the read
            // fail with `Error::Stream`.
            (Err(Error::Stream(_)), Err(error)) | (Err(error), _) | (_, Err(error)) => {
                return Err(error);
            }
            (Ok(_), Ok(staged)) => staged,
        };
        staged.attributes_mut().clone_from(&object.entry().attributes);
        staged
            .commit_as_of(object.manifest.written_millis, Some(&|old| object.require_same(old)))
            .await
    }
}
