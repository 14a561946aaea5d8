//! `rm`.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::Path;
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, anyhow};
use datacube_node::{
    Client, DeleteOptions, Error, Found, HomeDir, ObjectName, Refusal, Version, Which,
};
use futures_util::{StreamExt, TryStreamExt, future, stream};
use serde_json::json;

use super::changes::Changes;
use super::lock::lock_in_words;
use super::many::{Tally, entries, versions};
use super::names::{no_such_version, or_suggest_recursion};
use crate::args::{Rm, now};
use crate::connect::connected;
use crate::output::{Output, Usage, count, printable};
use crate::tree::Exclusions;

pub(crate) async fn remove(home: &HomeDir, out: Output, rm: Rm) -> Result<()> {
    let place = &rm.place;
    if !rm.recursive && place.key.is_empty() {
        let message = format!(
            "name an object as {0}/KEY, or add -r to delete everything in {0}",
            place.bucket
        );
        return Err(Usage(message).into());
    }
    let failure = || format!("cannot delete {}/{}", place.bucket, place.key);
    let changes = Changes::new(rm.dry_run);
    connected(home, async |client| {
        let delete =
            async |name: &ObjectName, version| delete(client, &rm, &changes, name, version).await;
        if !rm.recursive && !rm.versions {
            let name = place.named(&place.key)?;
            let deleted = match (delete(&name, rm.version_id.clone()).await, &rm.version_id) {
                (Err(Error::NotFound), Some(_)) => Err(no_such_version(&name)),
                (Err(Error::Refused(Refusal::Locked)), Some(id)) => {
                    Err(locked(client, &name, id).await)
                }
                (outcome, _) => or_suggest_recursion(client, &name, outcome).await,
            };
            let marker = deleted.with_context(failure)?;
            let text = printable(described(&name, rm.version_id.as_deref()));
            let kept = what_is_kept(marker.as_deref(), "its");
            return changes.report(
                out,
                json!({ "objects": 1, "marker": marker }),
                format!("deleted {text}{kept}"),
            );
        }

        let prefix = place.directory();
        let is_meant = |key: &str| match key.strip_prefix(&prefix).filter(|_| rm.recursive) {
            Some(relative) => {
                !Exclusions(&rm.exclude).cover(Path::new(relative), key.ends_with('/'))
            }
            None => key == place.key,
        };
        let (marker, kept_keys) = (RefCell::new(None), RefCell::new(BTreeSet::new()));
        let delete_one = async |(key, id): (String, Option<String>)| {
            let name = place.named(&key)?;
            let outcome = match (delete(&name, id.clone()).await, id) {
                (Err(Error::NotFound), _) => return Ok(None),
                (Err(Error::Refused(Refusal::Locked)), Some(id)) => {
                    Err(locked(client, &name, &id).await)
                }
                (outcome, _) => outcome.map_err(Into::into),
            };
            marker.replace(outcome.inspect_err(|_| _ = kept_keys.borrow_mut().insert(key))?);
            Ok(Some(0))
        };
        let mut tally = Tally::default();
        let key_of = |(key, _): &(String, Option<String>)| key.clone();
        if rm.versions {
            // A delete marker goes last, and stays if a version does, which would otherwise be current again.
            for is_marker in [false, true] {
                let kept = kept_keys.take();
                let is_due = |it: &Version| {
                    is_meant(&it.key) && it.entry.is_none() == is_marker && !kept.contains(&it.key)
                };
                let listed = versions(client, &place.bucket, &place.key)
                    .try_filter(|it| future::ready(is_due(it)))
                    .map_ok(|it| (it.key, Some(it.id)));
                tally.run(listed, key_of, &delete_one).await.with_context(failure)?;
            }
        } else {
            let own = stream::iter((prefix != place.key).then(|| Ok((place.key.clone(), None))));
            let listed = entries(client, &place.bucket, &prefix)
                .map_ok(|entry| (entry.key, None))
                .chain(own)
                .try_filter(|(key, _)| future::ready(is_meant(key)));
            tally.run(listed, key_of, &delete_one).await.with_context(failure)?;
        }
        if tally.is_empty() && !place.key.is_empty() && rm.exclude.is_empty() {
            return Err(Error::NotFound).with_context(failure);
        }
        let noun = if rm.versions { "version" } else { "object" };
        let deleted = count(tally.objects, noun);
        let kept = what_is_kept(marker.take().as_deref(), "their");
        changes.report(
            out,
            json!({ "objects": tally.objects }),
            format!("deleted {deleted}{kept}"),
        )?;
        tally.require_no_failure(noun, "deleted")
    })
    .await
}

/// Returns the id of the delete marker, if it added one.
async fn delete(
    client: &Client,
    rm: &Rm,
    changes: &Changes,
    name: &ObjectName,
    version_id: Option<String>,
) -> Result<Option<String>, Error> {
    let what = described(name, version_id.as_deref());
    if changes.is_dry_run {
        match &version_id {
            Some(id) => {
                if let Found::Object(object) = client.look_up(name, Which::Id(id)).await? {
                    let now = now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
                    let lock = object.lock().unwrap_or_default();
                    if !lock.allows_removal(now as u64, rm.bypass_governance) {
                        return Err(Refusal::Locked.into());
                    }
                }
            }
            None if name.key() == rm.place.key => drop(client.open(name).await?),
            None => {}
        }
    }
    if !changes.allow("delete", what) {
        return Ok(None);
    }
    let mut options = DeleteOptions::default();
    options.version_id = version_id;
    options.bypasses_governance = rm.bypass_governance;
    let deleted = client.delete_with(name, &options, None).await?;
    Ok(deleted.version_id.filter(|_| options.version_id.is_none()))
}

/// The end of a result, if the deletion added a delete marker with this id.
fn what_is_kept(marker: Option<&str>, whose: &str) -> String {
    match marker {
        None => String::new(),
        Some("null") => {
            format!("; versioning is suspended, so only {whose} versions from before that are kept")
        }
        Some(_) => format!("; {whose} versions are kept"),
    }
}

fn described(name: &ObjectName, version_id: Option<&str>) -> String {
    version_id.map_or(name.to_string(), |id| format!("version {id} of {name}"))
}

async fn locked(client: &Client, name: &ObjectName, id: &str) -> anyhow::Error {
    let lock = client.open_version(name, Which::Id(id)).await.ok().and_then(|it| it.lock());
    match lock.and_then(lock_in_words) {
        Some(words) => anyhow!("version {id} is locked: {words}"),
        None => Error::Refused(Refusal::Locked).into(),
    }
}
