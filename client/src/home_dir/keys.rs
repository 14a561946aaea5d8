//! The secret keys in a home, and moving the owner's to another.

use std::fs::{self, Permissions};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use datacube_overlay::{Identity, encoding};
use datacube_protocol::Error;
use datacube_protocol::views::Network;
use serde::{Deserialize, Serialize};

use super::home::ClientHome;
use super::{cloud, files};
use crate::runtime::Environment;

pub const OWNER: &str = "owner.key";
pub const NODE: &str = "node.key";
pub const ADMISSION: &str = "admission.key";

const SECRET_FILES: [&str; 5] = [OWNER, NODE, ADMISSION, cloud::FILE, "s3.credentials"];

const SECRET_PREFIX: &str = "dcsecret";
const EXPORT_PREFIX: &str = "dcowner";
const FOUNDER_PREFIX: &str = "dcfounder";
const VERSION: u16 = 1;

/// With the network in it, this is all that a new machine needs.
#[derive(Serialize, Deserialize)]
struct Export {
    secret: [u8; 32],
    network: Network,
    /// The text of `cloud.toml`, if the owner has a cloud.
    cloud: Option<String>,
}

/// An owner's export, and the admission key of its network.
#[derive(Serialize, Deserialize)]
struct FounderExport {
    owner: Export,
    admission: [u8; 32],
}

/// What a file of keys has in it.
enum Keys {
    /// One of a home's `.key` files.
    Bare([u8; 32]),
    Exported {
        owner: Box<Export>,
        admission: Option<[u8; 32]>,
    },
}

impl ClientHome {
    /// The owner's identity as one word of text. Whoever has it can read and delete everything that
    /// the owner has stored. It has the keys to the owner's [cloud](Self::cloud) too.
    pub fn export_key(&self) -> Result<String, Error> {
        Ok(encoding::to_token(EXPORT_PREFIX, VERSION, &self.export()?))
    }

    /// Like [`export_key`](Self::export_key), with the network's admission key as well. Whoever has
    /// it can also invite and evict.
    pub fn export_key_with_admission(&self) -> Result<String, Error> {
        let owner = self.export()?;
        let admission = *self.admission_key(&owner.network)?.secret();
        Ok(encoding::to_token(FOUNDER_PREFIX, VERSION, &FounderExport { owner, admission }))
    }

    fn export(&self) -> Result<Export, Error> {
        let network = self.require_network()?;
        let secret = *self.require_key(OWNER)?.secret();
        Ok(Export { network, secret, cloud: self.cloud_text()? })
    }

    /// Whether this home can invite and evict.
    pub fn has_admission_key(&self) -> bool {
        matches!(self.network(), Ok(Some(network)) if self.admission_key(&network).is_ok())
    }

    /// Makes an exported identity this home's owner, and takes the admission key if that came with it.
    /// An empty home becomes a client of its network. A home that is in the network also takes a bare
    /// `owner.key` or `admission.key`.
    ///
    /// If the home had another owner, that one's export is saved, and its path returned.
    pub fn import_key(&self, source: impl Read) -> Result<Option<PathBuf>, Error> {
        let text = files::text_of(source).map_err(Error::Stream)?;
        let (owner, admission) = match parse_key(&text)? {
            Keys::Exported { owner, admission } => (*owner, admission),
            Keys::Bare(secret) => {
                let network = self.network()?.ok_or_else(|| {
                    Error::Invalid("this key does not say which network it is for; `datacube join` that first, then import it".into())
                })?;
                if Identity::from_secret(secret).public_key() == network.genesis().admission_key {
                    let _lock = files::lock_directory(&self.path)?;
                    return self.import_admission(&secret).map(|()| None);
                }
                (Export { secret, network, cloud: None }, None)
            }
        };
        let Export { secret, network, cloud } = owner;
        let _lock = files::lock_directory(&self.path)?;
        let current = self.network()?;
        if current.as_ref().is_some_and(|current| current.id() != network.id()) {
            let path = self.path.display();
            return Err(Error::Setup(format!(
                "the key is for another network than the one {path} is in; import it into an empty home"
            )));
        }
        if let Some(admission) = admission {
            self.import_admission(&admission)?;
        }

        let mut saved = None;
        if let Some(old) = self.key_unless_damaged(OWNER)?.filter(|old| *old.secret() != secret) {
            let path = self.path.join(format!("owner-{:.8}.export", old.public_key()));
            let export = Export {
                secret: *old.secret(),
                network: current.clone().unwrap_or(network.clone()),
                cloud: self.cloud_text()?,
            };
            files::replace(&path, &encoding::to_token(EXPORT_PREFIX, VERSION, &export))?;
            saved = Some(path);
        }
        // The owner's own settings here may be newer than the export's.
        if let Some(text) =
            cloud.filter(|_| saved.is_some() || !self.path.join(cloud::FILE).exists())
        {
            files::replace(&self.path.join(cloud::FILE), &text)?;
        }
        self.write_key(OWNER, &secret)?;
        self.write_network(&current.map_or(network.clone(), |current| current.union(&network)))?;
        Ok(saved)
    }

    fn import_admission(&self, secret: &[u8; 32]) -> Result<(), Error> {
        if self.key_unless_damaged(ADMISSION)?.is_some_and(|old| old.secret() != secret) {
            return Err(Error::Setup(format!(
                "{} is another network's key; move it away, and import again",
                self.path.join(ADMISSION).display()
            )));
        }
        self.write_key(ADMISSION, secret)
    }

