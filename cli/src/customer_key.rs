//! Reading the key of an object that an S3 client stored with SSE-C.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};
use data_encoding::{BASE64, HEXLOWER_PERMISSIVE};
use datacube_node::CustomerKey;

const MAX_FILE_BYTES: u64 = 1024;

/// The file has the 32 bytes themselves, as the AWS CLI takes them, or has them in base64 or hexadecimal.
pub(crate) fn read(path: &Path) -> Result<CustomerKey> {
    let failure = || format!("cannot read a customer key from {}", path.display());
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|it| it.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
        .with_context(failure)?;
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
    let forms = [
        Some(bytes.clone()),
        Some(text.into()),
        BASE64.decode(text).ok(),
        HEXLOWER_PERMISSIVE.decode(text).ok(),
    ];
    let key = forms.into_iter().flatten().find_map(|it| it.try_into().ok());
    key.map(CustomerKey::new)
        .context("it must have 32 bytes, as they are or in base64 or hexadecimal")
        .with_context(failure)
}
