//! Listing objects, their versions, and open uploads.

use data_encoding::BASE64URL_NOPAD;
use datacube_client::{Entry, Error, Multipart, Page, Version, VersionPage};
use s3s::dto::*;

use super::multipart::{checksum_plan, initiator};
use crate::attributes::{checksum, etag, storage_class};
use crate::call::{self, Call, timestamp};
use crate::failure::{Result, invalid_argument};
use crate::head::escape_key;

const MAX_ENTRIES: i32 = 1000;

/// What every kind of listing is asked.
struct Listing<'a> {
    call: &'a Call,
    prefix: &'a str,
    delimiter: &'a str,
    limit: i32,
    is_encoded: bool,
}

/// `asked` is the value of the parameter or header `name`.
pub(super) fn page_limit(name: &str, asked: Option<i32>) -> Result<i32> {
    match asked.unwrap_or(MAX_ENTRIES) {
        limit @ ..0 => Err(invalid_argument(name, limit, format!("{name} cannot be negative"))),
        limit => Ok(limit.min(MAX_ENTRIES)),
    }
}

impl<'a> Listing<'a> {
    fn new(call: &'a Call, limit: i32) -> Result<Self> {
        let [prefix, delimiter, encoding] = ["prefix", "delimiter", "encoding-type"]
            .map(|name| call.query.get(name).unwrap_or_default());
        if !["", "url"].contains(&encoding) {
            return Err(invalid_argument(
                "encoding-type",
                encoding,
                "the only encoding-type is url",
            ));
        }
        Ok(Self { call, prefix, delimiter, limit, is_encoded: !encoding.is_empty() })
    }

    /// A full page, though the network's may be shorter.
    async fn page(&self, bucket: &str, after: Option<&str>) -> Result<Page> {
        let (bucket, mut all) = (call::bucket(bucket)?, Page::default());
        if self.limit == 0 {
            return Ok(self.call.client.bucket(&bucket).await.map(|_| all)?);
        }
        all.next = after.map(Into::into);
        loop {
            let room = self.limit as usize - all.entries.len() - all.folders.len();
            let page = self
                .call
                .client
                .list_folded(&bucket, self.prefix, self.delimiter, all.next.as_deref(), room)
                .await?;
            let is_full = page.entries.len() + page.folders.len() >= room;
            all.entries.extend(page.entries);
            all.folders.extend(page.folders);
            all.next = page.next;
            if is_full || all.next.is_none() {
                return Ok(all);
            }
        }
    }

    /// Like [`page`](Self::page), of versions.
    async fn version_page(
        &self,
        bucket: &str,
        after: Option<(String, Option<String>)>,
    ) -> Result<VersionPage> {
        let (bucket, mut all) = (call::bucket(bucket)?, VersionPage::default());
        if self.limit == 0 {
            return Ok(self.call.client.bucket(&bucket).await.map(|_| all)?);
        }
        all.next = after;
        loop {
            let room = self.limit as usize - all.versions.len() - all.folders.len();
            let after = all.next.as_ref().map(|(key, id)| (&key[..], id.as_deref()));
            let listing =
                self.call.client.list_versions(&bucket, self.prefix, self.delimiter, after, room);
            let page = match (listing.await, after) {
                (Err(Error::Invalid(message)), Some((_, Some(id)))) => {
                    return Err(invalid_argument("version-id-marker", id, message));
                }
                (page, _) => page?,
            };
            let is_full = page.versions.len() + page.folders.len() >= room;
            all.versions.extend(page.versions);
            all.folders.extend(page.folders);
            all.next = page.next;
            if is_full || all.next.is_none() {
                return Ok(all);
            }
        }
    }

    fn version(&self, version: &Version, entry: &Entry) -> ObjectVersion {
        let object = self.object(entry, true);
        ObjectVersion {
            checksum_algorithm: object.checksum_algorithm,
            checksum_type: object.checksum_type,
            e_tag: object.e_tag,
            is_latest: Some(version.is_latest),
            key: object.key,
            last_modified: modified(version),
            owner: object.owner,
            restore_status: None,
            size: object.size,
            storage_class: object.storage_class.map(|it| it.as_str().to_owned().into()),
            version_id: Some(version.id.clone()),
        }
    }

