//! Reading an object, or what is known of it.

use std::ops::Range;

use datacube_client::{Entry, Error, Object, ObjectName};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{StatusCode, header};
use s3s::dto::{self, *};
use s3s::{Body, S3ErrorCode as Code};

use super::list::page_limit;
use crate::attributes::{self, CONTENT_HEADERS, etag, part_count, storage_class};
use crate::call::{Call, name, timestamp};
use crate::checksum::{Checksum, for_xml};
use crate::failure::{Failure, Result, fail, fail_as, invalid_argument, unsupported};
use crate::{conditions, encryption, expiry, locks};

pub(super) const PARAMETERS: &str = "partNumber versionId response-cache-control response-content-disposition response-content-encoding response-content-language response-content-type response-expires";

/// An object that is overwritten before its first byte has been read is looked up again.
pub(super) const ATTEMPTS: usize = 4;

pub(super) async fn get(call: &Call, input: GetObjectInput) -> Result<GetObjectOutput> {
    let name = name(&input.bucket, &input.key)?;
    for _ in 0..ATTEMPTS {
        let object = open(call, &name, input.version_id.as_deref()).await?;
        let Some(selection) = Selection::of(call, object.entry())? else {
            return Ok(Default::default());
        };
        // Before the status goes out, so that most failures can be told as such. A later one cuts the
        // body short of its length.
        let mut reader = call.client.reader(&object, selection.range.clone())?;
        let first = match reader.next().await {
            Err(Error::Replaced) => continue,
            first => first?,
        };
        selection.announce(call, &object);
        let rest = stream::try_unfold(reader, async |mut reader| {
            Ok::<_, Failure>(reader.next().await?.map(|piece| (piece, reader)))
        });
        let frames = stream::iter(first.map(Ok)).chain(rest).map_ok(hyper::body::Frame::data);
        let body = Some(Body::http_body_unsync(http_body_util::StreamBody::new(frames)).into());
        return Ok(GetObjectOutput { body, ..Default::default() });
    }
    Err(Error::Replaced.into())
}

pub(super) async fn head(call: &Call, input: HeadObjectInput) -> Result<HeadObjectOutput> {
    let object = open(call, &name(&input.bucket, &input.key)?, input.version_id.as_deref()).await?;
    Selection::of(call, object.entry())?.inspect(|selection| selection.announce(call, &object));
    Ok(Default::default())
}

async fn open(call: &Call, name: &ObjectName, version: Option<&str>) -> Result<Object> {
    let mut object = call.open(name, version).await?;
    encryption::unlock(call, encryption::OWN, &mut object).map(|()| object)
}

/// The bytes that a request is for.
struct Selection {
    range: Range<u64>,
    is_partial: bool,
    checksum: Option<Checksum>,
}

impl Selection {
    /// `None` if the caller has them already, and has been told so.
    fn of(call: &Call, entry: &Entry) -> Result<Option<Self>> {
        if conditions::is_unmodified(call, "", entry)? {
            call.reply_as(StatusCode::NOT_MODIFIED);
            identify(call, entry);
            return Ok(None);
        }
        let whole = Self {
            range: 0..entry.size,
            is_partial: false,
            checksum: attributes::checksum(&entry.attributes),
        };
        // As on AWS, a header that is malformed or has several ranges is passed over.
        let range = call
            .header("range")
            .and_then(|text| dto::Range::parse(text).ok())
            .filter(|_| conditions::allows_range(call, entry));
        Ok(Some(match (range, call.part_number()?) {
            (None, None) => whole,
            (Some(_), Some(_)) => {
                return Err(fail(
                    Code::InvalidRequest,
                    "a request is for a range or for a part, and not both",
                ));
            }
            (Some(range), None) => {
                let range = range.check(entry.size).ok().filter(|range| !range.is_empty());
                let range = range.ok_or_else(|| unsatisfiable(call, entry.size))?;
                Self { range, is_partial: true, checksum: None }
            }
            (None, Some(number)) => {
                let parts = match part_count(entry) {
                    None => vec![(entry.size, whole.checksum)],
                    Some(_) => attributes::parts(entry).ok_or_else(|| {
                        unsupported("reading by part, for an object with so many sizes of part,")
                    })?,
                };
                let index = number as usize - 1;
                if index >= parts.len() {
                    let message =
                        format!("the object's parts are numbered from 1 to {}", parts.len());
                    return Err(fail_as(
                        "InvalidPartNumber",
                        StatusCode::RANGE_NOT_SATISFIABLE,
                        message,
                    )
                    .with("PartNumberRequested", number)
                    .with("ActualPartCount", parts.len()));
                }
                let (start, (size, checksum)) =
                    (parts[..index].iter().map(|(size, _)| size).sum(), parts[index].clone());
                Self { range: start..start + size, is_partial: size > 0, checksum }
            }
        }))
    }

