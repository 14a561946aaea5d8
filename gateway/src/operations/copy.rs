//! Copying, to an object or to a part. Only the versions of one key share segments, so for any other copy the
//! bytes go through the gateway.

use datacube_client::{Entry, Error, Object, ObjectName, PutOptions, Stored};

use s3s::S3ErrorCode as Code;
use s3s::dto::{self, *};
use tokio::sync::Semaphore;

use super::multipart::{self, part_number};
use super::read::ATTEMPTS;
use super::write::{Destination, Source, Written, acknowledge, commit, write};
use crate::attributes::{self, is_derived, is_tag};
use crate::call::{Call, name, timestamp};
use crate::checksum::{Algorithm, fields, fill};
use crate::failure::{Result, fail, invalid_argument, require};
use crate::head::Target;
use crate::{conditions, locks};

/// Limits concurrent copies. Each holds a segment in memory while it waits to write, and the
/// client's own memory limit does not count that segment for long.
static COPY_PERMITS: Semaphore = Semaphore::const_new(8);

pub(super) async fn object(call: &Call, input: CopyObjectInput) -> Result<CopyObjectOutput> {
    let (name, mut options) = (name(&input.bucket, &input.key)?, attributes::options(call)?);
    let (replaces_metadata, replaces_tags) =
        (replaces(call, "x-amz-metadata-directive")?, replaces(call, "x-amz-tagging-directive")?);
    let (asked, given) = (
        call.header("x-amz-checksum-algorithm").map(Algorithm::named).transpose()?,
        options.attributes.clone(),
    );
    let is_kept = |name: &str| {
        !is_derived(name) && if is_tag(name) { !replaces_tags } else { !replaces_metadata }
    };
    let is_restored = asked.is_some()
        || ["x-amz-storage-class", "x-amz-server-side-encryption"]
            .iter()
            .any(|it| call.header(it).is_some());

    locks::check_early(call, options.lock).await?;

    for _ in 0..ATTEMPTS {
        let original = source(call).await?;
        let names_version = source_header(call).1.is_some() && original.version_id().is_some();
        let (old, is_itself) = (&original.entry().attributes, *original.name() == name);
        require(
            !is_itself || replaces_metadata || is_restored || names_version,
            Code::InvalidRequest,
            "copying an object to itself must change its metadata, class or checksum",
        )?;
        let (kept, new) = (
            old.iter().filter(|(name, _)| is_kept(name)),
            given.iter().filter(|(name, _)| !is_kept(name)),
        );
        options.attributes =
            kept.chain(new).map(|(name, value)| (name.clone(), value.clone())).collect();

        let (e_tag, checksum, written) = if is_itself && !is_restored {
            // This is how sync tools set a file's time, and how an old version is restored, so it moves no data.
            options.attributes.extend(old.clone().into_iter().filter(|(name, _)| is_derived(name)));
            match store_again(call, &original, &options, names_version).await {
                Err(Error::Replaced) => continue,
                stored => {
                    let e_tag = ETag::Strong(attributes::etag(original.entry()));
                    (Some(e_tag), attributes::checksum(old), stored?.written)
                }
            }
        } else {
            // The commit may come after an early 200, when a failure can no longer have its status.
            conditions::check_early(call, &name).await?;
            let algorithm = asked.or(attributes::checksum(old).map(|it| it.algorithm));
            let Written { e_tag, checksum, stored } = copy(
                call,
                &original,
                0..original.size(),
                algorithm,
                Destination::Object(&name, &options),
            )
            .await?;
            (e_tag, checksum, stored.written)
        };
        let checksum_type = checksum.as_ref().map(|it| ChecksumType::from_static(it.kind()));
        let mut result = CopyObjectResult {
            e_tag,
            checksum_type,
            last_modified: timestamp(written),
            ..Default::default()
        };
        fill(fields!(result), checksum);
        return Ok(CopyObjectOutput { copy_object_result: Some(result), ..Default::default() });
    }
    Err(Error::Replaced.into())
}

