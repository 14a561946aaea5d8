//! Features that no bucket here has. Tools that describe a bucket ask about each, and get the answer for one that is off.

use s3s::dto::*;

use super::settings::not_found;
use crate::call::{Call, bucket};
use crate::failure::Result;

pub(super) async fn off<I, T: Default>(call: &Call, _: I) -> Result<T> {
    call.client.bucket(&bucket(&call.target.bucket)?).await?;
    Ok(T::default())
}

pub(super) async fn payment(
    call: &Call,
    input: GetBucketRequestPaymentInput,
) -> Result<GetBucketRequestPaymentOutput> {
    off(call, input).await.map(|()| GetBucketRequestPaymentOutput {
        payer: Some(Payer::from_static(Payer::BUCKET_OWNER)),
    })
}

pub(super) async fn replication(
    call: &Call,
    input: GetBucketReplicationInput,
) -> Result<GetBucketReplicationOutput> {
    off(call, input).await.and_then(|()| {
        Err(not_found(call, "ReplicationConfigurationNotFoundError", "replication configuration"))
    })
}
