//! The names that the bucket of an owner's shared settings can have.

use data_encoding::HEXLOWER;
use datacube_overlay::Identity;
use datacube_protocol::records::BucketName;

/// It sorts after other names, so the end of the owner's list of buckets is quick to fetch.
pub(crate) const BUCKET_PREFIX: &str = "zz-datacube-settings-";
/// A node sees the bucket's name just before it is claimed, and could claim it first. The next name is then used.
const BUCKET_NAMES: u8 = 8;

pub(crate) fn is_settings_bucket(owner: &Identity, name: &str) -> bool {
    name.starts_with(BUCKET_PREFIX) && bucket_names(owner).any(|own| own.as_str() == name)
}

pub(crate) fn bucket_names(owner: &Identity) -> impl Iterator<Item = BucketName> {
    (0..BUCKET_NAMES).filter_map(|number| {
        let suffix = HEXLOWER.encode(&digest(owner, &format!("bucket {number}"))[..12]);
        format!("{BUCKET_PREFIX}{suffix}").parse().ok()
    })
}

pub(crate) fn digest(owner: &Identity, text: &str) -> [u8; 32] {
    let secret = blake3::derive_key("datacube settings key 1", &owner.secret()[..]);
    blake3::keyed_hash(&secret, text.as_bytes()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_names_of_the_bucket_are_pinned_and_each_owners_own() {
        let names = Vec::from_iter(bucket_names(&Identity::from_secret([1; 32])));
        assert_eq!(
            (names.len(), names[0].as_str()),
            (8, "zz-datacube-settings-094d53a70004f68926058306")
        );
        assert!(!is_settings_bucket(&Identity::from_secret([2; 32]), names[0].as_str()));
    }
}