/// Unless the request `names_version`, the original must still be current.
async fn store_again(
    call: &Call,
    original: &Object,
    options: &PutOptions,
    names_version: bool,
) -> std::result::Result<Stored, Error> {
    let mut staged = call.client.stage_again(original).await?;
    staged.attributes_mut().clone_from(&options.attributes);
    *staged.lock_mut() = options.lock;
    if names_version {
        return commit(call, staged).await;
    }
    if conditions::of_write(call).is_some_and(|holds| !holds(Some(original.entry()))) {
        return Err(Error::Unmet);
    }
    let Entry { written, md5, size, .. } = *original.entry();
    let is_original = |it: &Entry| (it.written, it.md5, it.size) == (written, md5, size);
    match staged.commit_if(|current| current.is_some_and(is_original)).await {
        Err(Error::Unmet | Error::NotFound) => Err(Error::Replaced),
        stored => stored.inspect(|stored| acknowledge(call, stored)),
    }
}

pub(super) async fn part(call: &Call, input: UploadPartCopyInput) -> Result<UploadPartCopyOutput> {
    let number = part_number(call)?;
    let (upload, original) = (
        multipart::find(call, &input.bucket, &input.key, &input.upload_id).await?,
        source(call).await?,
    );
    let range = match input.copy_source_range.as_deref() {
        None => 0..original.size(),
        Some(text) => source_range(text, original.size())?,
    };
    let algorithm = attributes::checksum(upload.attributes()).map(|plan| plan.algorithm);
    let Written { e_tag, checksum, stored } =
        copy(call, &original, range, algorithm, Destination::Part(&upload, number)).await?;
    let mut result =
        CopyPartResult { e_tag, last_modified: timestamp(stored.written), ..Default::default() };
    fill(fields!(result), checksum);
    Ok(UploadPartCopyOutput { copy_part_result: Some(result), ..Default::default() })
}

/// Unlike a read's range, this one must lie wholly within the `size` of the source.
fn source_range(text: &str, size: u64) -> Result<std::ops::Range<u64>> {
    let name = "x-amz-copy-source-range";
    let Ok(dto::Range::Int { first, last: Some(last) }) = dto::Range::parse(text) else {
        return Err(invalid_argument(name, text, format!("{name} must be bytes=FIRST-LAST")));
    };
    let message = format!("the range passes the end of the source, which has {size} bytes");
    if first >= size {
        Err(fail(Code::InvalidRequest, message))
    } else if last >= size {
        Err(invalid_argument(name, text, message))
    } else {
        Ok(first..last + 1)
    }
}

async fn copy(
    call: &Call,
    original: &Object,
    range: std::ops::Range<u64>,
    algorithm: Option<Algorithm>,
    destination: Destination<'_>,
) -> Result<Written> {
    let _permit = COPY_PERMITS.acquire().await;
    write(call, Source::Object(call.client.reader(original, range)?.into()), algorithm, destination)
        .await
}

/// The source's path, and its version if that is named.
fn source_header(call: &Call) -> (&str, Option<&str>) {
    let header = call.header("x-amz-copy-source").unwrap_or_default();
    header.split_once("?versionId=").map_or((header, None), |(path, version)| (path, Some(version)))
}

async fn source(call: &Call) -> Result<Object> {
    let (path, version) = source_header(call);
    let original = match call.look_up(&source_name(path)?, version).await {
        Err(failure) if failure.is(&Code::MethodNotAllowed) => {
            return Err(fail(
                Code::InvalidRequest,
                "the source of a copy cannot be a delete marker",
            ));
        }
        original => original?,
    };
    original.version_id().inspect(|id| call.reply_with("x-amz-copy-source-version-id", id));
    let prefix = "x-amz-copy-source-";
    if conditions::is_unmodified(call, prefix, original.entry())? {
        let has_etag = call.header("x-amz-copy-source-if-none-match").is_some();
        return Err(conditions::unmet(
            prefix,
            if has_etag { "If-None-Match" } else { "If-Modified-Since" },
        ));
    }
    Ok(original)
}

fn source_name(path: &str) -> Result<ObjectName> {
    match Target::parse(path) {
        Ok(Target { bucket, key }) if !key.is_empty() => name(&bucket, &key),
        Err(failure) if failure.is(&Code::KeyTooLongError) => Err(failure),
        _ => Err(invalid_argument("x-amz-copy-source", path, "the source must be BUCKET/KEY")),
    }
}

fn replaces(call: &Call, directive: &str) -> Result<bool> {
    match call.header(directive) {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(other) => {
            Err(invalid_argument(directive, other, format!("{directive} must be COPY or REPLACE")))
        }
    }
}
