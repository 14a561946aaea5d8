//! The `aws-chunked` encoding. s3s would hold each chunk whole in memory, however long, and take a
//! body that stops between two chunks to be complete.

use bytes::Bytes;
use ring::digest::{Context, SHA256, digest};
use s3s::S3ErrorCode as Code;

use super::Wire;
use crate::failure::{Failure, Result, fail, require};
use crate::signature::Chain;

const MAX_TRAILER_LINES: usize = 16;

pub(super) struct Chunks {
    /// `None` if they are not signed.
    chain: Option<Chain>,
    /// These three are of the present chunk.
    left_bytes: u64,
    hash: Context,
    signature: String,
    pub(super) trailers: Vec<(String, String)>,
}

impl Chunks {
    pub(super) fn new(chain: Option<Chain>) -> Self {
        Self {
            chain,
            left_bytes: 0,
            hash: Context::new(&SHA256),
            signature: String::new(),
            trailers: Vec::new(),
        }
    }

    pub(super) async fn next(&mut self, wire: &Wire) -> Result<Option<Bytes>> {
        if self.left_bytes == 0 {
            let line = wire.line().await?.ok_or_else(cut_short)?;
            let (size, signature) = line.split_once(";chunk-signature=").unwrap_or((&line, ""));
            self.left_bytes = u64::from_str_radix(size, 16)
                .map_err(|_| fail(Code::InvalidRequest, "a chunk does not start with its size"))?;
            self.signature = signature.into();
        }
        if self.left_bytes == 0 {
            self.check_chunk()?;
            return self.read_trailers(wire).await.map(|()| None);
        }
        let piece = wire.take(self.left_bytes).await?.ok_or_else(cut_short)?;
        self.left_bytes -= piece.len() as u64;
        if self.chain.is_some() {
            self.hash.update(&piece);
        }
        if self.left_bytes == 0 {
            require(
                wire.line().await?.ok_or_else(cut_short)?.is_empty(),
                Code::InvalidRequest,
                "a chunk is longer than its size",
            )?;
            self.check_chunk()?;
        }
        Ok(Some(piece))
    }

    fn check_chunk(&mut self) -> Result<()> {
        let Some(chain) = &mut self.chain else { return Ok(()) };
        let hash = std::mem::replace(&mut self.hash, Context::new(&SHA256)).finish();
        chain.follow("PAYLOAD", &[digest(&SHA256, b"").as_ref(), hash.as_ref()], &self.signature)
    }

    async fn read_trailers(&mut self, wire: &Wire) -> Result<()> {
        let (mut signature, mut lines) = (String::new(), 0);
        while let Some(line) = wire.line().await? {
            lines += 1;
            match line.split_once(':').map(|(name, value)| {
                (name.to_ascii_lowercase(), value.trim_matches([' ', '\t']).to_owned())
            }) {
                _ if lines > MAX_TRAILER_LINES => {
                    return Err(fail(Code::InvalidRequest, "too much follows the last chunk"));
                }
                Some((name, value)) if name == "x-amz-trailer-signature" => signature = value,
                Some(trailer) => self.trailers.push(trailer),
                None => require(
                    line.is_empty(),
                    Code::InvalidRequest,
                    "what follows the last chunk is not a trailer",
                )?,
            }
        }
        let Some(chain) = self.chain.as_mut().filter(|_| !self.trailers.is_empty()) else {
            return Ok(());
        };
        self.trailers.sort();
        let text = String::from_iter(
            self.trailers.iter().map(|(name, value)| format!("{name}:{value}\n")),
        );
        chain.follow("TRAILER", &[digest(&SHA256, text.as_bytes()).as_ref()], &signature)
    }
}

fn cut_short() -> Failure {
    fail(Code::IncompleteBody, "the body ends before its last chunk")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example with a trailer in AWS's reference for signature version 4.
    const SEED: &str = "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e";

    fn example() -> Vec<u8> {
        let chunks = [
            (65536, "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2"),
            (1024, "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7"),
            (0, "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992"),
        ];
        let chunks = chunks
            .map(|(size, signature)| {
                format!("{size:x};chunk-signature={signature}\r\n{}", "a".repeat(size))
            })
            .join("\r\n");
        let signature = "d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435";
        format!("{chunks}x-amz-checksum-crc32c:sOO8/Q==\r\nx-amz-trailer-signature:{signature}")
            .into()
    }

    /// How many bytes it had, and its trailers.
    async fn decode(body: &[u8], piece_bytes: usize) -> Result<(usize, usize)> {
        let pieces = Vec::from_iter(
            body.chunks(piece_bytes).map(|piece| Ok::<_, Failure>(Bytes::copy_from_slice(piece))),
        );
        let wire = Wire::new(
            s3s::dto::StreamingBlob::wrap(futures_util::stream::iter(pieces)).into(),
            false,
        );
        let (mut chunks, mut bytes) = (Chunks::new(Some(Chain::from_aws_example(SEED))), 0);
        while let Some(piece) = chunks.next(&wire).await? {
            assert!(piece.len() <= piece_bytes);
            bytes += piece.len();
        }
        Ok((bytes, chunks.trailers.len()))
    }

    #[tokio::test]
    async fn awss_example_decodes_however_it_arrives_and_not_if_it_is_changed_or_cut() {
        let body = example();
        for piece_bytes in [1, 7, 4096, 1 << 20] {
            assert_eq!(decode(&body, piece_bytes).await.unwrap(), (66560, 1));
        }
        for at in (0..100).chain(65600..65800).chain(body.len() - 250..body.len()) {
            let mut changed = body.clone();
            changed[at] ^= 1;
            assert!(decode(&changed, 4096).await.is_err(), "{at}");
            // With no trailer at all it is whole, and whoever expects one finds it missing.
            assert!(
                decode(&body[..at], 4096).await.ok().is_none_or(|found| found == (66560, 0)),
                "{at}"
            );
        }
    }
}
