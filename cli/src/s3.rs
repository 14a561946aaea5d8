//! `s3`: the gateway, and its keys.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use datacube_gateway::{Gateway, Keys};
use datacube_node::{HomeDir, program};
use serde_json::json;
use tokio::net::TcpListener;

use crate::args::S3;
use crate::connect::connected_with;
use crate::objects::found_if_needed;
use crate::output::{self, Output, Usage, printable};

const ACCESS_KEY: &str = "DATACUBE_S3_ACCESS_KEY";
const SECRET_KEY: &str = "DATACUBE_S3_SECRET_KEY";
/// In AWS's own form, so that its tools can be pointed at it.
const FILE: &str = "s3.credentials";
const FIELDS: [&str; 2] = ["aws_access_key_id", "aws_secret_access_key"];

pub(crate) async fn run(home: &HomeDir, out: Output, arguments: S3) -> Result<()> {
    let (S3 { listen, domain, tls_cert, tls_key }, given) = (arguments, given_keys()?);
    let read = |path: &Path| {
        std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
    };
    let tls = tls_cert
        .zip(tls_key)
        .map(|(chain, key)| anyhow::Ok((read(&chain)?, read(&key)?)))
        .transpose()?;
    let listener = match TcpListener::bind(&listen).await {
        Err(error) if error.kind() == ErrorKind::InvalidInput => bail!(Usage(format!(
            "--listen takes an address and a port, like 127.0.0.1:7480, and not {listen:?}"
        ))),
        bound => bound.with_context(|| {
            format!("cannot listen on {listen}; choose another address with --listen")
        })?,
    };
    found_if_needed(home)?;
    let (path, address, stop) =
        (home.path().join(FILE), listener.local_addr()?, program::interrupted()?);
    let keys = match &given {
        Some(keys) => keys.clone(),
        None => saved_keys(&path).with_context(|| format!("cannot use {}", path.display()))?,
    };
    if tls.is_none() && !address.ip().is_loopback() {
        output::warn(
            "objects will cross the network to this gateway unencrypted; --tls-cert and --tls-key serve HTTPS",
        );
    }

    connected_with(home, false, async |connection| {
        let mut gateway = Gateway::new((*connection).clone(), keys.clone());
        gateway = domain.iter().fold(gateway, |gateway, domain| gateway.with_domain(domain));
        if let Some((chain, key)) = &tls {
            gateway = gateway.with_tls(chain, key).context("cannot serve HTTPS")?;
        }
        crate::status::note_if_small(&connection.network());
        let (endpoint, file) = (
            format!("{}://{address}", if tls.is_some() { "https" } else { "http" }),
            given.is_none().then(|| path.display().to_string()),
        );
        let keys_are = file.as_ref().map_or(format!("{ACCESS_KEY} and {SECRET_KEY}"), printable);
        out.result(
            json!({ "endpoint": endpoint, "access_key": keys.access_key(), "credentials": file }),
            format!("serving S3 at {endpoint}, in any region, with the keys in {keys_are}"),
        )?;
        gateway.serve(listener, stop).await;
        Ok(())
    })
    .await
}

fn given_keys() -> Result<Option<Keys>> {
    match [ACCESS_KEY, SECRET_KEY].map(|name| std::env::var_os(name).filter(|key| !key.is_empty()))
    {
        [None, None] => Ok(None),
        [Some(access), Some(secret)] => {
            let (access, secret) =
                access.to_str().zip(secret.to_str()).context("the gateway's keys must be UTF-8")?;
            Keys::new(access.trim(), secret.trim())
                .map(Some)
                .with_context(|| format!("cannot use {ACCESS_KEY} and {SECRET_KEY}"))
        }
        _ => bail!(Usage(format!("set both {ACCESS_KEY} and {SECRET_KEY}, or neither"))),
    }
}

/// Makes them if there are none. Of two gateways that start at once, both get the first one's.
fn saved_keys(path: &Path) -> Result<Keys> {
    if !path.try_exists()? {
        let (keys, directory) = (Keys::generate(), path.parent().context("it is in no directory")?);
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        writeln!(
            file,
            "[default]\n{} = {}\n{} = {}",
            FIELDS[0],
            keys.access_key(),
            FIELDS[1],
            keys.secret_key()
        )?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(path) {
            Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => {
                return Err(failure.error.into());
            }
            _ => File::open(directory)?.sync_all()?,
        }
    }
    let text = program::text_of(File::open(path)?)?;
    let [access, secret] = FIELDS.map(|field| {
        let mut pairs = text.split(['\r', '\n']).filter_map(|line| line.split_once('='));
        let found = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(field));
        found.map(|(_, value)| value.trim()).with_context(|| {
            format!("it has no {field}; add that, or delete the file to get new keys")
        })
    });
    Ok(Keys::new(access?, secret?)?)
}
