//! `access` and `link`.

use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use datacube_gateway::{Access, AccessKey, KeyOptions, Link, Rights, Scope};
use datacube_node::{Client, Error, HomeDir, ObjectName, Refusal};
use serde_json::{Value, json};

use crate::args::{self, LinkArgs, Place};
use crate::connect::connected;
use crate::objects::found_if_needed;
use crate::output::{self, Output, Usage, columns, printable};
use crate::s3;

pub(crate) async fn access(home: &HomeDir, out: Output, command: args::Access) -> Result<()> {
    match command {
        args::Access::Create { name, bucket, read_only, append_only, expires } => {
            let mut options = KeyOptions::default();
            options.scopes = bucket.into_iter().map(scope).collect::<Result<_>>()?;
            options.lifetime = expires;
            options.rights = match (read_only, append_only) {
                (true, _) => Rights::ReadOnly,
                (_, true) => Rights::AppendOnly,
                _ => Rights::ReadWrite,
            };
            found_if_needed(home)?;
            connected(home, async |client| create(client, out, &name, &options).await).await
        }
        args::Access::Ls if home.network()?.is_none() => list(out, &[]),
        args::Access::Ls => {
            connected(home, async |client| {
                list(out, &manager(client).keys().await.context("cannot list the access keys")?)
            })
            .await
        }
        args::Access::Rm { name } => {
            connected(home, async |client| revoke(&manager(client), out, &name).await).await
        }
    }
}

fn manager(client: &Client) -> Access {
    Access::new(client.clone())
}

fn scope(Place { bucket, key }: Place) -> Result<Scope> {
    ensure!(
        !key.ends_with('*'),
        Usage(format!(
            "--bucket takes a folder and no wildcard, like {bucket}/{}",
            printable(key.trim_end_matches('*'))
        ))
    );
    Ok(Scope::new(bucket, &key))
}

async fn create(client: &Client, out: Output, name: &str, options: &KeyOptions) -> Result<()> {
    for scope in &options.scopes {
        match client.bucket(scope.bucket()).await {
            Err(Error::Refused(Refusal::NoSuchBucket)) => {
                output::note(format!("there is no bucket {} yet", scope.bucket()))
            }
            found => {
                drop(found.with_context(|| format!("cannot give access to {}", scope.bucket()))?)
            }
        }
        if names_an_object(client, scope).await {
            output::warn(format!(
                "{} is an object, which a key for the folder of that name cannot read; `datacube link` shares one object",
                printable(scope.to_string().trim_end_matches('/'))
            ));
        }
    }
    let key =
        manager(client).create_key(name, options).await.context("cannot make the access key")?;
    let mut document = key_document(&key);
    document["secret_key"] = key.keys.secret_key().into();
    output::note(format!(
        "{name} is {}, for {}{}; its secret is not shown again",
        key.rights,
        scopes_in_words(&key),
        key.expires.map(|it| format!(", until {}", time_text(it))).unwrap_or_default()
    ));
    out.result(
        document,
        format!(
            "AWS_ACCESS_KEY_ID={}\nAWS_SECRET_ACCESS_KEY={}",
            key.keys.access_key(),
            key.keys.secret_key()
        ),
    )
}

async fn names_an_object(client: &Client, scope: &Scope) -> bool {
    match ObjectName::new(scope.bucket().clone(), scope.prefix().trim_end_matches('/')) {
        Ok(name) => client.open(&name).await.is_ok(),
        Err(_) => false,
    }
}

fn list(out: Output, keys: &[AccessKey]) -> Result<()> {
    let row = |key: &AccessKey| {
        let expiry = key.expires.map_or("never".into(), |it| {
            if key.has_expired() { "expired".into() } else { time_text(it) }
        });
        vec![
            printable(&key.name),
            key.keys.access_key().into(),
            key.rights.to_string(),
            expiry,
            printable(scopes_in_words(key)),
        ]
    };
    let text =
        table(["name", "access key", "rights", "expires", "for"], keys.iter().map(row).collect());
    out.result(
        keys.iter().map(key_document).collect(),
        text.unwrap_or("there are no access keys; `datacube access create` makes one".into()),
    )
}

