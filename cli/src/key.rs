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

const TOKEN_PREFIXES: [&str; 3] = ["dcowner", "dcfounder", "dcsecret"];

pub(crate) async fn run(home: &HomeDir, out: Output, key: Key) -> Result<()> {
    let named = |file: Option<PathBuf>| file.filter(|file| !is_standard_stream(file));
    match key {
        Key::Export { file, admission } => export(home, out, named(file), admission),
        Key::Import { file, via } => import(home, out, named(file), via).await,
    }
}

fn export(home: &HomeDir, out: Output, file: Option<PathBuf>, with_admission: bool) -> Result<()> {
    let key = if with_admission { home.export_key_with_admission()? } else { home.export_key()? };
    if !with_admission && home.has_admission_key() {
        output::note(
            "this leaves out the admission key, without which no node can be added or evicted; keep a copy of `datacube key export --admission` too",
        );
    }
    let Some(file) = file else {
        if let Err(cause) = make_output_private() {
            output::warn(format!("other users may be able to read the key: {cause}"));
        }
        return out.result(json!({ "key": key }), &key);
    };
    ensure!(!file.exists(), "{} exists, and may be another key; name a new file", file.display());
    write_secret(&file, &key).with_context(|| format!("cannot write {}", file.display()))?;
    let what =
        if with_admission { "the owner's key and the admission key" } else { "the owner's key" };
    out.result(
        json!({ "path": file.to_string_lossy() }),
        printable(format!("wrote {what} to {}", file.display())),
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
    let is_token =
        |word: &Path| TOKEN_PREFIXES.iter().any(|it| word.to_string_lossy().starts_with(it));
    let source: Box<dyn Read + Send> = match file {
        // The key itself, where its file was meant. It is not repeated in any message.
        Some(word) if is_token(&word) && !word.exists() => {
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
    let had_admission_key = home.has_admission_key();
    let importing = home.clone();
    let saved = tokio::task::spawn_blocking(move || importing.import_key(source))
        .await?
        .context("cannot import the key")?;
    if let Some(saved) = &saved {
        output::warn(format!(
            "this home had another owner, whose key is now in {}; to reach that owner's objects, import that file into another home",
            saved.display()
        ));
    }
    if let Some(address) = via {
        home.find_network_at(&address)
            .await
            .context("the key is imported, but the network was not found")?;
    }
    let text = match home.has_admission_key() && !had_admission_key {
        true => "imported the key; this home can now invite and evict",
        false => "imported the owner's key",
    };
    out.result(json!({ "previous": saved.as_deref().map(Path::to_string_lossy) }), text)
}
