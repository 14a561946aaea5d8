//! A node's own settings.

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::str::FromStr;

use bytesize::ByteSize;
use datacube_client::home_dir::{files, line_of};
use datacube_overlay::Address;
use datacube_overlay::quic::RateLimits;
use datacube_protocol::Error;
use serde::Deserialize;
use toml::{Spanned, Table, Value};

use super::rate;

const FILE: &str = "datacube.toml";
/// A smaller size would be used up by the first few objects, and more likely means that the unit
/// was forgotten.
const LEAST_CAPACITY_BYTES: u64 = 1 << 20;
/// A larger size must be a mistake, and TOML's integers cannot hold much more.
const MAX_SIZE_BYTES: u64 = 1 << 60;

/// A node's settings, as in `datacube.toml`. A setting that is `None` is taken from that file, or
/// else gets a default.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The UDP address to listen on.
    pub listen: Option<Address>,
    /// The address that other machines use to reach the node, if it differs from `listen`.
    pub advertise: Option<Address>,
    /// The size at which the node takes no more objects.
    pub capacity_bytes: Option<u64>,
    /// The most that the node takes of any one owner's objects.
    pub quota_bytes: Option<u64>,
    /// The size of the in-memory cache of `archive` segments that the node has read.
    pub cache_bytes: Option<u64>,
    /// Where the node serves its status page and its metrics.
    pub admin: Option<AdminPort>,
    /// The most that the node sends, in bytes a second.
    pub upload_limit: Option<u64>,
    /// The most that the node receives, in bytes a second.
    pub download_limit: Option<u64>,
    /// The most data that the node fetches from other nodes, and the most that it gives them for their
    /// repairs, each in bytes a second.
    pub repair_limit: Option<u64>,
    /// Confirms that an empty store is on a new disk, and not on one that has failed to mount. This
    /// applies to one start only, and is never saved.
    pub is_new_disk: bool,
}

/// Where a node serves its status page and its metrics. By default that is 127.0.0.1, on the TCP
/// port with the same number as the node's UDP port.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub enum AdminPort {
    /// The node has no admin port.
    Off,
    /// This loopback address.
    At(SocketAddr),
}

impl FromStr for AdminPort {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim().to_ascii_lowercase().replace("localhost:", "127.0.0.1:");
        match text.parse::<SocketAddr>() {
            _ if text == "off" => Ok(Self::Off),
            Ok(address) if address.ip().is_loopback() => Ok(Self::At(address)),
            _ => Err(Error::Invalid(
                "the admin port asks for no key, so it is `off` or on loopback, like 127.0.0.1:7441".into(),
            )),
        }
    }
}

impl TryFrom<String> for AdminPort {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl fmt::Display for AdminPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => f.pad("off"),
            Self::At(address) => address.fmt(f),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    listen: Option<Address>,
    advertise: Option<Address>,
    capacity: Option<Spanned<Value>>,
    quota: Option<Spanned<Value>>,
    cache: Option<Spanned<Value>>,
    #[serde(alias = "upload-limit")]
    upload_limit: Option<Spanned<Value>>,
    #[serde(alias = "download-limit")]
    download_limit: Option<Spanned<Value>>,
    #[serde(alias = "repair-limit")]
    repair_limit: Option<Spanned<Value>>,
    admin: Option<AdminPort>,
}

impl Config {
    /// Reads a capacity or a quota as people type it, like `500GB` or `1.5 TiB`.
    pub fn parse_capacity(text: &str) -> Result<u64, Error> {
        parse_size(text).filter(|bytes| *bytes >= LEAST_CAPACITY_BYTES).ok_or_else(|| {
            Error::Invalid(
                "a capacity or a quota is a size from 1 MiB to 1 EiB, like 500GB or 1.5 TiB".into(),
            )
        })
    }

    /// Reads a bandwidth limit as people type it, like `20Mbit/s` or `5MB/s`, as bytes a second.
    pub fn parse_rate(text: &str) -> Result<u64, Error> {
        rate::parse(text)
    }

    pub(super) fn rate_limits(&self) -> RateLimits {
        let mut limits = RateLimits::default();
        limits.upload = self.upload_limit;
        limits.download = self.download_limit;
        limits.repair = self.repair_limit;
        limits
    }

    /// These settings, with each missing one taken from `datacube.toml` in the directory `home`.
    pub(super) fn over_file(&self, home: &Path) -> Result<Self, Error> {
        let path = home.join(FILE);
        let file = Self::parse(&files::read_text(&path)?.unwrap_or_default());
        let file = file.map_err(|cause| Error::Setup(format!("{}, {cause}", path.display())))?;
        Ok(Self {
            listen: self.listen.clone().or(file.listen),
            advertise: self.advertise.clone().or(file.advertise),
            capacity_bytes: self.capacity_bytes.or(file.capacity_bytes),
            quota_bytes: self.quota_bytes.or(file.quota_bytes),
            cache_bytes: self.cache_bytes.or(file.cache_bytes),
            admin: self.admin.or(file.admin),
            upload_limit: self.upload_limit.or(file.upload_limit),
            download_limit: self.download_limit.or(file.download_limit),
            repair_limit: self.repair_limit.or(file.repair_limit),
            is_new_disk: self.is_new_disk,
        })
    }

