//! Copying, to an object or to a part. A copy shares its source's data where the catalog can count that, and its
//! bytes go through the gateway otherwise.

use datacube_client::{ACL_ATTRIBUTE, Attributes, Error, Object, ObjectName, PutOptions, Staged};
use s3s::S3ErrorCode as Code;
use s3s::dto::{self, *};
use tokio::sync::Semaphore;

use super::multipart::{self, part_number};
use super::read::ATTEMPTS;
use super::write::{Destination, Source, Written, check_append, commit, write};
use crate::access::gate;
use crate::attributes::{self, REDIRECT, is_derived, is_tag};
use crate::call::{Call, name, timestamp};
use crate::checksum::{Algorithm, for_xml};
use crate::failure::{Result, fail, invalid_argument, require};
use crate::head::Target;
use crate::{conditions, encryption};

/// Limits concurrent copies. Each holds a segment in memory while it waits to write, and the
/// client's own memory limit does not count that segment for long.
static COPY_PERMITS: Semaphore = Semaphore::const_new(8);

pub(super) async fn object(call: &Call, input: CopyObjectInput) -> Result<CopyObjectOutput> {
    let name = name(&input.bucket, &input.key)?;
    let directives = Directives::of(call)?;
    let asked = call.header("x-amz-checksum-algorithm").map(Algorithm::named).transpose()?;
    let mut options = attributes::options(call).await?;
    let given = std::mem::take(&mut options.attributes);
    let has = |names: &[&str]| names.iter().any(|it| call.header(it).is_some());
    let is_stored_anew = asked.is_some()
        || has(&["x-amz-storage-class"])
        || options.customer_key != encryption::customer_key(call, encryption::SOURCE)?;
    let is_change = is_stored_anew
        || directives.replaces_metadata
        || options.customer_key.is_some()
        || has(&[encryption::HEADER, REDIRECT]);
    check_append(call, &name).await?;

    for _ in 0..ATTEMPTS {
        let original = source(call).await?;
        let names_version = source_header(call).1.is_some() && original.version_id().is_some();
        let (old, is_itself) = (&original.entry().attributes, *original.name() == name);
        let message =
            "copying an object to itself must change its metadata, class, checksum or encryption";
        require(!is_itself || is_change || names_version, Code::InvalidRequest, message)?;
        options.attributes = directives.apply(old, &given);
        // The commit may come after an early 200, when a failure can no longer have its status.
        conditions::check_early(call, &name).await?;

        let shared = match is_itself {
            _ if is_stored_anew => Ok(None),
            // This is how sync tools set a file's time, and how an old version is restored.
            true => call.client.stage_again(&original).await.map(Some),
            false => stage_shared(call, &original, &name).await,
        };
        let Written { e_tag, checksum, stored } = match shared {
            Err(Error::Replaced) => continue,
            Err(error) => return Err(error.into()),
            Ok(Some(staged)) => {
                match share(call, staged, &original, &options, is_itself && !names_version).await? {
                    Some(written) => written,
                    None => continue,
                }
            }
            Ok(None) => {
                let algorithm = asked.or(attributes::checksum(old).map(|it| it.algorithm));
                copy(
                    call,
                    &original,
                    0..original.size(),
                    algorithm,
                    Destination::Object(&name, &options),
                )
                .await?
            }
        };
        let result = CopyObjectResult {
            e_tag,
            checksum_type: checksum.as_ref().map(|it| ChecksumType::from_static(it.kind())),
            checksum_sha256: for_xml(checksum),
            last_modified: timestamp(stored.written),
            ..Default::default()
        };
        return Ok(CopyObjectOutput { copy_object_result: Some(result), ..Default::default() });
    }
    Err(Error::Replaced.into())
}

struct Directives {
    replaces_metadata: bool,
    replaces_tags: bool,
}

impl Directives {
    fn of(call: &Call) -> Result<Self> {
        Ok(Self {
            replaces_metadata: replaces(call, "x-amz-metadata-directive")?,
            replaces_tags: replaces(call, "x-amz-tagging-directive")?,
        })
    }

    /// The attributes of a copy. As on AWS, it never has its source's ACL or redirect.
    fn apply(&self, old: &Attributes, given: &Attributes) -> Attributes {
        let is_kept = |name: &str| {
            let is_replaced =
                if is_tag(name) { self.replaces_tags } else { self.replaces_metadata };
            !is_replaced && !is_derived(name) && ![ACL_ATTRIBUTE, REDIRECT].contains(&name)
        };
        let all = old
            .iter()
            .filter(|(name, _)| is_kept(name))
            .chain(given.iter().filter(|(name, _)| !is_kept(name)));
        all.map(|(name, value)| (name.clone(), value.clone())).collect()
    }
}

/// A copy that names no class is in its bucket's, so it can share only data that is in that class.
async fn stage_shared(
    call: &Call,
    original: &Object,
    name: &ObjectName,
) -> std::result::Result<Option<Staged>, Error> {
    let Some(staged) = call.client.stage_copy(original, name).await? else { return Ok(None) };
    Ok((call.client.bucket(name.bucket()).await?.settings.class == original.class())
        .then_some(staged))
}

/// Commits a copy that has the data of `original`. Gives `None` if that has gone, or `must_be_current` and is not.
async fn share(
    call: &Call,
    mut staged: Staged,
    original: &Object,
    options: &PutOptions,
    must_be_current: bool,
) -> Result<Option<Written>> {
    let entry = original.entry();
    let derived = entry.attributes.clone().into_iter().filter(|(name, _)| is_derived(name));
    *staged.attributes_mut() = options.attributes.clone().into_iter().chain(derived).collect();
    *staged.lock_mut() = options.lock;
    encryption::announce(call, entry.has_customer_key());
    match commit(call, staged, must_be_current.then_some(entry)).await? {
        Err(Error::Replaced) => Ok(None),
        stored => {
            let e_tag = Some(ETag::Strong(attributes::etag(entry)));
            Ok(Some(Written {
                e_tag,
                checksum: attributes::checksum(&entry.attributes),
                stored: stored?,
            }))
        }
    }
}

pub(super) async fn part(call: &Call, input: UploadPartCopyInput) -> Result<UploadPartCopyOutput> {
    let number = part_number(call)?;
    let (upload, original) =
        (multipart::find(call, &input.upload_id, true).await?, source(call).await?);
    let range = match input.copy_source_range.as_deref() {
        None => 0..original.size(),
        Some(text) => source_range(text, original.size())?,
    };
    let algorithm = attributes::checksum(upload.attributes()).map(|plan| plan.algorithm);
    let Written { e_tag, checksum, stored } =
        copy(call, &original, range, algorithm, Destination::Part(&upload, number)).await?;
    let result = CopyPartResult {
        e_tag,
        last_modified: timestamp(stored.written),
        checksum_sha256: for_xml(checksum),
        ..Default::default()
    };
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
    let mut original = match gate::open_source(call, &source_name(path)?, version).await {
        Err(failure) if failure.is(&Code::MethodNotAllowed) => {
            return Err(fail(
                Code::InvalidRequest,
                "the source of a copy cannot be a delete marker",
            ));
        }
        original => original?,
    };
    encryption::unlock(call, encryption::SOURCE, &mut original)?;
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
