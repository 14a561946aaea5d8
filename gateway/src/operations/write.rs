//! Storing an object, and what every kind of write has in common.

use std::pin::pin;

use data_encoding::HEXLOWER;
use datacube_client::{
    Entry, Error, Found, Multipart, ObjectName, PutOptions, Reader, Refusal, Staged, Stored,
    Versioning, Which,
};
use futures_util::stream;
use s3s::S3ErrorCode as Code;
use s3s::dto::*;
use tokio_util::io::StreamReader;

use crate::access::gate;
use crate::call::{Call, name};
use crate::checksum::{Algorithm, Checksum, Digests, FULL_OBJECT, Hasher};
use crate::failure::{Failure, Result, fail};
use crate::payload::Payload;
use crate::{attributes, conditions, encryption, expiry};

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
    let (name, digests) = (name(&input.bucket, &input.key)?, Digests::of(call, true)?);
    let options = attributes::options(call).await?;
    check_append(call, &name).await?;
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
    // A checksum is not under the customer's key, and says something of the data, so none is added unasked.
    let (algorithm, needs_default, has_customer_key) = match destination {
        Destination::Object(_, options) => {
            let has_key = options.customer_key.is_some();
            (algorithm.or((!has_key).then_some(Algorithm::DEFAULT)), false, has_key)
        }
        Destination::Part(upload, _) => {
            let has_key = upload.has_customer_key();
            (algorithm, !has_key && attributes::checksum(upload.attributes()).is_none(), has_key)
        }
    };
    encryption::announce(call, has_customer_key);
    let mut hashers =
        [algorithm, needs_default.then_some(Algorithm::DEFAULT)].map(|it| it.map(Hasher::new));
    let mut staged = {
        let pieces =
            stream::try_unfold((&mut source, &mut hashers), |(source, hashers)| async move {
                let piece = match source {
                    Source::Request(payload, _) => payload.next().await,
                    Source::Object(reader) => reader.next().await.map_err(Failure::from),
                };
                let Some(piece) = piece.map_err(std::io::Error::other)? else {
                    return std::io::Result::Ok(None);
                };
                hashers.iter_mut().flatten().for_each(|hasher| hasher.update(&piece));
                Ok(Some((piece, (source, hashers))))
            });
        let bytes = pin!(StreamReader::new(futures_util::StreamExt::fuse(pieces)));
        match destination {
            Destination::Object(name, options) => call.client.stage(name, bytes, options).await?,
            Destination::Part(upload, number) => {
                call.client.stage_part(upload, number, bytes).await?
            }
        }
    };
    let [checksum, default] = hashers.map(|it| it.map(Hasher::finish));
    if let Source::Request(payload, digests) = source {
        digests.verify(&payload, staged.md5(), checksum.as_ref())?;
    }
    attributes::set_checksum(staged.attributes_mut(), checksum.as_ref());
    staged
        .attributes_mut()
        .extend(default.map(|it| (attributes::DEFAULT_CHECKSUM.into(), it.text)));
    let e_tag = staged.stored_md5().map(|md5| ETag::Strong(HEXLOWER.encode(&md5)));
    let stored = match destination {
        Destination::Part(..) => {
            gate::confirm(call).await?;
            staged.commit().await.inspect(|stored| acknowledge(call, stored))?
        }
        Destination::Object(..) => match commit(call, staged, None).await? {
            Err(Error::Refused(Refusal::NoLease)) => {
                let message = "the gateway was out of touch for too long, or a cluster was replaced; try again";
                return Err(fail(Code::RequestTimeout, message));
            }
            stored => stored?,
        },
    };
    Ok(Written { e_tag, checksum, stored })
}

/// Tells an append-only key, before any bytes move, that it cannot write to `name`.
pub(super) async fn check_append(call: &Call, name: &ObjectName) -> Result<()> {
    if call.caller.append_only_key().is_none() {
        return Ok(());
    }
    let would_replace = match call.client.look_up(name, Which::Latest).await {
        Err(Error::NotFound) => false,
        // With versioning suspended, a write replaces the version `null` even under a delete marker.
        Ok(Found::Marker(_)) => match call.client.look_up(name, Which::Id("null")).await {
            Err(Error::NotFound) | Ok(Found::Marker(_)) => false,
            found => {
                found.map(drop).and(call.client.bucket_rules(name.bucket()).await)?.versioning
                    != Versioning::Enabled
            }
        },
        found => found.map(|_| true)?,
    };
    if would_replace { Err(already_there(call)) } else { Ok(()) }
}

fn already_there(call: &Call) -> Failure {
    match call.header("if-none-match") {
        Some("*") => Error::Unmet.into(),
        _ => gate::denied("the access key is append-only, and an object has that key already"),
    }
}

/// The one place where an object takes effect. If it `must_replace` some object and that is no longer current, the
/// inner result is [`Error::Replaced`]. The outer one is about access.
pub(super) async fn commit(
    call: &Call,
    mut staged: Staged,
    must_replace: Option<&Entry>,
) -> Result<std::result::Result<Stored, Error>> {
    gate::confirm(call).await?;
    let must_be_new = call.caller.append_only_key().is_some();
    let asked = conditions::of_write(call);
    let attributes = (!call.config().lifecycle.is_empty()).then(|| staged.attributes_mut().clone());
    let is_same = |one: &Entry, other: &Entry| {
        (one.written, one.md5, one.size) == (other.written, other.md5, other.size)
    };
    let holds = |old: Option<&Entry>| {
        !(must_be_new && old.is_some())
            && asked.as_ref().is_none_or(|holds| holds(old))
            && must_replace.is_none_or(|it| old.is_some_and(|old| is_same(old, it)))
    };
    let outcome = match must_be_new || asked.is_some() || must_replace.is_some() {
        true => staged.commit_if(holds).await,
        false => staged.commit().await,
    };
    Ok(match outcome {
        Err(Error::Unmet) if must_be_new => return Err(already_there(call)),
        Err(Error::Unmet | Error::NotFound) if must_replace.is_some() => Err(Error::Replaced),
        outcome => outcome.inspect(|stored| {
            acknowledge(call, stored);
            attributes.inspect(|it| expiry::announce(call, stored.size, it, stored.written));
        }),
    })
}

/// S3 has no way to say that a write is degraded, so that is reported in a header and in the log.
fn acknowledge(call: &Call, stored: &Stored) {
    call.reply_with_version(stored.version_id.clone());
    if !stored.shortfalls.is_empty() {
        let words = Vec::from_iter(stored.shortfalls.iter().map(ToString::to_string)).join("; ");
        tracing::warn!("an object is stored, but less safely than its class: {words}");
        call.reply_with("x-datacube-shortfall", words);
    }
}
