//! The checksums that S3 has, and holding a body to those that came with it.

use std::borrow::Cow;

use crc_fast::CrcAlgorithm;
use data_encoding::BASE64;
use md5::{Digest, Md5};
use ring::digest;
use s3s::S3ErrorCode as Code;
use xxhash_rust::{xxh3::Xxh3, xxh64::Xxh64};

use crate::call::Call;
use crate::failure::{Result, fail, require, unsupported};
use crate::payload::Payload;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
    Sha512,
    Md5,
    XxHash64,
    XxHash3,
    XxHash128,
}

impl Algorithm {
    pub(crate) const ALL: [Self; 10] = [
        Self::Crc32,
        Self::Crc32c,
        Self::Crc64Nvme,
        Self::Sha1,
        Self::Sha256,
        Self::Sha512,
        Self::Md5,
        Self::XxHash64,
        Self::XxHash3,
        Self::XxHash128,
    ];
    /// As on AWS, an object gets this if its writer asks for none.
    pub(crate) const DEFAULT: Self = Self::Crc64Nvme;

    pub(crate) fn name(self) -> &'static str {
        [
            "CRC32",
            "CRC32C",
            "CRC64NVME",
            "SHA1",
            "SHA256",
            "SHA512",
            "MD5",
            "XXHASH64",
            "XXHASH3",
            "XXHASH128",
        ][self as usize]
    }

    pub(crate) fn named(name: &str) -> Result<Self> {
        Self::ALL
            .into_iter()
            .find(|it| it.name().eq_ignore_ascii_case(name.trim()))
            .ok_or_else(|| unsupported(format_args!("the checksum {name:?}")))
    }

    pub(crate) fn header(self) -> String {
        format!("x-amz-checksum-{}", self.name().to_ascii_lowercase())
    }

    /// The CRC that it is, and its length in bytes.
    pub(crate) fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Self::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Self::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Self::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            _ => None,
        }
    }
}

/// A checksum as S3 writes it: in base64, and if it is a checksum of parts' checksums, with `-` and
/// their number.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Checksum {
    pub(crate) algorithm: Algorithm,
    pub(crate) text: String,
}

pub(crate) const COMPOSITE: &str = "COMPOSITE";
pub(crate) const FULL_OBJECT: &str = "FULL_OBJECT";

impl Checksum {
    pub(crate) fn kind(&self) -> &'static str {
        if self.text.contains('-') { COMPOSITE } else { FULL_OBJECT }
    }

    /// That of the checksums of `parts`.
    pub(crate) fn composite(algorithm: Algorithm, parts: &[(Self, u64)]) -> Self {
        let mut hasher = Hasher::new(algorithm);
        parts.iter().for_each(|(part, _)| hasher.update(&part.bytes()));
        Self { algorithm, text: format!("{}-{}", hasher.finish().text, parts.len()) }
    }

    /// The CRC of `parts` of these sizes, laid end to end.
    pub(crate) fn combined(algorithm: Algorithm, parts: &[(Self, u64)]) -> Option<Self> {
        let (crc, length) = algorithm.crc()?;
        let value =
            |part: &Self| part.bytes().iter().fold(0, |value, byte| value << 8 | u64::from(*byte));
        let whole = parts.iter().fold(0, |whole, (part, size)| {
            crc_fast::checksum_combine(crc, whole, value(part), *size)
        });
        Some(Self { algorithm, text: BASE64.encode(&whole.to_be_bytes()[8 - length..]) })
    }

    /// Fails unless it is as `claimed`, with or without its number of parts.
    pub(crate) fn require_same(&self, claimed: &str) -> Result<()> {
        let is_same = claimed == self.text || self.text.split('-').next() == Some(claimed);
        require(
            is_same,
            Code::BadDigest,
            &format!("the {} that was given is not that of the data", self.algorithm.name()),
        )
    }

    pub(crate) fn add_to(&self, call: &Call) {
        call.reply_with(&self.algorithm.header(), &self.text);
    }

    fn bytes(&self) -> Vec<u8> {
        BASE64.decode(self.text.as_bytes()).unwrap_or_default()
    }
}

