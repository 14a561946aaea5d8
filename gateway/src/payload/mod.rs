//! A request's body, which ends well only if it is all there and is what was signed.

mod chunks;
mod wire;

use std::ops::RangeInclusive;

use bytes::Bytes;
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use http::{HeaderMap, StatusCode};
use ring::digest::{Context, SHA256};
use s3s::S3ErrorCode as Code;

use self::chunks::Chunks;
pub(crate) use self::wire::{CLIENT_TIMEOUT, Wire};
use crate::failure::{Result, fail, fail_as, invalid_argument, require, unsupported};
use crate::head::text;
use crate::signature::Chain;

/// Enough for 10,000 parts, or for 1,000 keys that are all escapes.
const MAX_XML_BYTES: u64 = 8 << 20;
/// A body is held in memory before it is known whether its sender may do anything.
const MAX_ANONYMOUS_XML_BYTES: u64 = 1 << 20;
/// AWS's limit for one request.
const MAX_OBJECT_BYTES: u64 = 5 << 30;

/// What a body holds, which decides how long it may be.
#[derive(Clone, Copy)]
pub(crate) enum Limit {
    Object,
    Xml,
    AnonymousXml,
    /// The file in a form, with the least and the most that its policy allows.
    Form(u64, u64),
}

pub(crate) struct Payload {
    wire: Wire,
    chunks: Option<Box<Chunks>>,
    /// The hash so far, and what it should come to.
    sha256: Option<Box<(Context, Vec<u8>)>>,
    declared_bytes: Option<u64>,
    limit: Limit,
    read_bytes: u64,
    has_ended: bool,
}

