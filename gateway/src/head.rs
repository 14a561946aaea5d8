//! Reading a request's path, query and headers.

use datacube_client::MAX_KEY_BYTES;
use http::HeaderMap;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use s3s::S3ErrorCode as Code;

use crate::failure::{Result, fail};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
pub(crate) const ESCAPED_IN_KEY: &AsciiSet = &ESCAPED.remove(b'/');

/// What a path names. The key is empty for a bucket, and both are for the list of buckets.
pub(crate) struct Target {
    pub(crate) bucket: String,
    pub(crate) key: String,
}

impl Target {
    /// Of `/BUCKET/KEY`, as a URL has it. The first slash may be left out.
    pub(crate) fn parse(path: &str) -> Result<Self> {
        let decoded = percent_decode_str(path).decode_utf8().map_err(|_| {
            fail(Code::InvalidURI, "a bucket's name and a key must be UTF-8").with("URI", path)
        })?;
        let decoded = decoded.strip_prefix('/').unwrap_or(&decoded);
        let (bucket, key) = decoded.split_once('/').unwrap_or((decoded, ""));
        check_key(key)?;
        Ok(Self { bucket: bucket.into(), key: key.into() })
    }
}

pub(crate) fn check_key(key: &str) -> Result<()> {
    if key.len() <= MAX_KEY_BYTES {
        return Ok(());
    }
    let message = format!("a key is at most {MAX_KEY_BYTES} bytes, and this one has {}", key.len());
    Err(fail(Code::KeyTooLongError, message)
        .with("Size", key.len())
        .with("MaxSizeAllowed", MAX_KEY_BYTES))
}

/// A query string, decoded.
#[derive(Default)]
pub(crate) struct Query(pub(crate) Vec<(String, String)>);

impl Query {
    pub(crate) fn parse(text: &str) -> Self {
        Self(form_urlencoded::parse(text.as_bytes()).into_owned().collect())
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| own == name).map(|(_, value)| &value[..])
    }
}

pub(crate) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap_or_default())
}

/// For one part of a URL.
pub(crate) fn escape(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// Like [`escape`], but slashes stay.
pub(crate) fn escape_key(key: &str) -> String {
    utf8_percent_encode(key, ESCAPED_IN_KEY).to_string()
}
