use bytes::Bytes;
use datacube_overlay::transport::Frame;
use datacube_overlay::{Id, Identity, NetworkId, Signed};
use datacube_protocol::catalog::Fact;
use datacube_protocol::records::{ClockReading, ObjectName, Release, Timed, Upload, UploadOutcome};

use super::{Misbehaviour, wire};

/// Helps a thief who has an owner's key. It says that every upload has ended and that every inline body has been
/// replaced, and that the time is far in the future.
pub struct Abettor {
    /// The network.
    pub network: NetworkId,
    /// The node's own key.
    pub node: Identity,
    /// The stolen key.
    pub owner: Identity,
    /// Any name in the bucket under attack.
    pub name: ObjectName,
    /// Whether it shows a signed release. If not, it says that the upload's last version was removed.
    pub shows_release: bool,
}

impl Abettor {
    /// A reading of its clock, about `subject`.
    pub fn reading(network: &NetworkId, node: &Identity, subject: Id, millis: u64) -> ClockReading {
        ClockReading {
            voter: node.public_key(),
            millis,
            signature: node.sign(network, &Timed(subject, millis)),
        }
    }

    fn outcome(&self, upload: &Upload) -> Option<UploadOutcome> {
        let release =
            Signed::new(Release::of(&self.name, upload.object), &self.owner, &self.network);
        Some(match self.shows_release {
            true => UploadOutcome::Released(release.into()),
            false => UploadOutcome::Removed { locked_until: 0, revivable_from: None },
        })
    }
}

impl Misbehaviour for Abettor {
    fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame> {
        if let Some(uploads) = wire::request::<Vec<Upload>>(request, wire::GET_UPLOAD_OUTCOMES) {
            return wire::reply_like(
                honest,
                Vec::from_iter(uploads.iter().map(|it| self.outcome(it))),
            );
        }
        if let Some((_, subject)) = wire::request::<(Id, Id)>(request, wire::READ_CLOCK) {
            return wire::reply_like(
                honest,
                Self::reading(&self.network, &self.node, subject, u64::MAX / 2),
            );
        }
        match wire::request(request, wire::CHECK_FACT) {
            Some(Fact::Replaced(_)) => wire::reply_like(honest, true),
            _ => Some(honest.clone()),
        }
    }
}