/// s3s has fields for only some algorithms. So every checksum goes into the field for SHA-256 in this form, and
/// [`with_own_elements`] then puts it right.
pub(crate) fn for_xml(checksum: Option<Checksum>) -> Option<String> {
    checksum.map(|it| format!("{} {}", it.algorithm.name(), it.text))
}

pub(crate) fn with_own_elements(xml: &str) -> Cow<'_, str> {
    let mut pieces = xml.split("<ChecksumSHA256>");
    pieces.next().filter(|start| start.len() < xml.len()).map_or(xml.into(), |start| {
        let renamed = pieces.filter_map(|piece| {
            let (checksum, rest) = piece.split_once("</ChecksumSHA256>")?;
            let (name, text) = checksum.split_once(' ')?;
            Some(format!("<Checksum{name}>{text}</Checksum{name}>{rest}"))
        });
        String::from_iter([start.into()].into_iter().chain(renamed)).into()
    })
}

pub(crate) struct Hasher(Algorithm, Box<State>);

#[allow(clippy::large_enum_variant)]
enum State {
    Crc(crc_fast::Digest, usize),
    Sha(digest::Context),
    Md5(Md5),
    Xxh64(Xxh64),
    Xxh3(Xxh3),
}

impl Hasher {
    pub(crate) fn new(algorithm: Algorithm) -> Self {
        let sha = |which| State::Sha(digest::Context::new(which));
        let state = match (algorithm.crc(), algorithm) {
            (Some((crc, length)), _) => State::Crc(crc_fast::Digest::new(crc), length),
            (_, Algorithm::Sha1) => sha(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            (_, Algorithm::Sha256) => sha(&digest::SHA256),
            (_, Algorithm::Sha512) => sha(&digest::SHA512),
            (_, Algorithm::Md5) => State::Md5(Md5::new()),
            (_, Algorithm::XxHash64) => State::Xxh64(Xxh64::new(0)),
            _ => State::Xxh3(Xxh3::new()),
        };
        Self(algorithm, state.into())
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        match &mut *self.1 {
            State::Crc(it, _) => it.update(bytes),
            State::Sha(it) => it.update(bytes),
            State::Md5(it) => it.update(bytes),
            State::Xxh64(it) => it.update(bytes),
            State::Xxh3(it) => it.update(bytes),
        }
    }

    pub(crate) fn finish(self) -> Checksum {
        let text = match *self.1 {
            State::Crc(it, length) => {
                BASE64.encode(&crc_fast::Digest::finalize(&it).to_be_bytes()[8 - length..])
            }
            State::Sha(it) => BASE64.encode(it.finish().as_ref()),
            State::Md5(it) => BASE64.encode(&it.finalize()),
            State::Xxh64(it) => BASE64.encode(&it.digest().to_be_bytes()),
            State::Xxh3(it) if self.0 == Algorithm::XxHash128 => {
                BASE64.encode(&it.digest128().to_be_bytes())
            }
            State::Xxh3(it) => BASE64.encode(&it.digest().to_be_bytes()),
        };
        Checksum { algorithm: self.0, text }
    }
}

/// What a request says that its body comes to.
#[derive(Default)]
pub(crate) struct Digests {
    md5: Option<[u8; 16]>,
    pub(crate) algorithm: Option<Algorithm>,
    /// The checksum, if it is in a header.
    claimed: Option<String>,
    is_in_trailer: bool,
}

impl Digests {
    pub(crate) fn of(call: &Call, has_checksum: bool) -> Result<Self> {
        let md5 = call.header("content-md5").map(|text| {
            let bytes = BASE64.decode(text.as_bytes()).ok().and_then(|bytes| bytes.try_into().ok());
            bytes.ok_or_else(|| {
                fail(Code::InvalidDigest, "Content-MD5 is not 16 bytes in base64")
                    .with("Content-MD5", text)
            })
        });
        let mut digests = Self { md5: md5.transpose()?, ..Self::default() };
        if !has_checksum {
            return Ok(digests);
        }
        let mut algorithms = Vec::from_iter(
            Algorithm::ALL.into_iter().filter(|it| call.header(&it.header()).is_some()),
        );
        digests.claimed =
            algorithms.first().and_then(|it| call.header(&it.header())).map(Into::into);
        if let Some(name) = call.header("x-amz-trailer") {
            algorithms.push(Algorithm::named(
                name.to_ascii_lowercase().trim_start_matches("x-amz-checksum-"),
            )?);
            digests.is_in_trailer = true;
        }
        require(
            algorithms.len() <= 1,
            Code::InvalidRequest,
            "a request can have only one checksum",
        )?;
        let named =
            call.header("x-amz-sdk-checksum-algorithm").map(Algorithm::named).transpose()?;
        digests.algorithm = algorithms.pop().or(named);
        Ok(digests)
    }