    fn marker(&self, version: &Version) -> DeleteMarkerEntry {
        DeleteMarkerEntry {
            is_latest: Some(version.is_latest),
            key: self.show(&version.key),
            last_modified: modified(version),
            owner: Some(self.call.owner()),
            version_id: Some(version.id.clone()),
        }
    }

    fn show(&self, text: &str) -> Option<String> {
        Some(if self.is_encoded { escape_key(text) } else { text.into() })
    }

    fn shown_delimiter(&self) -> Option<String> {
        self.show(self.delimiter).filter(|it| !it.is_empty())
    }

    /// Outside version 2, some SDKs decode this field and some do not. Most text can suit both.
    fn shown_prefix(&self) -> Option<String> {
        let is_plain = !self
            .prefix
            .contains(|c: char| "%+".contains(c) || (c.is_control() && !"\t\n".contains(c)));
        if is_plain { Some(self.prefix.into()) } else { self.show(self.prefix) }
    }

    fn folders(&self, folders: &[String]) -> Option<Vec<CommonPrefix>> {
        Some(folders.iter().map(|folder| CommonPrefix { prefix: self.show(folder) }).collect())
    }

    fn object(&self, entry: &Entry, has_owner: bool) -> Object {
        let checksum = checksum(&entry.attributes);
        Object {
            checksum_algorithm: checksum
                .as_ref()
                .map(|it| vec![ChecksumAlgorithm::from_static(it.algorithm.name())]),
            checksum_type: checksum.map(|it| ChecksumType::from_static(it.kind())),
            e_tag: Some(ETag::Strong(etag(entry))),
            key: self.show(&entry.key),
            last_modified: timestamp(entry.written),
            owner: has_owner.then(|| self.call.owner()),
            restore_status: None,
            size: Some(entry.size as i64),
            storage_class: Some(storage_class(&entry.attributes, entry.class).into()),
        }
    }

    fn upload(&self, upload: &Multipart) -> MultipartUpload {
        let (checksum_algorithm, checksum_type) = checksum_plan(upload);
        MultipartUpload {
            checksum_algorithm,
            checksum_type,
            initiated: timestamp(upload.started()),
            initiator: initiator(self.call),
            key: self.show(upload.name().key()),
            owner: Some(self.call.owner()),
            storage_class: Some(storage_class(upload.attributes(), upload.class()).into()),
            upload_id: Some(upload.id()),
        }
    }
}

/// To the millisecond if the version has an id, since tools tell a key's versions apart by their times.
fn modified(version: &Version) -> Option<Timestamp> {
    if version.id == "null" { timestamp(version.written) } else { Some(version.written.into()) }
}

