//! Beginning an upload in parts, adding to it, and giving it up.

use datacube_client::Multipart;
use s3s::S3ErrorCode as Code;
use s3s::dto::*;

use super::list::page_limit;
use super::write::{Destination, Source, Written, check_append, write};
use crate::access::gate;
use crate::attributes::{self, INITIATOR, etag, storage_class};
use crate::call::{Call, name, timestamp};
use crate::checksum::{Algorithm, COMPOSITE, Checksum, Digests, FULL_OBJECT, for_xml};
use crate::failure::{Result, fail, require};
use crate::{conditions, encryption, expiry};

pub(super) async fn create(
    call: &Call,
    input: CreateMultipartUploadInput,
) -> Result<CreateMultipartUploadOutput> {
    let (mut options, algorithm) = (
        attributes::options(call).await?,
        call.header("x-amz-checksum-algorithm").map(Algorithm::named).transpose()?,
    );
    let plan = match (algorithm, input.checksum_type.as_ref().map(|it| it.as_str())) {
        (None, None) => None,
        (Some(algorithm @ Algorithm::Crc64Nvme), None) => Some((algorithm, FULL_OBJECT)),
        (Some(algorithm), None | Some(COMPOSITE)) if algorithm != Algorithm::Crc64Nvme => {
            Some((algorithm, COMPOSITE))
        }
        (Some(algorithm), Some(FULL_OBJECT)) if algorithm.crc().is_some() => {
            Some((algorithm, FULL_OBJECT))
        }
        _ => {
            return Err(fail(
                Code::InvalidRequest,
                "a FULL_OBJECT checksum takes a CRC, and a COMPOSITE one any algorithm but CRC64NVME",
            ));
        }
    };
    attributes::set_checksum(
        &mut options.attributes,
        plan.map(|(algorithm, kind)| Checksum { algorithm, text: kind.into() }).as_ref(),
    );
    let name = name(&input.bucket, &input.key)?;
    conditions::check_early(call, &name).await?;
    check_append(call, &name).await?;
    options
        .attributes
        .extend(call.caller.append_only_key().map(|id| (INITIATOR.into(), id.into())));
    let upload = call.client.begin_multipart(&name, &options).await?;
    encryption::announce(call, upload.has_customer_key());
    expiry::announce_abort(call, &upload);
    let (checksum_algorithm, checksum_type) = checksum_plan(&upload);
    Ok(CreateMultipartUploadOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(upload.id()),
        checksum_algorithm,
        checksum_type,
        ..Default::default()
    })
}

pub(super) async fn put_part(call: &Call, input: UploadPartInput) -> Result<UploadPartOutput> {
    let number = part_number(call)?;
    let digests = Digests::of(call, true)?;
    let upload = find(call, &input.upload_id, true).await?;
    let planned = attributes::checksum(upload.attributes()).map(|plan| plan.algorithm);
    let is_as_planned =
        planned.zip(digests.algorithm).is_none_or(|(planned, given)| planned == given);
    require(
        is_as_planned,
        Code::InvalidRequest,
        "the part's checksum is not of the kind that the upload was begun with",
    )?;
    let (algorithm, source) =
        (planned.or(digests.algorithm), Source::Request(call.take_payload()?, digests));
    let Written { e_tag, checksum, .. } =
        write(call, source, algorithm, Destination::Part(&upload, number)).await?;
    checksum.inspect(|checksum| checksum.add_to(call));
    Ok(UploadPartOutput { e_tag, ..Default::default() })
}

pub(super) async fn list_parts(call: &Call, input: ListPartsInput) -> Result<ListPartsOutput> {
    let (upload, limit) =
        (find(call, &input.upload_id, false).await?, page_limit("max-parts", input.max_parts)?);
    let after = input.part_number_marker.unwrap_or(0).max(0);
    let mut parts = call.client.parts(&upload, after as u32, limit as usize + 1).await?;
    let is_truncated = Some(limit > 0 && parts.len() > limit as usize);
    parts.truncate(limit as usize);
    expiry::announce_abort(call, &upload);
    let shows_checksums =
        !upload.has_customer_key() || encryption::customer_key(call, encryption::OWN)?.is_some();
    let show = |part: &datacube_client::Part| {
        let entry = part.entry();
        Part {
            part_number: Some(part.number() as i32),
            e_tag: Some(ETag::Strong(etag(entry))),
            last_modified: timestamp(entry.written),
            size: Some(entry.size as i64),
            checksum_sha256: for_xml(
                attributes::checksum(&entry.attributes).filter(|_| shows_checksums),
            ),
            ..Default::default()
        }
    };
    let (checksum_algorithm, checksum_type) = checksum_plan(&upload);
    Ok(ListPartsOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(input.upload_id),
        checksum_algorithm,
        checksum_type,
        initiator: initiator(call),
        owner: Some(call.owner()),
        storage_class: Some(storage_class(upload.attributes(), upload.class()).into()),
        is_truncated,
        max_parts: Some(limit),
        part_number_marker: Some(after),
        next_part_number_marker: Some(parts.last().map_or(after, |part| part.number() as i32)),
        parts: Some(parts.iter().map(show).collect()),
        ..Default::default()
    })
}

pub(super) async fn abort(
    call: &Call,
    input: AbortMultipartUploadInput,
) -> Result<AbortMultipartUploadOutput> {
    let upload = find(call, &input.upload_id, false).await?;
    if input.if_match_initiated_time.is_some_and(|it| Some(it) != timestamp(upload.started())) {
        return Err(conditions::unmet("", "x-amz-if-match-initiated-time"));
    }
    Ok(call.client.abort_multipart(&upload).await.map(|()| Default::default())?)
}

/// Looks up an upload to the request's key. An append-only key can reach only those that it began.
pub(super) async fn find(call: &Call, id: &str, needs_customer_key: bool) -> Result<Multipart> {
    let mut upload =
        call.client.multipart(&name(&call.target.bucket, &call.target.key)?, id).await?;
    if call
        .caller
        .append_only_key()
        .is_some_and(|own| upload.attributes().get(INITIATOR).is_none_or(|it| it != own))
    {
        return Err(gate::denied("the access key is append-only, and another began this upload"));
    }
    encryption::unlock_upload(call, &mut upload, needs_customer_key).map(|()| upload)
}

pub(super) fn part_number(call: &Call) -> Result<u32> {
    call.part_number()?.ok_or_else(|| fail(Code::InvalidRequest, "a part needs a partNumber"))
}

pub(super) fn checksum_plan(
    upload: &Multipart,
) -> (Option<ChecksumAlgorithm>, Option<ChecksumType>) {
    attributes::checksum(upload.attributes())
        .map(|plan| (ChecksumAlgorithm::from_static(plan.algorithm.name()), plan.text.into()))
        .unzip()
}

pub(super) fn initiator(call: &Call) -> Option<Initiator> {
    let Owner { display_name, id } = call.owner();
    Some(Initiator { display_name, id })
}
