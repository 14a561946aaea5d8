//! How what S3 says of an object is kept among its attributes. These names are a stored format.
//!
//! | Name | Value |
//! | --- | --- |
//! | A content header, `x-amz-meta-NAME` or `x-amz-website-redirect-location` | The header |
//! | `s3-acl` | Its [access control list](crate::access::acl), unless that is private |
//! | `s3-tag:KEY` | The tag |
//! | `s3-class` | The storage class, as it was named |
//! | `s3-checksum` | Its algorithm, a space, and the checksum. For an open upload, its type instead |
//! | `s3-default-checksum` | For a part whose upload named no checksum: its CRC64NVME |
//! | `s3-initiator` | For an open upload, the append-only key that began it |
//! | `s3-etag` | The ETag of an object made of parts. Any other's is its MD5 |
//! | `s3-parts` | Their sizes, as runs of `SIZE*COUNT` with commas between, unless that is long |
//! | `s3-part-checksums` | Their checksums, likewise |

use std::collections::BTreeMap;

use data_encoding::HEXLOWER;
use datacube_client::{Attributes, Class, Entry, MAX_PARTS, PutOptions, TAG_PREFIX as TAG};
use s3s::S3ErrorCode as Code;
use s3s::dto::Tag;

use crate::access::acl::Acl;
use crate::call::Call;
use crate::checksum::{Algorithm, Checksum};
use crate::failure::{Result, fail, fail_as, require};
use crate::head::Query;
use crate::{encryption, locks};

pub(crate) const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];
pub(crate) const REDIRECT: &str = "x-amz-website-redirect-location";
pub(crate) const DEFAULT_CHECKSUM: &str = "s3-default-checksum";
pub(crate) const INITIATOR: &str = "s3-initiator";
const METADATA: &str = "x-amz-meta-";
const CLASS: &str = "s3-class";
const CHECKSUM: &str = "s3-checksum";
const ETAG: &str = "s3-etag";
const PARTS: &str = "s3-parts";
const PART_CHECKSUMS: &str = "s3-part-checksums";

/// AWS's limits.
const MAX_METADATA_BYTES: usize = 2048;
const MAX_REDIRECT_BYTES: usize = 2048;
pub(crate) const MAX_TAGS: usize = 10;
pub(crate) const MAX_BUCKET_TAGS: usize = 50;
const MAX_TAG_KEY_CHARS: usize = 128;
const MAX_TAG_VALUE_CHARS: usize = 256;
/// Every listing carries these.
const MAX_PART_LIST_BYTES: usize = 2048;

pub(crate) type Tags = BTreeMap<String, String>;

/// The class that S3 calls `name`, or `None` for the bucket's.
fn class_named(name: &str) -> Result<Option<Class>> {
    Ok(Some(match name {
        "STANDARD" => return Ok(None),
        "REDUCED_REDUNDANCY" => Class::Replicated,
        "STANDARD_IA" | "ONEZONE_IA" => Class::Lean,
        "GLACIER" | "GLACIER_IR" | "DEEP_ARCHIVE" => Class::Archive,
        "INTELLIGENT_TIERING" => Class::Auto,
        own => own.parse().map_err(|error| {
            fail(Code::InvalidStorageClass, format!("beside AWS's, {error}"))
                .with("StorageClassRequested", own)
        })?,
    }))
}

