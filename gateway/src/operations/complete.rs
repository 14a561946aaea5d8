//! Completing an upload in parts, which moves none of its data.

use std::collections::BTreeMap;

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use datacube_client::{Multipart, Part};
use md5::{Digest, Md5};
use s3s::S3ErrorCode as Code;
use s3s::dto::*;

use super::multipart;
use super::write::{check_append, commit};
use crate::attributes::{self, DEFAULT_CHECKSUM, INITIATOR, etag};
use crate::call::{Call, name};
use crate::checksum::{Algorithm, Checksum, FULL_OBJECT, for_xml};
use crate::encryption;
use crate::failure::{Result, fail, require};
use crate::support::Element;

/// AWS's rule, for every part but the last.
const LEAST_PART_BYTES: u64 = 5 << 20;

pub(super) async fn complete(
    call: &Call,
    input: CompleteMultipartUploadInput,
) -> Result<CompleteMultipartUploadOutput> {
    let name = name(&input.bucket, &input.key)?;
    let listed =
        Element::parse(&call.body)?.children.iter().map(Listed::of).collect::<Result<Vec<_>>>()?;
    require(!listed.is_empty(), Code::MalformedXML, "the list of parts is empty")?;
    let etag = etag_of(&listed);
    let checksum = match assemble(call, &input, listed, &etag).await {
        // It may be this very request again, after its reply was lost.
        Err(failure)
            if failure.is(&Code::NoSuchUpload) || failure.is(&Code::PreconditionFailed) =>
        {
            match call.client.open(&name).await {
                Ok(object)
                    if object.version() == input.upload_id
                        && attributes::etag(object.entry()) == etag =>
                {
                    call.reply_with_version(object.version_id());
                    encryption::announce(call, object.entry().has_customer_key());
                    attributes::checksum(&object.entry().attributes)
                }
                _ => return Err(failure),
            }
        }
        checksum => checksum?,
    };
    Ok(CompleteMultipartUploadOutput {
        location: Some(call.url.clone()),
        bucket: Some(input.bucket),
        key: Some(input.key),
        e_tag: Some(ETag::Strong(etag)),
        checksum_type: checksum.as_ref().map(|it| ChecksumType::from_static(it.kind())),
        checksum_sha256: for_xml(checksum),
        ..Default::default()
    })
}

/// A part, as the request lists it.
struct Listed {
    number: i32,
    /// Without its quotes.
    etag: String,
    checksums: Vec<Checksum>,
}

impl Listed {
    fn of(part: &Element) -> Result<Self> {
        let number = part.text_of("PartNumber").map_or(Ok(0), |it| it.trim().parse());
        let claim = |algorithm: Algorithm| {
            Some(Checksum {
                algorithm,
                text: part.text_of(&format!("Checksum{}", algorithm.name()))?.into(),
            })
        };
        Ok(Self {
            number: number.map_err(|_| fail(Code::MalformedXML, "a PartNumber is not a number"))?,
            etag: part.text_of("ETag").unwrap_or_default().trim().trim_matches('"').into(),
            checksums: Algorithm::ALL.into_iter().filter_map(claim).collect(),
        })
    }
}

/// The MD5 of the parts' MD5s, and their number.
fn etag_of(listed: &[Listed]) -> String {
    let md5s =
        listed.iter().filter_map(|part| HEXLOWER_PERMISSIVE.decode(part.etag.as_bytes()).ok());
    format!(
        "{}-{}",
        HEXLOWER.encode(&md5s.fold(Md5::new(), Md5::chain_update).finalize()),
        listed.len()
    )
}

async fn assemble(
    call: &Call,
    input: &CompleteMultipartUploadInput,
    listed: Vec<Listed>,
    etag: &str,
) -> Result<Option<Checksum>> {
    let upload = multipart::find(call, &input.upload_id, false).await?;
    check_append(call, upload.name()).await?;
    encryption::announce(call, upload.has_customer_key());
    let parts = choose(call.client.parts(&upload, 0, usize::MAX).await?, listed)?;
    let sizes = Vec::from_iter(parts.iter().map(|part| part.entry().size));
    let is_small = |part: &&Part| part.entry().size < LEAST_PART_BYTES;
    if let Some(part) = parts.split_last().and_then(|(_, others)| others.iter().find(is_small)) {
        return Err(fail(Code::EntityTooSmall, "every part but the last must have at least 5 MiB")
            .with("ProposedSize", part.entry().size)
            .with("MinSizeAllowed", LEAST_PART_BYTES)
            .with("PartNumber", part.number())
            .with("ETag", attributes::etag(part.entry())));
    }
    require(
        input.mpu_object_size.is_none_or(|size| size as u64 == sizes.iter().sum::<u64>()),
        Code::InvalidRequest,
        "the parts do not add up to x-amz-mp-object-size",
    )?;
    let (checksum, of_parts) = checksums(call, &upload, &parts)?;

    let mut staged = call.client.stage_whole(&upload, &parts).await?;
    attributes::set_checksum(staged.attributes_mut(), checksum.as_ref());
    attributes::set_parts(staged.attributes_mut(), etag.into(), &sizes, &of_parts);
    staged.attributes_mut().remove(INITIATOR);
    Ok(commit(call, staged, None).await?.map(|_| checksum)?)
}

