//! A node's own settings.

use std::path::Path;

use bytesize::ByteSize;
use datacube_overlay::Address;
use serde::Deserialize;
use toml::{Spanned, Value};

use super::files;
use crate::Error;

const FILE: &str = "datacube.toml";
/// Less would be used up by the first few objects, and is more likely a forgotten unit.
const LEAST_CAPACITY_BYTES: u64 = 1 << 20;

/// A node's settings, as in `datacube.toml`. What is left out is chosen, or taken from that file.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The UDP address to listen on.
    pub listen: Option<Address>,
    /// The address that others use, if that is not the same.
    pub advertise: Option<Address>,
    /// The size at which the node takes no more objects.
    pub capacity_bytes: Option<u64>,
    /// The memory for `archive` segments that the node has read.
    pub cache_bytes: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    listen: Option<Address>,
    advertise: Option<Address>,
    capacity: Option<Spanned<Value>>,
    cache: Option<Spanned<Value>>,
}

impl Config {
    /// Reads a capacity as people type it, like `500GB` or `1.5 TiB`.
    pub fn parse_capacity(text: &str) -> Result<u64, Error> {
        match text.trim().parse::<ByteSize>() {
            Ok(ByteSize(bytes)) if bytes >= LEAST_CAPACITY_BYTES => Ok(bytes),
            _ => Err(Error::Invalid(
                "a capacity is a size of at least 1 MiB, like 500GB or 1.5 TiB".into(),
            )),
        }
    }

    /// These settings, with the gaps filled from the file in `home`.
    pub(super) fn over_file(&self, home: &Path) -> Result<Self, Error> {
        let path = home.join(FILE);
        let file = Self::parse(&files::read_text(&path)?.unwrap_or_default());
        let file = file.map_err(|cause| Error::Setup(format!("{}, {cause}", path.display())))?;
        Ok(Self {
            listen: self.listen.clone().or(file.listen),
            advertise: self.advertise.clone().or(file.advertise),
            capacity_bytes: self.capacity_bytes.or(file.capacity_bytes),
            cache_bytes: self.cache_bytes.or(file.cache_bytes),
        })
    }

    fn parse(text: &str) -> Result<Self, String> {
        let at = |offset: usize, cause: &dyn std::fmt::Display| {
            format!("line {}: {cause}", line_of(text, offset))
        };
        let written: Written = toml::from_str(text).map_err(|error| {
            at(
                error.span().map_or(0, |span| span.start),
                &format!("{}; a setting looks like: capacity = \"500GB\"", error.message()),
            )
        })?;
        let size = |value: Option<Spanned<Value>>, parse: fn(&str) -> Result<u64, Error>| {
            let size = value.map(|value| {
                let typed = value
                    .get_ref()
                    .as_str()
                    .map_or_else(|| value.get_ref().to_string(), Into::into);
                parse(&typed).map_err(|error| at(value.span().start, &error))
            });
            size.transpose()
        };
        Ok(Self {
            listen: written.listen,
            advertise: written.advertise,
            capacity_bytes: size(written.capacity, Self::parse_capacity)?,
            cache_bytes: size(written.cache, parse_cache)?,
        })
    }

    /// Saves these settings, leaving the file alone if it says the same already.
    pub(super) fn write(&self, home: &Path) -> Result<(), Error> {
        if home.join(FILE).exists() && Self::default().over_file(home)? == *self {
            return Ok(());
        }
        let quoted = |address: &Address| format!("\"{address}\"");
        // Port 0 asked for a free port once. The view remembers which it was.
        let listen = self.listen.as_ref().filter(|listen| listen.port() != 0);
        let line = |name: &str, value: Option<String>, example: &str| match value {
            Some(value) => format!("{name} = {value}"),
            None => format!("# {name} = \"{example}\""),
        };
        let text = [
            "# The UDP address to listen on. Without it, the node stays where it last was.".into(), line("listen", listen.map(quoted), "192.0.2.7:7440"),
            "\n# The address that other machines use, if it is not the one above.".into(),
            line("advertise", self.advertise.as_ref().map(quoted), "node.example.org:7440"),
            "\n# The size at which this node takes no more objects, like \"500GB\" or a number of bytes.".into(),
            line("capacity", self.capacity_bytes.map(|bytes| bytes.min(i64::MAX as u64).to_string()), "500GB"),
            "\n# The memory for archive segments that this node has read.".into(),
            line("cache", self.cache_bytes.map(|bytes| bytes.min(i64::MAX as u64).to_string()), "64MiB"),
        ];
        files::replace(&home.join(FILE), &text.join("\n"))
    }
}

fn parse_cache(text: &str) -> Result<u64, Error> {
    let bytes = text.trim().parse::<ByteSize>().map(|ByteSize(bytes)| bytes).ok();
    let bytes = bytes.filter(|bytes| *bytes == 0 || *bytes >= LEAST_CAPACITY_BYTES);
    bytes.ok_or_else(|| {
        Error::Invalid("a cache is 0, or a size of at least 1 MiB like 64MiB".into())
    })
}

pub(super) fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<Config, String> {
        let home = tempfile::tempdir().unwrap();
        std::fs::write(home.path().join(FILE), bytes).unwrap();
        Config::default().over_file(home.path()).map_err(|error| error.to_string())
    }

    #[test]
    fn the_file_reads_the_same_however_it_was_saved() {
        let text = "# é\r\nlisten = '127.0.0.1:1'\r\ncapacity = \"1.5 GiB\"";
        let marked = format!("\u{feff}{text}");
        let utf16 =
            |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        for bytes in
            [text.into(), marked.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
        {
            let config = read(&bytes).unwrap();
            assert_eq!(
                (config.listen.unwrap().as_str(), config.capacity_bytes),
                ("127.0.0.1:1", Some(3 << 29))
            );
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, expected) in [
            ("\nlisen = 'a:1'", "line 2: unknown field `lisen`"),
            ("listen = 'nowhere'", "line 1: an address is a host and a port"),
            ("\n\ncapacity = 500", "line 3: a capacity is a size"),
            ("capacity = '1,5 TB'", "line 1: a capacity is a size"),
        ] {
            let error = read(text.as_bytes()).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn what_is_written_reads_back_and_gives_way_to_what_is_passed() {
        let home = tempfile::tempdir().unwrap();
        let (listen, advertise) = (Some("[::1]:1".parse().unwrap()), Some("a:2".parse().unwrap()));
        let saved =
            Config { listen, advertise, capacity_bytes: Some(5_000_000), cache_bytes: Some(0) };
        saved.write(home.path()).unwrap();
        let passed = Config { capacity_bytes: Some(7), ..Config::default() };
        assert_eq!(
            passed.over_file(home.path()).unwrap(),
            Config { capacity_bytes: Some(7), ..saved }
        );
    }
}
