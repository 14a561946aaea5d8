//! An object's tags. Changing them moves none of its data.

use datacube_client::{Error, ObjectName};
use s3s::dto::*;

use super::read::ATTEMPTS;
use crate::attributes::{self, Tags};
use crate::call::{Call, name};
use crate::failure::Result;

pub(super) async fn get(
    call: &Call,
    input: GetObjectTaggingInput,
) -> Result<GetObjectTaggingOutput> {
    let object = call.open(&name(&input.bucket, &input.key)?, input.version_id.as_deref()).await?;
    let tags = attributes::tags(&object.entry().attributes).into_iter();
    Ok(GetObjectTaggingOutput {
        tag_set: tags.map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect(),
        version_id: None,
    })
}

pub(super) async fn put(
    call: &Call,
    input: PutObjectTaggingInput,
) -> Result<PutObjectTaggingOutput> {
    let pairs = input
        .tagging
        .tag_set
        .into_iter()
        .map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default()));
    let tags = attributes::checked_tags(pairs.collect())?;
    replace(call, name(&input.bucket, &input.key)?, input.version_id, tags)
        .await
        .map(|()| Default::default())
}

pub(super) async fn delete(
    call: &Call,
    input: DeleteObjectTaggingInput,
) -> Result<DeleteObjectTaggingOutput> {
    replace(call, name(&input.bucket, &input.key)?, input.version_id, Tags::new())
        .await
        .map(|()| Default::default())
}

async fn replace(call: &Call, name: ObjectName, version: Option<String>, tags: Tags) -> Result<()> {
    for _ in 0..ATTEMPTS {
        let object = call.open(&name, version.as_deref()).await?;
        let mut attributes = object.entry().attributes.clone();
        attributes::set_tags(&mut attributes, tags.clone());
        match call.client.amend(&object, attributes, false).await {
            Err(Error::Replaced) => {}
            outcome => return Ok(outcome.map(drop)?),
        }
    }
    Err(Error::Replaced.into())
}