/// Those of `stored` that are `listed`, if each is as that says.
fn choose(stored: Vec<Part>, listed: Vec<Listed>) -> Result<Vec<Part>> {
    require(
        listed.is_sorted_by(|one, next| one.number < next.number),
        Code::InvalidPartOrder,
        "the parts must be listed by rising number",
    )?;
    let mut stored =
        BTreeMap::from_iter(stored.into_iter().map(|part| (part.number() as i32, part)));
    let find = |listed: Listed| {
        let number = listed.number;
        let is_as_listed = |part: &Part| {
            let own = attributes::checksum(&part.entry().attributes);
            listed.checksums.iter().all(|claim| Some(claim) == own.as_ref())
                && listed.etag.eq_ignore_ascii_case(&etag(part.entry()))
        };
        stored.remove(&number).filter(is_as_listed).ok_or_else(|| {
            fail(
                Code::InvalidPart,
                format!("there is no part {number} with that ETag and checksum"),
            )
            .with("PartNumber", number)
            .with("ETag", &listed.etag)
        })
    };
    listed.into_iter().map(find).collect()
}

/// Each part's checksum, with its size.
type OfParts = Vec<(Checksum, u64)>;

/// The object's checksum, and those of its parts if it was begun with one or the request claims one.
fn checksums(
    call: &Call,
    upload: &Multipart,
    parts: &[Part],
) -> Result<(Option<Checksum>, OfParts)> {
    let claim = Algorithm::ALL.into_iter().find_map(|algorithm| {
        Some(Checksum { algorithm, text: call.header(&algorithm.header())?.into() })
    });
    let (plan, kind) =
        (attributes::checksum(upload.attributes()), call.header("x-amz-checksum-type"));
    let (algorithm, planned) = match (&plan, &claim) {
        (Some(plan), _) => (plan.algorithm, &plan.text[..]),
        (None, Some(claim)) => (claim.algorithm, kind.unwrap_or(claim.kind())),
        (None, None) => return Ok((default_checksum(parts), Vec::new())),
    };
    let of_part = |part: &Part| {
        let mut own =
            attributes::checksum(&part.entry().attributes).into_iter().chain(default_of(part));
        Some((own.find(|it| it.algorithm == algorithm)?, part.entry().size))
    };
    require(
        kind.is_none_or(|kind| kind == planned),
        Code::BadDigest,
        "the checksum's type is not the one that the upload was begun with",
    )?;
    let is_as_planned = claim.as_ref().is_none_or(|it| it.algorithm == algorithm);
    let of_parts = parts.iter().map(of_part).collect::<Option<OfParts>>().filter(|_| is_as_planned);
    let of_parts = of_parts.ok_or_else(|| {
        fail(
            Code::InvalidRequest,
            "the checksum is not of the kind that the upload and its parts have",
        )
    })?;
    let combined =
        (planned == FULL_OBJECT).then(|| Checksum::combined(algorithm, &of_parts)).flatten();
    let checksum = combined.unwrap_or_else(|| Checksum::composite(algorithm, &of_parts));
    claim
        .map_or(Ok(()), |claim| checksum.require_same(&claim.text))
        .map(|()| (Some(checksum), of_parts))
}

fn default_checksum(parts: &[Part]) -> Option<Checksum> {
    let of_parts = parts.iter().map(|part| Some((default_of(part)?, part.entry().size)));
    Checksum::combined(Algorithm::DEFAULT, &of_parts.collect::<Option<OfParts>>()?)
}

fn default_of(part: &Part) -> Option<Checksum> {
    Some(Checksum {
        algorithm: Algorithm::DEFAULT,
        text: part.entry().attributes.get(DEFAULT_CHECKSUM)?.clone(),
    })
}
