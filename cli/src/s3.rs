//! `s3`: the gateway, and its keys.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, bail};
use datacube_gateway::{Gateway, Keys};
use datacube_node::{HomeDir, program};
use serde_json::json;
use tokio::net::TcpListener;

use crate::access_log::LogFile;
use crate::args::S3;
use crate::connect::connected_with;
use crate::objects::found_if_needed;
use crate::output::{self, Output, Usage, printable};

const ACCESS_KEY: &str = "DATACUBE_S3_ACCESS_KEY";
const SECRET_KEY: &str = "DATACUBE_S3_SECRET_KEY";
/// In AWS's own form, so that its tools can be pointed at it.
const FILE: &str = "s3.credentials";
const ENDPOINT_FILE: &str = "s3.endpoint";
const DEFAULT_ENDPOINT: &str = "http://127.0.0.1:7480";
const FIELDS: [&str; 2] = ["aws_access_key_id", "aws_secret_access_key"];

pub(crate) async fn run(home: &HomeDir, out: Output, arguments: S3) -> Result<()> {
    let given = given_keys()?;
    let S3 {
        listen,
        domain,
        tls_cert,
        tls_key,
        url,
        trusted_proxy,
        access_log,
        metrics,
        anonymous_limit,
    } = arguments;
    let tls = tls_cert.zip(tls_key);
    let listener = bind("--listen", &listen).await?;
    let metrics = match metrics {
        Some(address) => Some(bind("--metrics", &address).await?),
        None => None,
    };
    let log = access_log
        .map(|path| open_log(&path).with_context(|| format!("cannot write to {}", path.display())))
        .transpose()?;
    found_if_needed(home)?;
    let (path, address, stop) =
        (home.path().join(FILE), listener.local_addr()?, program::interrupted()?);
    let keys = match &given {
        Some(keys) => keys.clone(),
        None => saved_keys(&path).with_context(|| format!("cannot use {}", path.display()))?,
    };
    if tls.is_none() && trusted_proxy.is_empty() && !address.ip().is_loopback() {
        output::warn(
            "objects will cross the network to this gateway unencrypted; --tls-cert and --tls-key serve HTTPS",
        );
    }

    connected_with(home, false, async |connection| {
        let mut gateway = Gateway::new((*connection).clone(), keys.clone());
        gateway = domain.iter().fold(gateway, |gateway, domain| gateway.with_domain(domain));
        if let Some((chain, key)) = &tls {
            gateway = gateway.with_tls_files(chain, key).context("cannot serve HTTPS")?;
        }
        for proxy in &trusted_proxy {
            gateway = gateway.with_trusted_proxy(proxy).map_err(|error| Usage(format!("--trusted-proxy: {error}")))?;
        }
        let metrics_url = metrics.as_ref().map(|it| it.local_addr().map(|it| format!("http://{it}/metrics"))).transpose()?;
        gateway = metrics.into_iter().fold(gateway, Gateway::with_metrics);
        gateway = log.into_iter().fold(gateway, Gateway::with_access_log);
        gateway = anonymous_limit.map(usize::from).into_iter().fold(gateway, Gateway::with_anonymous_limit);
        crate::status::note_if_small(&connection.network());
        let (endpoint, file) = (
            format!("{}://{address}", if tls.is_some() { "https" } else { "http" }),
            given.is_none().then(|| path.display().to_string()),
        );
        let for_links = url.unwrap_or_else(|| reachable(&endpoint, address, domain.first()));
        if let Err(error) = std::fs::write(home.path().join(ENDPOINT_FILE), for_links + "\n") {
            output::warn(format!("`datacube link` will need --endpoint, since {ENDPOINT_FILE} cannot be written: {error}"));
        }
        let keys_are = file.as_ref().map_or(format!("{ACCESS_KEY} and {SECRET_KEY}"), printable);
        out.result(
            json!({ "endpoint": endpoint, "access_key": keys.access_key(), "credentials": file, "metrics": metrics_url }),
            format!("serving S3 at {endpoint}, in any region, with the keys in {keys_are}"),
        )?;
        gateway.serve(listener, stop).await;
        Ok(())
    })
    .await
}

pub(crate) async fn bind(option: &str, address: &str) -> Result<TcpListener> {
    match TcpListener::bind(address).await {
        Err(error) if error.kind() == ErrorKind::InvalidInput => {
            bail!(Usage(format!(
                "{option} takes an address and a port, like 127.0.0.1:7480, and not {address:?}"
            )))
        }
        bound => bound.with_context(|| {
            format!("cannot listen on {address}; choose another address with {option}")
        }),
    }
}

fn open_log(path: &Path) -> std::io::Result<Box<dyn Write + Send>> {
    Ok(if path == Path::new("-") {
        Box::new(std::io::stderr())
    } else {
        Box::new(LogFile::open(path)?)
    })
}

/// No one can call an address that stands for all of this machine's.
pub(crate) fn reachable(endpoint: &str, address: SocketAddr, domain: Option<&String>) -> String {
    let host = domain.map(String::as_str).or(address.ip().is_unspecified().then_some("localhost"));
    host.map_or(endpoint.into(), |host| {
        endpoint.replace(&address.to_string(), &format!("{host}:{}", address.port()))
    })
}

/// Where the gateway that last ran in this home is reached.
pub(crate) fn last_endpoint(home: &HomeDir) -> String {
    let text = std::fs::read_to_string(home.path().join(ENDPOINT_FILE)).unwrap_or_default();
    crate::args::endpoint(&text).unwrap_or_else(|_| DEFAULT_ENDPOINT.into())
}

pub(crate) fn is_only_local(endpoint: &str) -> bool {
    ["://127.", "://[::1]", "://localhost"].iter().any(|it| endpoint.contains(it))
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