    /// `checksum` must be by [`algorithm`](Self::algorithm), if that is set.
    pub(crate) fn verify(
        &self,
        payload: &Payload,
        md5: Option<[u8; 16]>,
        checksum: Option<&Checksum>,
    ) -> Result<()> {
        if let Some(claimed) = self.md5
            && md5 != Some(claimed)
        {
            let message = "the Content-MD5 that was given is not that of the body";
            return Err(fail(Code::BadDigest, message)
                .with("ExpectedDigest", BASE64.encode(&claimed))
                .with("CalculatedDigest", BASE64.encode(&md5.unwrap_or_default())));
        }
        let expected = self.algorithm.filter(|_| self.is_in_trailer).map(Algorithm::header);
        let is_as_declared = payload.trailers().iter().map(|(name, _)| name).eq(&expected);
        require(
            is_as_declared,
            Code::InvalidRequest,
            "the trailer is not the one that x-amz-trailer names",
        )?;
        let claimed = self.claimed.as_ref().or(payload.trailers().first().map(|(_, value)| value));
        claimed.zip(checksum).map_or(Ok(()), |(claimed, checksum)| checksum.require_same(claimed))
    }

    pub(crate) async fn read_all(self, mut payload: Payload) -> Result<Vec<u8>> {
        let (mut body, mut hasher) = (Vec::new(), self.algorithm.map(Hasher::new));
        while let Some(piece) = payload.next().await? {
            body.extend_from_slice(&piece);
        }
        hasher.iter_mut().for_each(|hasher| hasher.update(&body));
        self.verify(
            &payload,
            self.md5.map(|_| Md5::digest(&body).into()),
            hasher.map(Hasher::finish).as_ref(),
        )
        .map(|()| body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(algorithm: Algorithm, bytes: &[u8]) -> (Checksum, u64) {
        let mut hasher = Hasher::new(algorithm);
        hasher.update(bytes);
        (hasher.finish(), bytes.len() as u64)
    }

    #[test]
    fn each_gives_its_standard_check_value_and_a_crc_combines() {
        let values = [
            "cbf43926",
            "e3069283",
            "ae8b14860a799888",
            "f7c3bc1d808e04732adf679965ccc34ca7ae3441",
            "15e2b0d3c33891ebb0f1ef609ec419420c20e320ce94c65fbc8c3312448eb225",
            "d9e6762dd1c8eaf6d61b3c6192fc408d4d6d5f1176d0c29169bc24e71c3f274ad27fcd5811b313d681f7e55ec02d73d499c95455b6b5bb503acf574fba8ffe85",
            "25f9e794323b453885f5181f1b624d0b",
            "8cb841db40e6ae83",
            "72dcb18b67a17dff",
            "33119477ede5dcd5e9716427681d5860",
        ];
        for (algorithm, value) in Algorithm::ALL.into_iter().zip(values) {
            let (whole, _) = of(algorithm, b"123456789");
            assert_eq!(data_encoding::HEXLOWER.encode(&whole.bytes()), value);
            let parts = [&b"1234"[..], b"", b"56789"].map(|part| of(algorithm, part));
            assert_eq!(Checksum::combined(algorithm, &parts), algorithm.crc().and(Some(whole)));
        }
    }
}
