//! Looking up the object or the version that a user has named, with advice if there is none.

use anyhow::{Result, anyhow};
use datacube_node::{Client, Error, Found, Object, ObjectName, Which};

use crate::args::Place;
use crate::output::time_text;

pub(super) async fn open(client: &Client, name: &ObjectName, which: Which<'_>) -> Result<Object> {
    let versions = format!("`datacube ls {name} --versions` lists its versions");
    match (client.look_up(name, which).await, which) {
        (Ok(Found::Object(object)), _) => Ok(*object),
        (Ok(Found::Marker(_)), Which::Id(_)) => {
            Err(anyhow!("that version is a delete marker; {versions}"))
        }
        (Ok(Found::Marker(marker)), _) => Err(anyhow!(
            "there is no such object, since it was deleted at {}; {versions}",
            time_text(marker.written)
        )),
        (Err(Error::NotFound), Which::Id(_)) => Err(no_such_version(name)),
        (Err(Error::NotFound), Which::At(time)) => Err(anyhow!(
            "it has no version from {} or before; {versions}, and a tree needs -r",
            time_text(time)
        )),
        (Err(error), _) => or_suggest_recursion(client, name, Err(error)).await,
    }
}

pub(super) fn no_such_version(name: &ObjectName) -> anyhow::Error {
    anyhow!("there is no such version; `datacube ls {name} --versions` lists them")
}

/// Tells someone who named a tree, as if it were an object, what they need.
pub(super) async fn or_suggest_recursion<T>(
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