    /// Moves a damaged key aside, since most of it may be all that there is of another key.
    fn key_unless_damaged(&self, file: &str) -> Result<Option<Identity>, Error> {
        match self.key(file) {
            Err(Error::Setup(_)) => {}
            Err(Error::File { cause, .. }) if cause.kind() == ErrorKind::InvalidData => {}
            key => return key,
        }
        let tag = u32::from_le_bytes(Environment::system().random());
        let path = self.path.join(file);
        let aside = self.path.join(format!("{file}.damaged-{tag:08x}"));
        fs::rename(&path, &aside).map_err(Error::at(&path))?;
        tracing::warn!(file = %aside.display(), "a damaged key has been moved aside");
        Ok(None)
    }

    fn cloud_text(&self) -> Result<Option<String>, Error> {
        files::read_text(&self.path.join(cloud::FILE))
    }

    /// The owner in this home, if it has one. It needs no other file.
    pub fn owner(&self) -> Result<Option<Identity>, Error> {
        self.key(OWNER)
    }

    /// The owner in what [`export_key`](Self::export_key) gave, or in an `owner.key`.
    pub fn exported_owner(source: impl Read) -> Result<Identity, Error> {
        Ok(Identity::from_secret(
            match parse_key(&files::text_of(source).map_err(Error::Stream)?)? {
                Keys::Bare(secret) => secret,
                Keys::Exported { owner, .. } => owner.secret,
            },
        ))
    }

    /// The files of secrets that others than their owner can read or write.
    #[doc(hidden)]
    pub fn exposed_secrets(&self) -> Vec<PathBuf> {
        let is_exposed = |path: &PathBuf| {
            fs::metadata(path).is_ok_and(|it| it.permissions().mode() & 0o077 != 0)
        };
        SECRET_FILES.iter().map(|file| self.path.join(file)).filter(is_exposed).collect()
    }

    /// A copy or a restore often loses a file's mode.
    #[doc(hidden)]
    pub fn guard_secrets(&self) {
        for path in self.exposed_secrets() {
            let file = path.display();
            match fs::set_permissions(&path, Permissions::from_mode(0o600)) {
                Ok(()) => tracing::warn!(%file, "other users could read a secret, and now cannot"),
                Err(error) => tracing::warn!(%file, %error, "other users can read a secret"),
            }
        }
    }

    #[doc(hidden)]
    pub fn key(&self, file: &str) -> Result<Option<Identity>, Error> {
        let path = self.path.join(file);
        let parse = |text: String| {
            encoding::from_token(SECRET_PREFIX, VERSION, &text).map(Identity::from_secret)
        };
        let key = files::read_text(&path)?.map(parse).transpose();
        key.map_err(|cause| {
            Error::Setup(format!("{} cannot be read: {cause}; {}", path.display(), remedy(file)))
        })
    }

    #[doc(hidden)]
    pub fn require_key(&self, file: &str) -> Result<Identity, Error> {
        let path = self.path.join(file);
        self.key(file)?
            .ok_or_else(|| Error::Setup(format!("{} is missing; {}", path.display(), remedy(file))))
    }

    /// The key in `file`, which is made if there is none. A key is never replaced.
    #[doc(hidden)]
    pub fn key_or_new(&self, file: &str) -> Result<Identity, Error> {
        if self.key(file)?.is_none() {
            self.write_key(file, &Environment::system().random())?;
        }
        self.require_key(file)
    }

    fn write_key(&self, file: &str, secret: &[u8; 32]) -> Result<(), Error> {
        files::replace(&self.path.join(file), &encoding::to_token(SECRET_PREFIX, VERSION, secret))
    }
}

/// What to do about a key that is missing or damaged.
fn remedy(file: &str) -> &'static str {
    match file {
        NODE => "restore it from a backup",
        _ => "restore it from a backup, or from an export with `datacube key import FILE`",
    }
}

/// Finds the key among comments, or inside the JSON that it was printed in.
fn parse_key(text: &str) -> Result<Keys, Error> {
    let text: String = text.lines().filter(|line| !line.trim_start().starts_with('#')).collect();
    let token = |prefix| text[text.to_ascii_lowercase().find(prefix)?..].split(['"', '\'']).next();
    let invalid = |cause: &dyn std::fmt::Display| {
        Error::Invalid(format!("{cause}; it should be what `datacube key export` printed"))
    };
    let exported = |owner, admission| Keys::Exported { owner: Box::new(owner), admission };
    let parsed = if let Some(token) = token(FOUNDER_PREFIX) {
        encoding::from_token(FOUNDER_PREFIX, VERSION, token)
            .map(|it: FounderExport| exported(it.owner, Some(it.admission)))
    } else if let Some(token) = token(EXPORT_PREFIX) {
        encoding::from_token(EXPORT_PREFIX, VERSION, token).map(|owner| exported(owner, None))
    } else if let Some(token) = token(SECRET_PREFIX) {
        encoding::from_token(SECRET_PREFIX, VERSION, token).map(Keys::Bare)
    } else {
        return Err(invalid(&"there is no key in it"));
    };
    parsed.map_err(|cause| invalid(&cause))
}

impl ClientHome {
    #[doc(hidden)]
    pub fn admission_key(&self, network: &Network) -> Result<Identity, Error> {
        let key =
            self.key(ADMISSION)?.filter(|key| key.public_key() == network.genesis().admission_key);
        key.ok_or_else(|| {
            let file = ADMISSION;
            Error::Setup(format!("this home does not have the network's {file}; do this from the home that founded the network, or `datacube key import` what `key export --admission` gave there"))
        })
    }
}
