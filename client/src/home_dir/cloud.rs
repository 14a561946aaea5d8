//! The owner's cloud bucket, for the `private` class.

use datacube_protocol::Error;
use datacube_storage::cloud::{Cloud, Settings};
use serde::Deserialize;
use toml::Value;

use super::files;
use super::home::ClientHome;
use crate::client::Client;

pub(super) const FILE: &str = "cloud.toml";
/// The availability that cloud providers commonly promise.
const USUAL_AVAILABILITY: f64 = 0.999;

/// The settings of the owner's cloud bucket, as saved in `cloud.toml`. No node ever sees them.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct CloudConfig {
    /// The bucket's location and credentials.
    pub settings: Settings,
    /// The fraction of the time that upload plans assume the bucket to be up, from 0 to 1.
    pub availability: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    endpoint: Option<String>,
    region: Option<String>,
    bucket: String,
    #[serde(default)]
    access_key: String,
    #[serde(default)]
    secret_key: String,
    availability: Option<f64>,
}

impl Default for CloudConfig {
    fn default() -> Self {
        Self { settings: Settings::default(), availability: USUAL_AVAILABILITY }
    }
}

impl CloudConfig {
    /// Checks these settings, and returns a handle to the bucket. This makes no connection.
    pub fn open(&self) -> Result<Cloud, Error> {
        if !(0.0..=1.0).contains(&self.availability) {
            return Err(Error::Invalid("the cloud's availability must be from 0 to 1".into()));
        }
        Ok(Cloud::new(&self.settings)?)
    }
}

impl ClientHome {
    /// The cloud bucket that is configured in this home directory, if any.
    pub fn cloud(&self) -> Result<Option<CloudConfig>, Error> {
        let path = self.path.join(FILE);
        let Some(text) = files::read_text(&path)? else { return Ok(None) };
        let written: Written = toml::from_str(&text).map_err(|error| {
            let line = files::line_of(&text, error.span().map_or(0, |span| span.start));
            Error::Setup(format!("{}, line {line}: {}", path.display(), error.message()))
        })?;
        let mut config = CloudConfig {
            availability: written.availability.unwrap_or(USUAL_AVAILABILITY),
            ..CloudConfig::default()
        };
        let settings = &mut config.settings;
        (settings.endpoint, settings.region, settings.bucket) =
            (written.endpoint, written.region, written.bucket);
        (settings.access_key, settings.secret_key) = (written.access_key, written.secret_key);
        Ok(Some(config))
    }

    /// Saves `config`, in a file that only this user can read.
    pub fn set_cloud(&self, config: &CloudConfig) -> Result<(), Error> {
        config.open()?;
        let _guard = files::lock_directory(&self.path)?;
        let Settings { endpoint, region, bucket, access_key, secret_key, .. } = &config.settings;
        let texts = [
            ("endpoint", endpoint.as_ref()),
            ("region", region.as_ref()),
            ("bucket", Some(bucket)),
            ("access_key", Some(access_key)),
            ("secret_key", Some(secret_key)),
        ];
        let lines = texts
            .into_iter()
            .filter_map(|(name, text)| Some(format!("{name} = {}\n", Value::from(text?.as_str()))));
        files::replace(
            &self.path.join(FILE),
            &format!("{}availability = {:?}", String::from_iter(lines), config.availability),
        )
    }

    /// Gives `client` the configured cloud bucket. Invalid settings fail only the operations that
    /// need the cloud.
    pub(super) fn give_cloud_to(&self, client: &Client) {
        let opened = self
            .cloud()
            .and_then(|config| config.map(|it| Ok((it.open()?, it.availability))).transpose());
        match opened {
            Ok(Some((cloud, availability))) => client.use_cloud(cloud, availability),
            Ok(None) => {}
            Err(error) => client.lack_cloud(error.to_string()),
        }
    }
}
