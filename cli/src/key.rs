//! `key export` and `key import`.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use datacube_node::HomeDir;
use datacube_node::overlay::Address;
use serde_json::json;

use crate::args::Key;
use crate::destination::is_standard_stream;
use crate::output::{self, Output, Usage, printable};

pub(crate) async fn run(home: &HomeDir, out: Output, key: Key) -> Result<()> {
    let named = |file: Option<PathBuf>| file.filter(|file| !is_standard_stream(file));
    match key {
        Key::Export { file } => export(home, out, named(file)),
        Key::Import { file, via } => import(home, out, named(file), via).await,
    }
}

fn export(home: &HomeDir, out: Output, file: Option<PathBuf>) -> Result<()> {
    let key = home.export_key()?;
    let Some(file) = file else {
        if let Err(cause) = make_output_private() {
            output::warn(format!("other users may be able to read the key: {cause}"));
        }
        return out.result(json!({ "key": key }), &key);
    };
    ensure!(!file.exists(), "{} exists, and may be another key; name a new file", file.display());
    write_secret(&file, &key).with_context(|| format!("cannot write {}", file.display()))?;
    out.result(
        json!({ "path": file.to_string_lossy() }),
        printable(format!("wrote the owner's key to {}", file.display())),
    )
}

/// A shell makes the file of `> FILE` readable by all.
fn make_output_private() -> io::Result<()> {
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let found = output.metadata()?;
    let mode = found.permissions().mode();
    if found.is_file() && mode & 0o077 != 0 {
        output.set_permissions(PermissionsExt::from_mode(mode & 0o700))?;
    }
    Ok(())
}

fn write_secret(path: &Path, secret: &str) -> io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    writeln!(file, "{secret}")?;
    file.sync_all()
}

async fn import(
    home: &HomeDir,
    out: Output,
    file: Option<PathBuf>,
    via: Option<Address>,
) -> Result<()> {
    let source: Box<dyn Read + Send> = match file {
        // The key itself, where its file was meant. It is not repeated in any message.
        Some(word) if word.to_string_lossy().starts_with("dcowner") && !word.exists() => {
            Box::new(io::Cursor::new(word.into_os_string().into_encoded_bytes()))
        }
        Some(file) => {
            Box::new(File::open(&file).with_context(|| format!("cannot read {}", file.display()))?)
        }
        None if io::stdin().is_terminal() => {
            return Err(Usage("name the file that has the key, or pipe the key in".into()).into());
        }
        None => Box::new(io::stdin()),
    };
    let importing = home.clone();
    let saved = tokio::task::spawn_blocking(move || importing.import_key(source))
        .await?
        .context("cannot import the key")?;
    if let Some(saved) = &saved {
        output::warn(format!(
            "this home had another owner, whose key is now in {}",
            saved.display()
        ));
    }
    if let Some(address) = via {
        home.find_network_at(&address)
            .await
            .context("the key is imported, but the network was not found")?;
    }
    out.result(
        json!({ "previous": saved.as_deref().map(Path::to_string_lossy) }),
        "imported the owner's key",
    )
}
