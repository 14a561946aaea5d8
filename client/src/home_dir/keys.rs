//! The secret keys in a home directory, and exporting the owner's key to another home directory.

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

/// An exported owner. It includes the network's views, so a new machine needs nothing else.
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

/// The contents of a key file.
enum Keys {
    /// One of the `.key` files of a home directory.
    Bare([u8; 32]),
    Exported {
        owner: Box<Export>,
        admission: Option<[u8; 32]>,
    },
}

impl ClientHome {
    /// Exports the owner's identity as a text token. Anyone who has the token can read and delete
    /// everything that the owner has stored. The token also contains the credentials of the owner's
    /// [cloud bucket](Self::cloud).
    pub fn export_key(&self) -> Result<String, Error> {
        Ok(encoding::to_token(EXPORT_PREFIX, VERSION, &self.export()?))
    }

    /// Like [`export_key`](Self::export_key), but also includes the network's admission key. Anyone
    /// who has the token can also invite and evict nodes and owners.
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

    /// Whether this home directory has the network's admission key, which is needed to invite and
    /// evict.
    pub fn has_admission_key(&self) -> bool {
        matches!(self.network(), Ok(Some(network)) if self.admission_key(&network).is_ok())
    }

    /// Makes an exported identity the owner of this home directory, and imports the admission key
    /// if the export includes it. An empty home directory becomes a client of the export's network.
    /// A home directory that is already in the network also accepts a bare `owner.key` or
    /// `admission.key`.
    ///
    /// If the directory had a different owner, an export of that owner is saved, and its path is
    /// returned.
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
                "the key is for another network than the one {path} is in; import it into an empty home directory"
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
        // If the owner is unchanged, keep any existing cloud settings, which may be newer than the
        // export's.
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

    /// Reads a key. A damaged key file is renamed instead of being overwritten, because it may be
    /// the only copy of most of a different key.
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

    /// The owner's identity in this home directory, if there is one. This reads only `owner.key`.
    pub fn owner(&self) -> Result<Option<Identity>, Error> {
        self.key(OWNER)
    }

    /// Reads the owner's identity from the output of [`export_key`](Self::export_key), or from an
    /// `owner.key` file.
    pub fn exported_owner(source: impl Read) -> Result<Identity, Error> {
        Ok(Identity::from_secret(
            match parse_key(&files::text_of(source).map_err(Error::Stream)?)? {
                Keys::Bare(secret) => secret,
                Keys::Exported { owner, .. } => owner.secret,
            },
        ))
    }

    /// The secret files that other users have any permission on.
    #[doc(hidden)]
    pub fn exposed_secrets(&self) -> Vec<PathBuf> {
        let is_exposed = |path: &PathBuf| {
            fs::metadata(path).is_ok_and(|it| it.permissions().mode() & 0o077 != 0)
        };
        SECRET_FILES.iter().map(|file| self.path.join(file)).filter(is_exposed).collect()
    }

    /// Makes the secret files private to the current user again, because copying or restoring a
    /// file often loses its mode.
    #[doc(hidden)]
    pub fn guard_secrets(&self) {
        for path in self.exposed_secrets() {
            let file = path.display();
            match fs::set_permissions(&path, Permissions::from_mode(0o600)) {
                Ok(()) => {
                    tracing::warn!(%file, "a secret file was open to other users; made it private")
                }
                Err(error) => {
                    tracing::warn!(%file, %error, "a secret file is open to other users, and cannot be made private")
                }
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

    /// The key in `file`, which is generated if the file does not exist. An existing key is never
    /// replaced.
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

/// Advice for the user about a key that is missing or damaged.
fn remedy(file: &str) -> &'static str {
    match file {
        NODE => "restore it from a backup",
        _ => "restore it from a backup, or from an export with `datacube key import FILE`",
    }
}

/// Parses a key from `text`, which may also have comment lines, or be the JSON that the key was
/// printed in.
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
            Error::Setup(format!("this home directory does not have the network's {file}; do this from the home directory that founded the network, or `datacube key import` what `key export --admission` gave there"))
        })
    }
}
