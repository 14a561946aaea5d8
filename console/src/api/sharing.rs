//! Links and access keys.

use std::time::Duration;

use datacube_client::Error;
use datacube_gateway::{Access, AccessKey, KeyOptions, Link, Rights, Scope};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Place, millis};
use crate::Shared;
use crate::reply::Result;

#[derive(Deserialize)]
pub(super) struct NewLink {
    #[serde(flatten)]
    place: Place,
    seconds: u64,
}

#[derive(Deserialize)]
pub(super) struct NewKey {
    name: String,
    scopes: Vec<Place>,
    rights: Rights,
    seconds: Option<u64>,
}

/// A link's id, or an access key's name.
#[derive(Deserialize)]
pub(super) struct Revocation {
    id: String,
}

pub(super) async fn links(shared: &Shared) -> Result<Value> {
    Ok(access(shared).links().await?.iter().map(link_item).collect())
}

pub(super) async fn make_link(
    shared: &Shared,
    NewLink { place, seconds }: NewLink,
) -> Result<Value> {
    Ok(link_item(
        &access(shared)
            .create_link(&place.bucket, &place.key, Duration::from_secs(seconds))
            .await?,
    ))
}

pub(super) async fn revoke_link(shared: &Shared, Revocation { id }: Revocation) -> Result<Value> {
    revoked(access(shared).revoke_link(&id).await)
}

pub(super) async fn keys(shared: &Shared) -> Result<Value> {
    Ok(access(shared).keys().await?.iter().map(key_item).collect())
}

/// This is the only time that the secret is given.
pub(super) async fn make_key(
    shared: &Shared,
    NewKey { name, scopes, rights, seconds }: NewKey,
) -> Result<Value> {
    let mut options = KeyOptions::default();
    options.scopes = scopes.into_iter().map(|it| Scope::new(it.bucket, &it.key)).collect();
    options.rights = rights;
    options.lifetime = seconds.map(Duration::from_secs);
    let key = access(shared).create_key(&name, &options).await?;
    let mut item = key_item(&key);
    item["secret_key"] = key.keys.secret_key().into();
    Ok(item)
}

pub(super) async fn revoke_key(shared: &Shared, Revocation { id }: Revocation) -> Result<Value> {
    revoked(access(shared).revoke_key(&id).await)
}

/// It may have been revoked from somewhere else.
fn revoked(outcome: std::result::Result<(), Error>) -> Result<Value> {
    match outcome {
        Ok(()) | Err(Error::NotFound) => Ok(json!({})),
        Err(error) => Err(error.into()),
    }
}

fn access(shared: &Shared) -> Access {
    Access::new(shared.client.clone())
}

fn link_item(link: &Link) -> Value {
    json!({ "id": link.id, "bucket": link.bucket, "key": link.key, "expires": millis(link.expires), "path": link.url("") })
}

fn key_item(key: &AccessKey) -> Value {
    json!({
        "name": key.name,
        "access_key": key.keys.access_key(),
        "rights": key.rights,
        "scopes": Vec::from_iter(key.scopes.iter().map(|it| json!({ "bucket": it.bucket(), "key": it.prefix() }))),
        "expires": key.expires.map(millis),
    })
}