/// How `call` asks for an object to be kept, and with what headers, tags, lock and access.
pub(crate) async fn options(call: &Call) -> Result<PutOptions> {
    let mut options = PutOptions::default();
    options.makes_bucket = false;
    options.lock = locks::requested(call)?;
    options.customer_key = encryption::for_write(call)?;
    for name in call.headers.keys().map(|name| name.as_str()).filter(|name| is_header(name)) {
        let values = call
            .headers
            .get_all(name)
            .iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()));
        let mut value = Vec::from_iter(values).join(",");
        if name == "content-encoding" {
            // That one is of the request, and not of the object.
            value = Vec::from_iter(value.split(',').filter(|it| it.trim() != "aws-chunked"))
                .join(",")
                .trim()
                .into();
        }
        if !value.is_empty() || name.starts_with(METADATA) {
            options.attributes.insert(name.into(), value);
        }
    }
    let metadata = options
        .attributes
        .iter()
        .filter_map(|(name, value)| Some(name.strip_prefix(METADATA)?.len() + value.len()));
    let metadata_bytes: usize = metadata.sum();
    if metadata_bytes > MAX_METADATA_BYTES {
        return Err(fail(Code::MetadataTooLarge, "an object's metadata is at most 2 KiB")
            .with("Size", metadata_bytes)
            .with("MaxSizeAllowed", MAX_METADATA_BYTES));
    }
    set_tags(
        &mut options.attributes,
        checked_tags(Query::parse(call.header("x-amz-tagging").unwrap_or_default()).0, MAX_TAGS)?,
    );
    if let Some(name) = call
        .header("x-amz-storage-class")
        .filter(|name| !name.is_empty())
        .map(str::to_ascii_uppercase)
    {
        options.class = class_named(&name)?;
        options.attributes.extend(options.class.map(|_| (CLASS.into(), name)));
    }
    if let Some(location) = options.attributes.get(REDIRECT) {
        let is_sound = ["/", "http://", "https://"].iter().any(|it| location.starts_with(it))
            && location.len() <= MAX_REDIRECT_BYTES;
        if !is_sound {
            let message = "a redirect starts with /, http:// or https://, and is at most 2 KiB";
            return Err(fail_as("InvalidRedirectLocation", http::StatusCode::BAD_REQUEST, message));
        }
    }
    if let Some(acl) = Acl::requested(call, None)? {
        acl.prepare_for_object(call).await?;
        acl.record_in(&mut options.attributes);
    }
    locks::check_early(call, options.lock).await?;
    Ok(options)
}

/// Whether this attribute is sent as the header of its name.
pub(crate) fn is_header(name: &str) -> bool {
    CONTENT_HEADERS.contains(&name) || name.starts_with(METADATA) || name == REDIRECT
}

/// Whether this attribute follows from the object's bytes and from how they were stored.
pub(crate) fn is_derived(name: &str) -> bool {
    [CLASS, CHECKSUM, ETAG, PARTS, PART_CHECKSUMS].contains(&name)
}

pub(crate) fn is_tag(name: &str) -> bool {
    name.starts_with(TAG)
}

/// The name that it was stored under, unless it has been converted since. Any other is `STANDARD`,
/// since some tools will not read what they take to be in Glacier.
pub(crate) fn storage_class(attributes: &Attributes, class: Class) -> String {
    let holds = |name: &&String| matches!(class_named(name), Ok(Some(named)) if named == class || named == Class::Auto);
    attributes.get(CLASS).filter(holds).map_or("STANDARD".into(), Clone::clone)
}

/// Without its quotes.
pub(crate) fn etag(entry: &Entry) -> String {
    match (entry.attributes.get(ETAG), entry.md5) {
        (Some(etag), _) => etag.clone(),
        (None, Some(md5)) => HEXLOWER.encode(&md5),
        // The library put it together. The dash tells tools that this is no MD5.
        (None, None) => {
            let millis =
                entry.written.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_millis();
            format!("{millis:016x}{:016x}-1", entry.size)
        }
    }
}

pub(crate) fn checksum(attributes: &Attributes) -> Option<Checksum> {
    let (algorithm, text) = attributes.get(CHECKSUM)?.split_once(' ')?;
    Some(Checksum { algorithm: Algorithm::named(algorithm).ok()?, text: text.into() })
}

pub(crate) fn set_checksum(attributes: &mut Attributes, checksum: Option<&Checksum>) {
    attributes.remove(CHECKSUM);
    attributes.extend(
        checksum.map(|it| (CHECKSUM.into(), format!("{} {}", it.algorithm.name(), it.text))),
    );
}

pub(crate) fn tags(attributes: &Attributes) -> Tags {
    attributes
        .iter()
        .filter_map(|(name, value)| Some((name.strip_prefix(TAG)?.into(), value.clone())))
        .collect()
}

pub(crate) fn set_tags(attributes: &mut Attributes, tags: Tags) {
    attributes.retain(|name, _| !is_tag(name));
    attributes.extend(tags.into_iter().map(|(key, value)| (format!("{TAG}{key}"), value)));
}

pub(crate) fn pairs_of(tags: Vec<Tag>) -> Vec<(String, String)> {
    tags.into_iter()
        .map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default()))
        .collect()
}

