//! A request's body, which ends well only if it is all there and is what was signed.

mod chunks;
mod wire;

use bytes::Bytes;
use data_encoding::HEXLOWER_PERMISSIVE;
use http::{HeaderMap, StatusCode};
use ring::digest::{Context, SHA256};
use s3s::S3ErrorCode as Code;

use self::chunks::Chunks;
pub(crate) use self::wire::{PATIENCE, Wire};
use crate::failure::{Result, fail, fail_as, require, unsupported};
use crate::head::text;
use crate::signature::Chain;

pub(crate) struct Payload {
    wire: Wire,
    chunks: Option<Box<Chunks>>,
    /// The hash so far, and what it should come to.
    sha256: Option<Box<(Context, Vec<u8>)>>,
    declared_bytes: Option<u64>,
    limit_bytes: u64,
    read_bytes: u64,
    has_ended: bool,
}

impl Payload {
    pub(crate) fn new(
        wire: Wire,
        headers: &HeaderMap,
        chain: impl FnOnce() -> Chain,
    ) -> Result<Self> {
        let (mut chunks, mut sha256) = (None, None);
        match text(headers, "x-amz-content-sha256").unwrap_or("UNSIGNED-PAYLOAD") {
            "UNSIGNED-PAYLOAD" => {}
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => chunks = Some(Chunks::new(None).into()),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
                chunks = Some(Chunks::new(Some(chain())).into())
            }
            other => {
                let hash = HEXLOWER_PERMISSIVE
                    .decode(other.as_bytes())
                    .map_err(|_| unsupported("that kind of x-amz-content-sha256"))?;
                sha256 = Some((Context::new(&SHA256), hash).into());
            }
        }
        let length = |name| {
            text(headers, name)
                .map(|it| {
                    it.parse()
                        .map_err(|_| fail(Code::InvalidArgument, format!("{name} is not a length")))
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
            limit_bytes: 0,
            read_bytes: 0,
            has_ended: false,
        })
    }

    pub(crate) fn has_length(&self) -> bool {
        self.declared_bytes.is_some()
    }

    pub(crate) fn within(self, limit_bytes: u64) -> Result<Self> {
        let payload = Self { limit_bytes, ..self };
        payload.require_within(payload.declared_bytes.unwrap_or(0)).map(|()| payload)
    }

    fn require_within(&self, bytes: u64) -> Result<()> {
        match bytes <= self.limit_bytes {
            true => Ok(()),
            false => Err(fail(
                Code::EntityTooLarge,
                format!("the body of this request is at most {} MiB", self.limit_bytes >> 20),
            )),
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
        let is_as_declared = self
            .declared_bytes
            .is_none_or(|all| self.read_bytes == all || (self.read_bytes < all && piece.is_some()));
        require(
            is_as_declared,
            Code::IncompleteBody,
            "the body is not as long as it was said to be",
        )?;
        self.require_within(self.read_bytes)?;
        match (&piece, &mut self.sha256) {
            (Some(piece), Some(sha256)) => sha256.0.update(piece),
            (None, Some(sha256)) if sha256.0.clone().finish().as_ref() != sha256.1 => {
                return Err(fail_as(
                    "XAmzContentSHA256Mismatch",
                    StatusCode::BAD_REQUEST,
                    "the body is not the one that was signed",
                ));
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
