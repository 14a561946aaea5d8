//! `cloud`: the bucket that the `private` class uses.

use anyhow::{Context, Result, ensure};
use datacube_node::{CloudConfig, Environment, HomeDir};
use serde_json::json;

use crate::args::Cloud;
use crate::output::{Output, Usage, printable};

const ACCESS_KEY: &str = "DATACUBE_CLOUD_ACCESS_KEY";
const SECRET_KEY: &str = "DATACUBE_CLOUD_SECRET_KEY";

pub(crate) async fn run(home: &HomeDir, out: Output, arguments: Cloud) -> Result<()> {
    let Cloud { bucket, endpoint, region, availability } = arguments;
    // Naming a bucket starts afresh, and so also replaces a file that cannot be read.
    let saved = if bucket.is_some() { None } else { home.cloud()? };
    ensure!(
        bucket.is_some() || saved.is_some(),
        Usage("no cloud is set up; name its bucket with --bucket, beside --endpoint or for AWS --region".into())
    );
    let mut config = saved.clone().unwrap_or_default();
    config.availability = availability.unwrap_or(config.availability);
    let settings = &mut config.settings;
    (settings.endpoint, settings.region) =
        (endpoint.or(settings.endpoint.take()), region.or(settings.region.take()));
    for (setting, value) in [
        (&mut settings.bucket, bucket),
        (&mut settings.access_key, key(ACCESS_KEY)),
        (&mut settings.secret_key, key(SECRET_KEY)),
    ] {
        *setting = value.unwrap_or(std::mem::take(setting));
    }
    let has_keys = !settings.access_key.is_empty() && !settings.secret_key.is_empty();
    ensure!(
        has_keys,
        "the cloud's keys are missing; set {ACCESS_KEY} and {SECRET_KEY} for this command, which saves them"
    );

    probe(&config)
        .await
        .with_context(|| format!("cannot use the cloud bucket {}", config.settings.bucket))?;
    if saved.as_ref() != Some(&config) {
        home.set_cloud(&config)?;
    }
    let CloudConfig { settings, availability, .. } = &config;
    let place = settings.endpoint.as_ref().or(settings.region.as_ref()).map_or("", String::as_str);
    let document = json!({
        "bucket": settings.bucket,
        "endpoint": settings.endpoint,
        "region": settings.region,
        "availability": availability,
    });
    let text = format!(
        "private objects use the bucket {} at {place}, which works; \
         plans count on an availability of {availability}",
        settings.bucket
    );
    out.result(document, printable(text))
}

fn key(variable: &str) -> Option<String> {
    std::env::var(variable).ok().map(|key| key.trim().into()).filter(|key: &String| !key.is_empty())
}

/// Does each thing that the class will: a write, a read, a listing and a deletion.
async fn probe(config: &CloudConfig) -> Result<()> {
    let (cloud, mark) = (config.open()?, Environment::system().random::<16>());
    let folder = format!("datacube/probe-{:032x}", u128::from_le_bytes(mark));
    cloud.put(&format!("{folder}/mark"), mark.to_vec().into()).await?;
    let found = cloud.get(&format!("{folder}/mark"), mark.len() as u64).await?;
    cloud.clear(&folder).await?;
    ensure!(
        found.is_some_and(|found| found == mark[..]),
        "it did not give back what was written to it"
    );
    Ok(())
}
