//! The commands that work on objects.

mod classes;
mod conflicts;
mod get;
mod list;
mod many;
mod put;
mod put_tree;
mod resume;
mod stat;
mod steady;
mod usage;
mod verify;

use anyhow::{Context, Result};
use datacube_node::{Client, Error, HomeDir, ObjectName};
use serde_json::json;

pub(crate) use self::classes::{Remarks, bucket, convert, warn_of_unused};
pub(crate) use self::conflicts::{conflicts, discard};
pub(crate) use self::get::get;
pub(crate) use self::list::list;
use self::many::{Tally, entries};
pub(crate) use self::put::{found_if_needed, put};
pub(crate) use self::stat::{stat, survival};
pub(crate) use self::usage::{remove_bucket, usage};
pub(crate) use self::verify::verify;
use crate::args::Place;
use crate::connect::connected;
use crate::output::{Output, Usage, count, printable};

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
            or_suggest_recursion(client, &name, client.delete(&name).await)
                .await
                .with_context(failure)?;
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

/// Tells someone who named a tree, as if it were an object, what they need.
async fn or_suggest_recursion<T>(
    client: &Client,
    name: &ObjectName,
    outcome: Result<T, Error>,
) -> Result<T> {
    if matches!(outcome, Err(Error::NotFound)) {
        let place = Place { bucket: name.bucket().clone(), key: name.key().into() };
        let under = client.list(name.bucket(), &place.directory(), None, 1).await;
        anyhow::ensure!(
            !under.is_ok_and(|page| !page.entries.is_empty()),
            "there is no such object, but there are some under it; add -r"
        );
    }
    Ok(outcome?)
}