pub(super) async fn v1(call: &Call, input: ListObjectsInput) -> Result<ListObjectsOutput> {
    let listing = Listing::new(call, page_limit("max-keys", input.max_keys)?)?;
    let page = listing.page(&input.bucket, input.marker.as_deref()).await?;
    Ok(ListObjectsOutput {
        name: Some(input.bucket),
        prefix: listing.shown_prefix(),
        marker: listing.show(&input.marker.unwrap_or_default()),
        max_keys: Some(listing.limit),
        is_truncated: Some(page.next.is_some()),
        contents: Some(page.entries.iter().map(|entry| listing.object(entry, true)).collect()),
        common_prefixes: listing.folders(&page.folders),
        delimiter: listing.shown_delimiter(),
        next_marker: page.next.and_then(|next| listing.show(&next)),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub(super) async fn v2(call: &Call, input: ListObjectsV2Input) -> Result<ListObjectsV2Output> {
    let resumed =
        input.continuation_token.as_ref().filter(|token| !token.is_empty()).map(|token| {
            let key = BASE64URL_NOPAD
                .decode(token.as_bytes())
                .ok()
                .and_then(|key| String::from_utf8(key).ok());
            key.ok_or_else(|| {
                invalid_argument(
                    "continuation-token",
                    token,
                    "that token did not come from a listing",
                )
            })
        });
    let listing = Listing::new(call, page_limit("max-keys", input.max_keys)?)?;
    let after = resumed.transpose()?.or(input.start_after.clone());
    let page = listing.page(&input.bucket, after.as_deref()).await?;
    Ok(ListObjectsV2Output {
        name: Some(input.bucket),
        prefix: listing.show(listing.prefix),
        max_keys: Some(listing.limit),
        key_count: Some((page.entries.len() + page.folders.len()) as i32),
        continuation_token: input.continuation_token,
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.map(|next| BASE64URL_NOPAD.encode(next.as_bytes())),
        contents: Some(
            page.entries
                .iter()
                .map(|entry| listing.object(entry, input.fetch_owner == Some(true)))
                .collect(),
        ),
        common_prefixes: listing.folders(&page.folders),
        delimiter: listing.shown_delimiter(),
        encoding_type: input.encoding_type,
        start_after: input.start_after.and_then(|key| listing.show(&key)),
        ..Default::default()
    })
}

pub(super) async fn versions(
    call: &Call,
    input: ListObjectVersionsInput,
) -> Result<ListObjectVersionsOutput> {
    let listing = Listing::new(call, page_limit("max-keys", input.max_keys)?)?;
    let [key, id] = [&input.key_marker, &input.version_id_marker]
        .map(|it| it.clone().filter(|it| !it.is_empty()));
    if let (None, Some(id)) = (&key, &id) {
        return Err(invalid_argument(
            "version-id-marker",
            id,
            "a version-id-marker needs a key-marker",
        ));
    }
    let page = listing.version_page(&input.bucket, key.map(|key| (key, id))).await?;
    let versions =
        page.versions.iter().filter_map(|it| Some(listing.version(it, it.entry.as_ref()?)));
    let markers = page.versions.iter().filter(|it| it.entry.is_none()).map(|it| listing.marker(it));
    Ok(ListObjectVersionsOutput {
        name: Some(input.bucket),
        prefix: listing.shown_prefix(),
        key_marker: listing.show(&input.key_marker.unwrap_or_default()),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        max_keys: Some(listing.limit),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next.as_ref().and_then(|(key, _)| listing.show(key)),
        next_version_id_marker: page
            .next
            .as_ref()
            .map(|(_, id)| id.clone().unwrap_or("null".into())),
        versions: Some(versions.collect()),
        delete_markers: Some(markers.collect()),
        common_prefixes: listing.folders(&page.folders),
        delimiter: listing.shown_delimiter(),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub(super) async fn uploads(
    call: &Call,
    input: ListMultipartUploadsInput,
) -> Result<ListMultipartUploadsOutput> {
    let listing = Listing::new(call, page_limit("max-uploads", input.max_uploads)?)?;
    let bucket = call::bucket(&input.bucket)?;
    let (key_marker, id_marker) =
        (input.key_marker.unwrap_or_default(), input.upload_id_marker.unwrap_or_default());
    let mut after = (!key_marker.is_empty())
        .then(|| call::name(&input.bucket, &key_marker))
        .transpose()?
        .map(|name| (name, id_marker.clone()));
    let (mut uploads, mut folders, mut last, mut is_truncated) =
        (Vec::new(), Vec::new(), (key_marker.clone(), None), false);
    while !is_truncated {
        let page = call
            .client
            .multiparts(&bucket, listing.prefix, after.as_ref().map(|(name, id)| (name, &id[..])))
            .await?;
        for upload in &page {
            let folder = upload.name().folder(listing.prefix, listing.delimiter);
            match folder {
                Some(folder) if folder <= &last.0[..] => continue,
                _ if uploads.len() + folders.len() == listing.limit as usize => is_truncated = true,
                Some(folder) => folders.push(folder.to_owned()),
                None => uploads.push(listing.upload(upload)),
            }
            if is_truncated {
                break;
            }
            last = (
                folder.unwrap_or(upload.name().key()).into(),
                folder.is_none().then(|| upload.id()),
            );
        }
        let Some(upload) = page.last() else { break };
        after = Some((upload.name().clone(), upload.id()));
    }
    Ok(ListMultipartUploadsOutput {
        bucket: Some(input.bucket),
        prefix: listing.shown_prefix(),
        key_marker: listing.show(&key_marker),
        upload_id_marker: Some(id_marker),
        max_uploads: Some(listing.limit),
        is_truncated: Some(is_truncated),
        next_key_marker: listing.show(&last.0),
        next_upload_id_marker: Some(last.1.unwrap_or_default()),
        uploads: Some(uploads),
        common_prefixes: listing.folders(&folders),
        delimiter: listing.shown_delimiter(),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}