pub(crate) fn tag_set(tags: Tags) -> Vec<Tag> {
    tags.into_iter().map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect()
}

pub(crate) fn checked_tags(pairs: Vec<(String, String)>, most: usize) -> Result<Tags> {
    require(pairs.len() <= most, Code::InvalidTag, &format!("there can be at most {most} tags"))?;
    let mut tags = Tags::new();
    for (key, value) in pairs {
        let invalid = |message| fail(Code::InvalidTag, message).with("TagKey", &key);
        if !(1..=MAX_TAG_KEY_CHARS).contains(&key.chars().count()) || key.starts_with("aws:") {
            return Err(invalid(
                "a tag's key is 1 to 128 characters, and does not start with aws:",
            ));
        }
        if value.chars().count() > MAX_TAG_VALUE_CHARS {
            return Err(invalid("a tag's value is at most 256 characters").with("TagValue", value));
        }
        if tags.contains_key(&key) {
            return Err(invalid("two tags have the same key"));
        }
        tags.insert(key, value);
    }
    Ok(tags)
}

pub(crate) fn set_parts(
    attributes: &mut Attributes,
    etag: String,
    sizes: &[u64],
    checksums: &[(Checksum, u64)],
) {
    let runs =
        Vec::from_iter(sizes.chunk_by(u64::eq).map(|run| format!("{}*{}", run[0], run.len())))
            .join(",");
    let checksums =
        Vec::from_iter(checksums.iter().map(|(checksum, _)| &checksum.text[..])).join(",");
    let lists = [(PARTS, runs), (PART_CHECKSUMS, checksums)]
        .into_iter()
        .filter(|(_, list)| (1..=MAX_PART_LIST_BYTES).contains(&list.len()));
    attributes.extend(lists.chain([(ETAG, etag)]).map(|(name, value)| (name.into(), value)));
}

/// How many parts it was made of, if any.
pub(crate) fn part_count(entry: &Entry) -> Option<i32> {
    entry.attributes.get(ETAG)?.rsplit_once('-')?.1.parse().ok()
}

/// The size of each of those and its checksum, as far as they were kept.
pub(crate) fn parts(entry: &Entry) -> Option<Vec<(u64, Option<Checksum>)>> {
    let run = |run: &str| {
        run.split_once('*').and_then(|(size, count)| {
            Some(std::iter::repeat_n(size.parse::<u64>().ok()?, count.parse().ok()?))
        })
    };
    let sizes =
        entry.attributes.get(PARTS)?.split(',').filter_map(run).flatten().take(MAX_PARTS as usize);
    let algorithm = checksum(&entry.attributes).map(|it| it.algorithm);
    let mut texts =
        entry.attributes.get(PART_CHECKSUMS).into_iter().flat_map(|list| list.split(','));
    let parts = Vec::from_iter(sizes.map(|size| {
        (
            size,
            algorithm
                .zip(texts.next())
                .map(|(algorithm, text)| Checksum { algorithm, text: text.into() }),
        )
    }));
    (parts.iter().try_fold(0u64, |sum, (size, _)| sum.checked_add(*size)) == Some(entry.size))
        .then_some(parts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_names_and_values_are_pinned() {
        let (mut attributes, checksum) =
            (Attributes::new(), Checksum { algorithm: Algorithm::Crc32, text: "y/Q5Jg==".into() });
        set_tags(&mut attributes, [("a".into(), "b".into())].into());
        set_checksum(&mut attributes, Some(&checksum));
        set_parts(
            &mut attributes,
            "00-3".into(),
            &[9, 9, 1],
            &[(checksum.clone(), 9), (checksum, 9)],
        );
        let expected = [
            ("s3-checksum", "CRC32 y/Q5Jg=="),
            ("s3-etag", "00-3"),
            ("s3-part-checksums", "y/Q5Jg==,y/Q5Jg=="),
            ("s3-parts", "9*2,1*1"),
            ("s3-tag:a", "b"),
        ];
        assert!(
            attributes.iter().map(|(name, value)| (&name[..], &value[..])).eq(expected),
            "{attributes:?}"
        );
        let named = Attributes::from([("s3-class".into(), "GLACIER".into())]);
        assert_eq!(
            [Class::Archive, Class::Lean].map(|class| storage_class(&named, class)),
            ["GLACIER", "STANDARD"]
        );
    }
}