    fn parse(text: &str) -> Result<Self, String> {
        let at = |offset: usize, cause: &dyn fmt::Display| {
            format!("line {}: {cause}", line_of(text, offset))
        };
        let start = |error: &toml::de::Error| error.span().map_or(0, |span| span.start);
        text.parse::<Table>().map_err(|error| {
            let cause = format!("{}; a setting looks like: name = \"value\"", error.message());
            at(start(&error), &cause)
        })?;
        let written: Written =
            toml::from_str(text).map_err(|error| at(start(&error), &error.message()))?;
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
            quota_bytes: size(written.quota, Self::parse_capacity)?,
            cache_bytes: size(written.cache, parse_cache)?,
            admin: written.admin,
            upload_limit: size(written.upload_limit, rate::parse)?,
            download_limit: size(written.download_limit, rate::parse)?,
            repair_limit: size(written.repair_limit, rate::parse)?,
            is_new_disk: false,
        })
    }

    /// The settings to save once an address has been `chosen`. Port 0 asks for a free port only
    /// once, so it is not saved. The view normally remembers the chosen address. If a different
    /// address is advertised, the view has that one, so the chosen address is saved as `listen`.
    pub(super) fn settled(self, chosen: SocketAddr) -> Self {
        match &self.listen {
            Some(listen) if listen.port() == 0 => {
                Self { listen: self.advertise.is_some().then(|| chosen.into()), ..self }
            }
            _ => self,
        }
    }

    /// Saves these settings, leaving the file alone if it says the same already.
    pub(super) fn write(&self, home: &Path) -> Result<(), Error> {
        if home.join(FILE).exists() && Self::default().over_file(home)? == *self {
            return Ok(());
        }
        let quoted = |value: &dyn fmt::Display| format!("\"{value}\"");
        let limit = |rate: Option<u64>| rate.map(|rate| quoted(&rate::format(rate)));
        let size = |bytes: Option<u64>| bytes.map(|bytes| bytes.min(i64::MAX as u64).to_string());
        #[rustfmt::skip]
        let settings = [
            ("listen", self.listen.as_ref().map(|it| quoted(it)), "192.0.2.7:7440", "The UDP address to listen on. Without it, the node stays where it last was"),
            ("advertise", self.advertise.as_ref().map(|it| quoted(it)), "node.example.org:7440", "The address that other machines use, if it is not the one above"),
            ("capacity", size(self.capacity_bytes), "500GB", "The size at which this node takes no more objects, like \"500GB\" or a number of bytes"),
            ("quota", size(self.quota_bytes), "100GB", "The most that it takes of any one owner's objects"),
            ("cache", size(self.cache_bytes), "64MiB", "The memory for archive segments that it has read"),
            ("upload_limit", limit(self.upload_limit), "20Mbit/s", "The most that it sends, like \"20Mbit/s\" or \"5MB/s\""),
            ("download_limit", limit(self.download_limit), "100Mbit/s", "The most that it receives"),
            ("repair_limit", limit(self.repair_limit), "10Mbit/s", "The most that it uses for repair, in each direction"),
            ("admin", self.admin.map(|it| quoted(&it)), "127.0.0.1:7440", "The loopback TCP address of its status page and metrics, or \"off\""),
        ];
        let text = settings.map(|(name, value, example, meaning)| match value {
            Some(value) => format!("# {meaning}.\n{name} = {value}"),
            None => format!("# {meaning}.\n# {name} = \"{example}\""),
        });
        files::replace(&home.join(FILE), &text.join("\n\n"))
    }
}

fn parse_size(text: &str) -> Option<u64> {
    text.trim().parse().ok().map(|ByteSize(bytes)| bytes).filter(|bytes| *bytes <= MAX_SIZE_BYTES)
}

fn parse_cache(text: &str) -> Result<u64, Error> {
    let bytes = parse_size(text).filter(|bytes| *bytes == 0 || *bytes >= LEAST_CAPACITY_BYTES);
    bytes.ok_or_else(|| {
        Error::Invalid("a cache is 0, or a size of at least 1 MiB like 64MiB".into())
    })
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
            ("\nadmin = '0.0.0.0:80'", "line 2: the admin port asks for no key"),
            ("listen = 'nowhere'", "line 1: an address is a host and a port"),
            ("\n\ncapacity = 500", "line 3: a capacity or a quota is a size"),
            ("quota = '99999999999 PB'", "line 1: a capacity or a quota is a size"),
            ("listen 'a:1'", "; a setting looks like"),
            ("capacity = '1,5 TB'", "line 1: a capacity or a quota is a size"),
        ] {
            let error = read(text.as_bytes()).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn what_is_written_reads_back_and_gives_way_to_what_is_passed() {
        let home = tempfile::tempdir().unwrap();
        let listen = Some("[::1]:1".parse().unwrap());
        let advertise = Some("a:2".parse().unwrap());
        let saved = Config {
            upload_limit: Some(2_500_000),
            download_limit: Some(5 << 20),
            repair_limit: Some(125_000),
            listen,
            advertise,
            capacity_bytes: Some(5_000_000),
            quota_bytes: Some(2_000_000),
            cache_bytes: Some(0),
            admin: Some(AdminPort::Off),
            is_new_disk: false,
        };
        saved.write(home.path()).unwrap();
        let passed = Config { capacity_bytes: Some(7), ..Config::default() };
        assert_eq!(
            passed.over_file(home.path()).unwrap(),
            Config { capacity_bytes: Some(7), ..saved }
        );
    }
}
