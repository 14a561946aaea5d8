//! Storing an object, and what every kind of write has in common.

use std::pin::pin;

use data_encoding::HEXLOWER;
use datacube_client::{Error, Multipart, ObjectName, PutOptions, Reader, Refusal, Staged, Stored};
use futures_util::stream;
use s3s::S3ErrorCode as Code;
use s3s::dto::*;
use tokio_util::io::StreamReader;

use crate::call::{Call, name};
use crate::checksum::{Algorithm, Checksum, Digests, FULL_OBJECT, Hasher};
use crate::failure::{Failure, Result, fail};
use crate::payload::Payload;
use crate::{attributes, conditions, locks};

pub(super) enum Source {
    Request(Payload, Digests),
    Object(Box<Reader>),
}

pub(super) enum Destination<'a> {
    Object(&'a ObjectName, &'a PutOptions),
    Part(&'a Multipart, u32),
}

/// A write that has taken effect.
pub(super) struct Written {
    pub(super) e_tag: Option<ETag>,
    pub(super) checksum: Option<Checksum>,
    pub(super) stored: Stored,
}

pub(super) async fn put(call: &Call, input: PutObjectInput) -> Result<PutObjectOutput> {
    let (name, options, digests) =
        (name(&input.bucket, &input.key)?, attributes::options(call)?, Digests::of(call, true)?);
    locks::check_early(call, options.lock).await?;
    let (algorithm, source) = (digests.algorithm, Source::Request(call.take_payload()?, digests));
    let Written { e_tag, checksum, .. } =
        write(call, source, algorithm, Destination::Object(&name, &options)).await?;
    checksum.as_ref().inspect(|checksum| checksum.add_to(call));
    Ok(PutObjectOutput {
        e_tag,
        checksum_type: checksum.map(|_| ChecksumType::from_static(FULL_OBJECT)),
        ..Default::default()
    })
}

/// Stores all of `source` with its checksum, and commits it only if that is as the request said.
pub(super) async fn write(
    call: &Call,
    mut source: Source,
    algorithm: Option<Algorithm>,
    destination: Destination<'_>,
) -> Result<Written> {
    let mut hasher = algorithm.map(Hasher::new);
    let mut staged = {
        let pieces =
            stream::try_unfold((&mut source, &mut hasher), |(source, hasher)| async move {
                let piece = match source {
                    Source::Request(payload, _) => payload.next().await,
                    Source::Object(reader) => reader.next().await.map_err(Failure::from),
                };
                let Some(piece) = piece.map_err(std::io::Error::other)? else {
                    return std::io::Result::Ok(None);
                };
                hasher.iter_mut().for_each(|hasher| hasher.update(&piece));
                Ok(Some((piece, (source, hasher))))
            });
        let bytes = pin!(StreamReader::new(futures_util::StreamExt::fuse(pieces)));
        match destination {
            Destination::Object(name, options) => call.client.stage(name, bytes, options).await?,
            Destination::Part(upload, number) => {
                call.client.stage_part(upload, number, bytes).await?
            }
        }
    };
    let checksum = hasher.map(Hasher::finish);
    if let Source::Request(payload, digests) = source {
        digests.verify(&payload, staged.md5(), checksum.as_ref())?;
    }
    attributes::set_checksum(staged.attributes_mut(), checksum.as_ref());
    let e_tag = staged.md5().map(|md5| ETag::Strong(HEXLOWER.encode(&md5)));
    let stored = match (commit(call, staged).await, destination) {
        (Err(Error::Refused(Refusal::NoLease)), Destination::Object(..)) => {
            return Err(fail(
                Code::RequestTimeout,
                "the gateway was out of touch for too long, or a cluster was replaced; try again",
            ));
        }
        (stored, _) => stored?,
    };
    Ok(Written { e_tag, checksum, stored })
}

pub(super) async fn commit(call: &Call, staged: Staged) -> std::result::Result<Stored, Error> {
    let stored = match conditions::of_write(call) {
        Some(condition) => staged.commit_if(condition).await?,
        None => staged.commit().await?,
    };
    acknowledge(call, &stored);
    Ok(stored)
}

/// S3 has no way to say that a write is degraded, so that is reported in a header and in the log.
pub(super) fn acknowledge(call: &Call, stored: &Stored) {
    attributes::confirm_encryption(call);
    call.reply_with_version(stored.version_id.clone());
    if !stored.shortfalls.is_empty() {
        let words = Vec::from_iter(stored.shortfalls.iter().map(ToString::to_string)).join("; ");
        tracing::warn!("an object is stored, but less safely than its class: {words}");
        call.reply_with("x-datacube-shortfall", words);
    }
}
