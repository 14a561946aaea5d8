//! Tags, which are the attributes that lifecycle rules can match. Nodes see only their hashes.

use datacube_overlay::{Identity, encoding};
use datacube_protocol::Error;
use datacube_protocol::records::{BucketName, MAX_TAGS, TagHash};

use super::description::Attributes;

/// An attribute whose name starts with this is a tag, and the rest of its name is the tag's key. S3 clients see
/// it as one, and [lifecycle rules](crate::LifecycleRule) can match it.
pub const TAG_PREFIX: &str = "s3-tag:";

/// The attribute in which the gateway keeps an object's access control list.
#[doc(hidden)]
pub const ACL_ATTRIBUTE: &str = "s3-acl";

/// Whether this attribute of a version can change without making a new version.
pub(crate) fn is_amendable(name: &str) -> bool {
    is_tag(name) || name == ACL_ATTRIBUTE
}

pub(crate) fn is_tag(name: &str) -> bool {
    name.starts_with(TAG_PREFIX)
}

/// The hashes of those `attributes` that are tags.
pub(crate) fn hash_tags(
    owner: &Identity,
    bucket: &BucketName,
    attributes: &Attributes,
) -> Result<Vec<TagHash>, Error> {
    let tags =
        attributes.iter().filter_map(|(name, value)| Some((name.strip_prefix(TAG_PREFIX)?, value)));
    let hashes = Vec::from_iter(tags.map(|(key, value)| hash_tag(owner, bucket, key, value)));
    if hashes.len() > MAX_TAGS {
        return Err(too_many_tags());
    }
    Ok(hashes)
}

pub(crate) fn too_many_tags() -> Error {
    Error::Invalid(format!("a version has at most {MAX_TAGS} tags"))
}

pub(crate) fn hash_tag(owner: &Identity, bucket: &BucketName, key: &str, value: &str) -> TagHash {
    let secret = blake3::derive_key("datacube tag key 1", &owner.secret()[..]);
    let hash = blake3::keyed_hash(&secret, &encoding::encode(&(bucket, key, value)));
    TagHash(std::array::from_fn(|at| hash.as_bytes()[at]))
}