impl Payload {
    pub(crate) fn new(
        wire: Wire,
        headers: &HeaderMap,
        chain: impl FnOnce() -> Option<Chain>,
    ) -> Result<Self> {
        let (mut chunks, mut sha256) = (None, None);
        match text(headers, "x-amz-content-sha256").unwrap_or("UNSIGNED-PAYLOAD") {
            "UNSIGNED-PAYLOAD" => {}
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => chunks = Some(Chunks::new(None).into()),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
                let unsigned =
                    || fail(Code::InvalidRequest, "signed chunks need a version 4 signature");
                chunks = Some(Chunks::new(Some(chain().ok_or_else(unsigned)?)).into())
            }
            other => {
                let hash = HEXLOWER_PERMISSIVE
                    .decode(other.as_bytes())
                    .ok()
                    .filter(|it| it.len() == SHA256.output_len());
                let hash = hash.ok_or_else(|| match other.starts_with("STREAMING-") {
                    true => unsupported("that kind of x-amz-content-sha256"),
                    false => invalid_argument(
                        "x-amz-content-sha256",
                        other,
                        "it is a SHA-256 in hexadecimal, or UNSIGNED-PAYLOAD",
                    ),
                })?;
                sha256 = Some((Context::new(&SHA256), hash).into());
            }
        }
        let length = |name| {
            text(headers, name)
                .map(|it| {
                    it.parse()
                        .map_err(|_| invalid_argument(name, it, format!("{name} is not a length")))
                })
                .transpose()
        };
        let declared_bytes = length(if chunks.is_some() {
            "x-amz-decoded-content-length"
        } else {
            "content-length"
        })?;
        // Otherwise its framing and its trailer would be stored as part of the object.
        let is_framed = headers.contains_key("x-amz-decoded-content-length")
            || headers.contains_key("x-amz-trailer");
        require(
            chunks.is_some() || !is_framed,
            Code::InvalidRequest,
            "a body in chunks needs an x-amz-content-sha256 that starts with STREAMING",
        )?;
        Ok(Self {
            wire,
            chunks,
            sha256,
            declared_bytes,
            limit: Limit::Xml,
            read_bytes: 0,
            has_ended: false,
        })
    }

    pub(crate) fn of_form(file: Wire, lengths: RangeInclusive<u64>) -> Self {
        let limit = Limit::Form(*lengths.start(), MAX_OBJECT_BYTES.min(*lengths.end()));
        Self {
            wire: file,
            chunks: None,
            sha256: None,
            declared_bytes: None,
            limit,
            read_bytes: 0,
            has_ended: false,
        }
    }

    pub(crate) fn has_length(&self) -> bool {
        self.declared_bytes.is_some()
    }

    pub(crate) fn within(self, limit: Limit) -> Result<Self> {
        let payload = Self { limit, ..self };
        payload.require_within(payload.declared_bytes.unwrap_or(0)).map(|()| payload)
    }

    fn require_within(&self, bytes: u64) -> Result<()> {
        match self.limit {
            Limit::Object if bytes > MAX_OBJECT_BYTES => {
                let message =
                    "one put or one part is at most 5 GiB; upload more than that in parts";
                Err(fail(Code::EntityTooLarge, message)
                    .with("ProposedSize", bytes)
                    .with("MaxSizeAllowed", MAX_OBJECT_BYTES))
            }
            Limit::Xml if bytes > MAX_XML_BYTES => {
                Err(fail(Code::MaxMessageLengthExceeded, "an XML body is at most 8 MiB")
                    .with("MaxMessageLengthBytes", MAX_XML_BYTES))
            }
            Limit::AnonymousXml if bytes > MAX_ANONYMOUS_XML_BYTES => Err(fail(
                Code::MaxMessageLengthExceeded,
                "an XML body that is not signed is at most 1 MiB",
            )
            .with("MaxMessageLengthBytes", MAX_ANONYMOUS_XML_BYTES)),
            Limit::Form(_, most) if bytes > most => {
                Err(fail(Code::EntityTooLarge, "the file is larger than the form allows")
                    .with("ProposedSize", bytes)
                    .with("MaxSizeAllowed", most))
            }
            Limit::Object | Limit::Xml | Limit::AnonymousXml | Limit::Form(..) => Ok(()),
        }
    }

    /// Nothing that this gives can be trusted until it has given `None`.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>> {
        let piece = match &mut self.chunks {
            _ if self.has_ended => return Ok(None),
            Some(chunks) => chunks.next(&self.wire).await?,
            None => self.wire.take(u64::MAX).await?,
        };
        self.read_bytes += piece.as_ref().map_or(0, |piece| piece.len() as u64);
        if let Some(declared) = self.declared_bytes
            && (self.read_bytes > declared || (self.read_bytes < declared && piece.is_none()))
        {
            return Err(fail(Code::IncompleteBody, "the body is not as long as it was said to be")
                .with("NumberBytesExpected", declared)
                .with("NumberBytesProvided", self.read_bytes));
        }
        self.require_within(self.read_bytes)?;
        if let (None, Limit::Form(least, _)) = (&piece, self.limit)
            && self.read_bytes < least
        {
            return Err(fail(Code::EntityTooSmall, "the file is smaller than the form allows")
                .with("ProposedSize", self.read_bytes)
                .with("MinSizeAllowed", least));
        }
        match (&piece, &mut self.sha256) {
            (Some(piece), Some(sha256)) => sha256.0.update(piece),
            (None, Some(sha256)) if sha256.0.clone().finish().as_ref() != sha256.1 => {
                let computed = HEXLOWER.encode(sha256.0.clone().finish().as_ref());
                let message = "the body is not the one that was signed";
                return Err(fail_as("XAmzContentSHA256Mismatch", StatusCode::BAD_REQUEST, message)
                    .with("ClientComputedContentSHA256", HEXLOWER.encode(&sha256.1))
                    .with("S3ComputedContentSHA256", computed));
            }
            _ => self.has_ended = piece.is_none(),
        }
        Ok(piece)
    }

    /// What came after the body, once that has ended.
    pub(crate) fn trailers(&self) -> &[(String, String)] {
        self.chunks.as_ref().map_or(&[], |chunks| &chunks.trailers)
    }
}
