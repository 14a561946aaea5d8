//! An object's tags. Changing them moves none of its data.

use datacube_client::{Attributes, Error, ObjectName};
use s3s::dto::*;

use super::read::ATTEMPTS;
use crate::attributes::{self, MAX_TAGS, Tags};
use crate::call::{Call, name};
use crate::failure::Result;

pub(super) async fn get(
    call: &Call,
    input: GetObjectTaggingInput,
) -> Result<GetObjectTaggingOutput> {
    let object = call.open(&name(&input.bucket, &input.key)?, input.version_id.as_deref()).await?;
    Ok(GetObjectTaggingOutput {
        tag_set: attributes::tag_set(attributes::tags(&object.entry().attributes)),
        version_id: None,
    })
}

pub(super) async fn put(
    call: &Call,
    input: PutObjectTaggingInput,
) -> Result<PutObjectTaggingOutput> {
    let tags = attributes::checked_tags(attributes::pairs_of(input.tagging.tag_set), MAX_TAGS)?;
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
    amend(call, name, version, |it| attributes::set_tags(it, tags.clone())).await
}

/// Changes the tags or the ACL of one version.
pub(super) async fn amend(
    call: &Call,
    name: ObjectName,
    version: Option<String>,
    change: impl Fn(&mut Attributes),
) -> Result<()> {
    for _ in 0..ATTEMPTS {
        let object = call.open(&name, version.as_deref()).await?;
        let mut attributes = object.entry().attributes.clone();
        change(&mut attributes);
        if attributes == object.entry().attributes {
            return Ok(());
        }
        match call.client.amend(&object, attributes, false).await {
            Err(Error::Replaced) => {}
            outcome => return Ok(outcome.map(drop)?),
        }
    }
    Err(Error::Replaced.into())
}