async fn revoke(access: &Access, out: Output, name: &str) -> Result<()> {
    let failure = || format!("cannot revoke {name}");
    let name = match access.revoke_key(name).await {
        Err(Error::NotFound) => {
            let keys = access.keys().await.with_context(failure)?;
            let key = keys.into_iter().find(|it| it.keys.access_key() == name);
            let key = key.with_context(|| {
                format!("there is no access key called {name}; `datacube access ls` lists them")
            })?;
            access.revoke_key(&key.name).await.with_context(failure).map(|()| key.name)?
        }
        outcome => outcome.with_context(failure).map(|()| name.into())?,
    };
    out.result(
        json!({ "name": name }),
        format!("revoked {}; every gateway refuses it within ten seconds", printable(&name)),
    )
}

fn key_document(key: &AccessKey) -> Value {
    json!({
        "name": key.name,
        "access_key": key.keys.access_key(),
        "rights": key.rights.to_string(),
        "buckets": Vec::from_iter(key.scopes.iter().map(Scope::to_string)),
        "created": time_text(key.created),
        "expires": key.expires.map(time_text),
    })
}

fn scopes_in_words(key: &AccessKey) -> String {
    match &key.scopes[..] {
        [] => "every bucket".into(),
        scopes => Vec::from_iter(scopes.iter().map(Scope::to_string)).join(", "),
    }
}

pub(crate) async fn link(home: &HomeDir, out: Output, arguments: LinkArgs) -> Result<()> {
    let LinkArgs { place, expires, endpoint, revoke, .. } = arguments;
    let is_given = endpoint.is_some();
    let endpoint = endpoint.unwrap_or_else(|| s3::last_endpoint(home));
    let document = |link: &Link| json!({ "url": link.url(&endpoint), "id": link.id, "bucket": link.bucket, "key": link.key, "expires": time_text(link.expires) });
    connected(home, async |client| {
        let access = manager(client);
        if let Some(link) = &revoke {
            return match access.revoke_link(link.trim()).await {
                Err(Error::NotFound) => {
                    bail!("there is no such link; `datacube link --list` lists them")
                }
                outcome => outcome.context("cannot revoke the link").and_then(|()| {
                    out.result(
                        json!({ "revoked": true }),
                        "revoked the link; every gateway refuses it within ten seconds",
                    )
                }),
            };
        }
        let Some(place) = &place else {
            let links = access.links().await.context("cannot list the links")?;
            let row = |it: &Link| {
                vec![
                    it.id.clone(),
                    time_text(it.expires),
                    printable(format!("{}/{}", it.bucket, it.key)),
                ]
            };
            let text = table(["id", "expires", "for"], links.iter().map(row).collect());
            return out.result(
                links.iter().map(document).collect(),
                text.unwrap_or("there are no links".into()),
            );
        };
        let failure = || format!("cannot make a link to {}/{}", place.bucket, place.key);
        require_target(client, place).await.with_context(failure)?;
        let link =
            access.create_link(&place.bucket, &place.key, expires).await.with_context(failure)?;
        output::note(format!(
            "it shows {}{} until {}, wherever `datacube s3` is running",
            if link.is_folder() { "everything in " } else { "" },
            printable(format!("{}/{}", link.bucket, link.key)),
            time_text(link.expires)
        ));
        if !is_given && s3::is_only_local(&endpoint) {
            output::note("this URL works only on this machine; --endpoint gives one for others");
        }
        out.result(document(&link), link.url(&endpoint))
    })
    .await
}

/// A link to a name that was mistyped would share whatever is put there later.
async fn require_target(client: &Client, place: &Place) -> Result<()> {
    let is_folder = place.directory() == place.key;
    if is_folder && place.key.is_empty() {
        return Ok(client.bucket(&place.bucket).await.map(drop)?);
    }
    if !is_folder {
        match client.open(&place.named(&place.key)?).await {
            Err(Error::NotFound) => {}
            object => {
                ensure!(
                    !object?.entry().has_customer_key(),
                    "it is encrypted under a customer key (SSE-C), which no link has"
                );
                return Ok(());
            }
        }
    }
    match (
        client.list(&place.bucket, &place.directory(), None, 1).await?.entries.is_empty(),
        is_folder,
    ) {
        (false, true) => Ok(()),
        (false, false) => bail!("that is a folder; add a / to share all of it"),
        (true, true) => bail!("there is nothing in that folder"),
        (true, false) => Err(Error::NotFound.into()),
    }
}

/// `None` if there are no `rows`.
fn table<const N: usize>(heading: [&str; N], rows: Vec<Vec<String>>) -> Option<String> {
    (!rows.is_empty()).then(|| columns(&[vec![heading.map(String::from).into()], rows].concat()))
}

fn time_text(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}
