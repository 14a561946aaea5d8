//! The commands that work on objects.

mod get;
mod list;
mod many;
mod put;
mod stat;

use anyhow::{Context, Result, bail};
use datacube_node::{Client, Error, HomeDir, ObjectName};
use serde_json::json;

pub(crate) use self::get::get;
pub(crate) use self::list::list;
use self::many::{Tally, entries};
pub(crate) use self::put::put;
pub(crate) use self::stat::stat;
use crate::args::Place;
use crate::output::{Output, Usage, count, printable};

/// Runs `work` with a client of the home's network, which must exist.
pub(crate) async fn connected<T>(
    home: &HomeDir,
    work: impl AsyncFnOnce(&Client) -> Result<T>,
) -> Result<T> {
    if home.network()?.is_none() {
        bail!(
            "nothing is stored yet, for {} is not part of a network; `datacube put` starts one, and `datacube join` joins one",
            home.path().display()
        );
    }
    let connection = home.connect().await?;
    let outcome = work(&connection).await;
    if connection.is_embedded() {
        // Closing waits for other commands that use the embedded node. One of them may be reading
        // our output from a pipe, and be waiting for its end.
        std::io::Write::flush(&mut std::io::stdout()).ok();
        rustix::stdio::dup2_stdout(std::fs::File::options().write(true).open("/dev/null")?)?;
    }
    let closed = connection.close().await;
    outcome.and_then(|value| Ok(closed.map(|()| value)?))
}

pub(crate) async fn share(home: &HomeDir, out: Output, name: ObjectName) -> Result<()> {
    connected(home, async |client| {
        let token =
            client.open(&name).await.with_context(|| format!("cannot share {name}"))?.share();
        out.result(json!({ "token": token.to_string() }), token)
    })
    .await
}

pub(crate) async fn remove(
    home: &HomeDir,
    out: Output,
    place: Place,
    recursive: bool,
) -> Result<()> {
    if !recursive && place.key.is_empty() {
        return Err(Usage(format!(
            "name an object as {0}/KEY, or add -r to delete everything in {0}",
            place.bucket
        ))
        .into());
    }
    let failure = || format!("cannot delete {}/{}", place.bucket, place.key);
    connected(home, async |client| {
        if !recursive {
            let name = place.named(&place.key)?;
            client.delete(&name).await.with_context(failure)?;
            return out.result(json!({ "objects": 1 }), format!("deleted {}", printable(name)));
        }
        let (mut tally, prefix) = (Tally::default(), place.directory());
        let keys = entries(client, &place.bucket, &prefix);
        let delete = async |key: String| match client.delete(&place.named(key)?).await {
            Err(Error::NotFound) => Ok(None),
            outcome => Ok(outcome.map(|()| Some(0))?),
        };
        tally
            .run(keys, |entry| entry.key.clone(), async |entry| delete(entry.key).await)
            .await
            .with_context(failure)?;
        if prefix != place.key && delete(place.key.clone()).await.with_context(failure)?.is_some() {
            tally.objects += 1;
        }
        if tally.is_empty() && !place.key.is_empty() {
            return Err(Error::NotFound).with_context(failure);
        }
        out.result(
            json!({ "objects": tally.objects }),
            format!("deleted {}", count(tally.objects, "object")),
        )?;
        tally.require_no_failure("deleted")
    })
    .await
}
