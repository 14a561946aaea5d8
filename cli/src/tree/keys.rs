//! The key of any path that Linux allows, for `put -a`. This mapping is a stored format.
//!
//! A key is UTF-8, so each other byte is written as `‛` and two hexadecimal digits, and so is each byte of `‛`
//! itself. A key is also short. So the rest of a long path is written as `‛~` and its hash, and is kept in an attribute.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use data_encoding::{BASE64, HEXUPPER};
use datacube_node::{Attributes, MAX_KEY_BYTES};

use super::inode::Inode;

const ESCAPE: char = '‛';
const REST: &str = "inode-path";
/// Leaves room for a slash, the hash of the rest of a path, and a directory's slash.
const MAX_PLAIN_BYTES: usize = MAX_KEY_BYTES - 40;
/// The key of a tree's own directory, if the tree is a whole bucket.
const ROOT: &str = "./";

/// The key of the `relative` path under `prefix`, and the attribute that goes with it if the path is long.
pub(crate) fn key_of(prefix: &str, relative: &Path, is_directory: bool) -> (String, Attributes) {
    let mut key = prefix.to_owned();
    let mut attributes = Attributes::new();
    let mut parts = relative.iter();
    while let (rest, Some(part)) = (parts.as_path(), parts.next()) {
        let part = escaped(part.as_bytes());
        if key.len() + part.len() > MAX_PLAIN_BYTES {
            let rest = rest.as_os_str().as_bytes();
            key.extend([&stand_in(rest), "/"]);
            attributes.insert(REST.into(), BASE64.encode(rest));
            break;
        }
        key.extend([&part, "/"]);
    }
    if !is_directory {
        key.pop();
    }
    (if key.is_empty() { ROOT.into() } else { key }, attributes)
}

/// The path of an object whose key is `relative` to a tree's prefix. It is empty for the tree's own directory.
///
/// Keys are not paths, and anyone with the owner's key may have chosen them. So this refuses any that could lead
/// outside the tree.
pub(crate) fn path_of(relative: &str, attributes: &Attributes) -> Result<PathBuf> {
    let is_archived = Inode::of(attributes).is_some();
    if relative.is_empty() || (is_archived && relative == ROOT) {
        return Ok(PathBuf::new());
    }
    let text = relative.strip_suffix('/').unwrap_or(relative);
    let mut bytes = text.as_bytes().to_vec();
    if is_archived {
        let rest = attributes.get(REST).and_then(|it| BASE64.decode(it.as_bytes()).ok());
        let start = rest.as_ref().and_then(|rest| text.strip_suffix(&stand_in(rest)));
        bytes = [unescaped(start.unwrap_or(text)), start.and(rest).unwrap_or_default()].concat();
    }
    let is_unsafe = |part: &[u8]| matches!(part, b"" | b"." | b"..") || part.contains(&0);
    ensure!(
        !bytes.split(|byte| *byte == b'/').any(is_unsafe),
        "its key is not a safe path; fetch it by itself, to a path of your choice"
    );
    Ok(OsString::from_vec(bytes).into())
}

fn stand_in(rest: &[u8]) -> String {
    format!("{ESCAPE}~{:.32}", blake3::hash(rest).to_hex())
}

fn escaped(bytes: &[u8]) -> String {
    let escape =
        |bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("{ESCAPE}{byte:02X}")));
    let own = escape(ESCAPE.to_string().as_bytes());
    let chunks =
        bytes.utf8_chunks().map(|it| it.valid().replace(ESCAPE, &own) + &escape(it.invalid()));
    chunks.collect()
}

fn unescaped(text: &str) -> Vec<u8> {
    let mut pieces = text.split(ESCAPE);
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces.map(str::as_bytes) {
        match piece.get(..2).and_then(|digits| HEXUPPER.decode(digits).ok()) {
            Some(byte) => bytes.extend([&byte, &piece[2..]].concat()),
            None => bytes.extend([ESCAPE.to_string().as_bytes(), piece].concat()),
        }
    }
    bytes
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::*;

    fn archived(mut attributes: Attributes) -> Attributes {
        attributes.insert("inode".into(), "file 644 0 0 0.0 0.0".into());
        attributes
    }

    #[test]
    fn every_path_comes_back_from_its_key() {
        let long = [[0xff; 255], [b'x'; 255]].repeat(7).join(&b'/');
        let hash = "p/‛~1f3e";
        for (path, start) in [
            (&b"a b/\n"[..], "p/a b/\n"),
            (b"\xff/caf\xe9", "p/‛FF/caf‛E9"),
            ("‛FF".as_bytes(), "p/‛E2‛80‛9BFF"),
            (&long, &hash[..6]),
        ] {
            let path = Path::new(OsStr::from_bytes(path));
            for is_directory in [false, true] {
                let (key, attributes) = key_of("p/", path, is_directory);
                assert!(key.starts_with(start) && key.ends_with('/') == is_directory, "{key}");
                assert_eq!(path_of(&key[2..], &archived(attributes)).unwrap(), path);
            }
        }
        assert_eq!(
            [key_of("p/", "".as_ref(), true).0, key_of("", "".as_ref(), true).0],
            ["p/", "./"]
        );
    }

    #[test]
    fn no_key_leads_outside_the_tree() {
        let hidden =
            |rest: &[u8]| (stand_in(rest), archived([(REST.into(), BASE64.encode(rest))].into()));
        let plain = ["..", "/a", "a//b", "‛2E‛2E/a", "‛2Fetc", "a‛00"]
            .map(|key| (key.into(), archived([].into())));
        for (key, attributes) in plain.into_iter().chain([hidden(b"../a"), hidden(b"/etc")]) {
            assert!(path_of(&key, &attributes).is_err(), "{key}");
        }
    }
}