    fn announce(&self, call: &Call, object: &Object) {
        let (Range { start, end }, entry) = (self.range.clone(), object.entry());
        locks::announce(call, object);
        encryption::announce(call, entry.has_customer_key());
        if object.is_latest() && call.query.get("versionId").is_none() {
            expiry::announce(call, entry.size, &entry.attributes, entry.written);
        }
        call.reply_with("content-length", (end - start).to_string());
        call.reply_with("accept-ranges", "bytes");
        if self.is_partial {
            call.reply_as(StatusCode::PARTIAL_CONTENT);
            call.reply_with("content-range", format!("bytes {start}-{}/{}", end - 1, entry.size));
        }
        let guess = call.guesses_type.then(|| guessed_type(&entry.key)).flatten();
        call.reply_with("content-type", guess.as_deref().unwrap_or("binary/octet-stream"));
        entry
            .attributes
            .iter()
            .filter(|(name, _)| attributes::is_header(name))
            .for_each(|(name, value)| call.reply_with(name, value));
        identify(call, entry);
        for name in CONTENT_HEADERS {
            call.query
                .get(&format!("response-{name}"))
                .inspect(|value| call.reply_with(name, value));
        }
        let optional = [
            (
                "x-amz-storage-class",
                Some(storage_class(&entry.attributes, entry.class)).filter(|it| it != "STANDARD"),
            ),
            (
                "x-amz-tagging-count",
                Some(attributes::tags(&entry.attributes).len())
                    .filter(|it| *it > 0 && !call.caller.is_guest())
                    .map(|it| it.to_string()),
            ),
            (
                "x-amz-mp-parts-count",
                call.query.get("partNumber").and(part_count(entry)).map(|it| it.to_string()),
            ),
            ("x-datacube-class", Some(entry.class.to_string())),
        ];
        optional.into_iter().for_each(|(name, value)| {
            value.into_iter().for_each(|value| call.reply_with(name, value))
        });
        if let Some(checksum) = self.checksum.as_ref().filter(|_| {
            call.header("x-amz-checksum-mode").is_some_and(|it| it.eq_ignore_ascii_case("enabled"))
        }) {
            checksum.add_to(call);
            call.reply_with(
                "x-amz-checksum-type",
                attributes::checksum(&entry.attributes).as_ref().unwrap_or(checksum).kind(),
            );
        }
    }
}

fn guessed_type(key: &str) -> Option<String> {
    let kind = mime_guess::from_path(key).first_raw()?;
    Some(if kind.starts_with("text/") { format!("{kind}; charset=utf-8") } else { kind.into() })
}

fn unsatisfiable(call: &Call, size: u64) -> Failure {
    fail(Code::InvalidRange, format!("the range is outside the object, which has {size} bytes"))
        .with("RangeRequested", call.header("range").unwrap_or_default())
        .with("ActualObjectSize", size)
        .with_header(header::CONTENT_RANGE, &format!("bytes */{size}"))
}

/// What a cache needs.
fn identify(call: &Call, entry: &Entry) {
    call.reply_with("etag", format!("\"{}\"", etag(entry)));
    call.reply_with("last-modified", httpdate::fmt_http_date(entry.written));
    for name in ["cache-control", "expires"] {
        entry.attributes.get(name).inspect(|value| call.reply_with(name, value));
    }
}

pub(super) async fn describe(
    call: &Call,
    input: GetObjectAttributesInput,
) -> Result<GetObjectAttributesOutput> {
    let object = open(call, &name(&input.bucket, &input.key)?, input.version_id.as_deref()).await?;
    let (entry, mut output) = (
        object.entry(),
        GetObjectAttributesOutput {
            last_modified: timestamp(object.written()),
            ..Default::default()
        },
    );
    for wanted in input.object_attributes.iter().flat_map(|list| list.as_str().split(',')) {
        match wanted.trim() {
            "ETag" => output.e_tag = Some(ETag::Strong(etag(entry))),
            "ObjectSize" => output.object_size = Some(entry.size as i64),
            "StorageClass" => {
                output.storage_class = Some(storage_class(&entry.attributes, entry.class).into())
            }
            "ObjectParts" => {
                output.object_parts = describe_parts(
                    entry,
                    input.part_number_marker.unwrap_or(0),
                    page_limit("x-amz-max-parts", input.max_parts)?,
                )
            }
            "Checksum" => {
                output.checksum =
                    attributes::checksum(&entry.attributes).map(|checksum| dto::Checksum {
                        checksum_type: Some(ChecksumType::from_static(checksum.kind())),
                        checksum_sha256: for_xml(Some(checksum)),
                        ..Default::default()
                    });
            }
            other => {
                let message =
                    "the attributes are ETag, Checksum, ObjectParts, StorageClass and ObjectSize";
                return Err(invalid_argument("x-amz-object-attributes", other, message));
            }
        }
    }
    Ok(output)
}

fn describe_parts(entry: &Entry, after: i32, limit: i32) -> Option<GetObjectAttributesParts> {
    let (count, all) = (part_count(entry)?, attributes::parts(entry).unwrap_or_default());
    let parts = Vec::from_iter(
        (1..).zip(all).filter(|(number, _)| *number > after).take(limit as usize).map(
            |(number, (size, checksum))| ObjectPart {
                part_number: Some(number),
                size: Some(size as i64),
                checksum_sha256: for_xml(checksum),
                ..Default::default()
            },
        ),
    );
    let last = parts.last().and_then(|part| part.part_number);
    Some(GetObjectAttributesParts {
        is_truncated: Some(last.is_some_and(|last| last < count)),
        max_parts: Some(limit),
        next_part_number_marker: last,
        part_number_marker: Some(after),
        parts: Some(parts),
        total_parts_count: Some(count),
    })
}
