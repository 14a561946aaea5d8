//! Saying what is public.

use datacube_gateway::{Access, Exposure};
use datacube_node::{BucketName, Error, Refusal};
use serde_json::Value;

use crate::output;

/// `None` if it cannot be read. That stops no listing, which itself reports a bucket that cannot be looked up.
pub(super) async fn exposure(access: &Access, bucket: &BucketName) -> Option<Exposure> {
    match access.exposure(bucket).await {
        Err(Error::Refused(Refusal::NoSuchBucket | Refusal::NotOwner)) => None,
        outcome => outcome
            .inspect_err(|error| {
                output::warn(format!("cannot tell what is public in {bucket}: {error}"))
            })
            .ok(),
    }
}

/// Adds the bucket's `exposure` to `document`, and returns it in words.
pub(super) fn describe(exposure: Option<&Exposure>, document: &mut Value) -> String {
    let phrases = exposure.map(Exposure::in_words);
    document["public"] = phrases.as_ref().map(|it| !it.is_empty()).into();
    document["anyone_can"] = phrases.clone().into();
    match phrases.as_deref() {
        None => "unknown".into(),
        Some([]) => "no".into(),
        Some(phrases) => format!("anyone can {}", phrases.join(", and ")),
    }
}
