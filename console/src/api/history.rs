//! A file's versions, deleted files, a folder as it was, and restoring any of those.

use std::time::Duration;

use datacube_client::{
    BucketName, Environment, MAX_KEY_BYTES, Past, PastPage, Version, Versioning, Which,
};
use datacube_gateway::embedded::Permission;
use futures_util::future::{try_join, try_join_all};
use serde::Deserialize;
use serde_json::{Value, json};

use super::listing::item;
use super::{Place, Visit, millis, time_of};
use crate::reply::{Result, invalid};

const VERSIONS_PER_PAGE: usize = 100;
const RESTORES_AT_ONCE: usize = 32;

#[derive(Deserialize)]
pub(super) struct Paged {
    #[serde(flatten)]
    place: Place,
    after: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct Moment {
    #[serde(flatten)]
    folder: Place,
    at: u64,
    /// Has a restore only list what it would change.
    #[serde(default)]
    is_dry_run: bool,
    after: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct OneVersion {
    #[serde(flatten)]
    place: Place,
    version: String,
}

/// A page of one key's versions, newest first. `after` is a version's id.
pub(super) async fn of_file(visit: &Visit, Paged { place, after }: Paged) -> Result<Value> {
    visit.permit(Permission::ListVersions, &place.bucket, &place.key).await?;
    let rules = async { Ok(visit.shared.client.bucket_rules(&place.bucket).await?) };
    let ((versions, next), rules) =
        try_join(versions_of(visit, &place, after.as_deref()), rules).await?;
    Ok(json!({
        "items": Vec::from_iter(versions.iter().map(version_item)),
        "next": next,
        "keeps_versions": rules.versioning == Versioning::Enabled,
    }))
}

async fn versions_of(
    visit: &Visit,
    place: &Place,
    after: Option<&str>,
) -> Result<(Vec<Version>, Option<String>)> {
    let Place { bucket, key } = place;
    let after = after.map(|id| (&key[..], Some(id)));
    let mut page =
        visit.shared.client.list_versions(bucket, key, "", after, VERSIONS_PER_PAGE).await?;
    page.versions.retain(|it| it.key == *key);
    Ok((page.versions, page.next.filter(|(last, _)| last == key).and_then(|(_, id)| id)))
}

fn version_item(version: &Version) -> Value {
    let mut item =
        version.entry.as_ref().map_or(json!({ "key": version.key, "is_deletion": true }), item);
    item["version"] = version.id.clone().into();
    item["written"] = millis(version.written).into();
    item["is_latest"] = version.is_latest.into();
    item["locked_until"] = version.lock.retention.map(|it| millis(it.until())).into();
    item["is_held"] = version.lock.is_held.into();
    item
}

/// A page of the deleted files in a folder and below it. Each is its last version, with the time of its deletion.
pub(super) async fn deleted(visit: &Visit, Paged { place, after }: Paged) -> Result<Value> {
    let Place { bucket, key: prefix } = &place;
    visit.permit(Permission::ListVersions, bucket, prefix).await?;
    let after = after.as_deref().map(|key| (key, None));
    let client = &visit.shared.client;
    let listing = client.list_versions(bucket, prefix, "", after, usize::MAX);
    let (page, rules) = try_join(listing, client.bucket_rules(bucket)).await?;
    let next = page.next.map(|(key, _)| key);
    let mut items = Vec::new();
    for versions in page.versions.chunk_by(|one, other| one.key == other.key) {
        let marker = &versions[0];
        let last = match versions.iter().find(|it| it.entry.is_some()) {
            _ if marker.entry.is_some() => None,
            // The page has ended among the key's markers.
            None if next.as_ref() == Some(&marker.key) => {
                last_object(visit, bucket, &marker.key).await?
            }
            last => last.cloned(),
        };
        items.extend(last.map(|it| version_item(&it)).map(|mut item| {
            item["written"] = millis(marker.written).into();
            item
        }));
    }
    Ok(
        json!({ "items": items, "next": next, "keeps_versions": rules.versioning == Versioning::Enabled }),
    )
}

async fn last_object(visit: &Visit, bucket: &BucketName, key: &str) -> Result<Option<Version>> {
    let place = Place { bucket: bucket.clone(), key: key.into() };
    let mut after = None;
    loop {
        let (versions, next) = versions_of(visit, &place, after.as_deref()).await?;
        let found = versions.into_iter().find(|it| it.entry.is_some());
        if found.is_some() || next.is_none() {
            return Ok(found);
        }
        after = next;
    }
}

/// A page of a folder as it was. A subfolder may come again on a later page.
pub(super) async fn page_at(visit: &Visit, moment: Moment) -> Result<Value> {
    let rules = async { Ok(visit.shared.client.bucket_rules(&moment.folder.bucket).await?) };
    let (PastPage { keys, mut next, .. }, rules) =
        try_join(past_page(visit, &moment), rules).await?;
    let start = moment.folder.key.len();
    let mut items = Vec::new();
    let mut last_folder = None;
    for version in keys.iter().filter_map(Past::version) {
        match version.key[start..].find('/').map(|slash| &version.key[..=start + slash]) {
            None => items.push(version_item(version)),
            folder if folder == last_folder => {}
            folder => {
                items.push(json!({ "key": folder }));
                last_folder = folder;
            }
        }
    }
    // The rest of that subfolder would add nothing.
    if let (Some(folder), Some(next)) = (last_folder, &mut next) {
        let end = format!("{folder}{}", char::MAX);
        if end.len() <= MAX_KEY_BYTES && end > *next {
            *next = end;
        }
    }
    Ok(
        json!({ "items": items, "next": next, "keeps_versions": rules.versioning == Versioning::Enabled }),
    )
}

async fn past_page(visit: &Visit, moment: &Moment) -> Result<PastPage> {
    let Place { bucket, key } = &moment.folder;
    visit.permit(Permission::ListVersions, bucket, key).await?;
    Ok(visit
        .shared
        .client
        .list_at(bucket, key, time_of(moment.at), moment.after.as_deref())
        .await?)
}

/// Makes one version current again, as a new version.
pub(super) async fn restore(
    visit: &Visit,
    OneVersion { place, version }: OneVersion,
) -> Result<Value> {
    visit.permit(Permission::Restore, &place.bucket, &place.key).await?;
    require_versions(visit, &place.bucket).await?;
    let client = &visit.shared.client;
    let object = client.open_version(&place.name()?, Which::Id(&version)).await?;
    client.stage_again(&object).await?.commit().await?;
    Ok(json!({}))
}

/// Makes one page of a folder as it was, and lists the keys that this has changed.
pub(super) async fn restore_at(visit: &Visit, moment: Moment) -> Result<Value> {
    let bucket = &moment.folder.bucket;
    let PastPage { mut keys, next, .. } = past_page(visit, &moment).await?;
    // A file whose version of that time has been cleared would be taken for a new one, and deleted.
    let rules = visit.shared.client.bucket_rules(bucket).await?;
    let kept = rules
        .lifecycle
        .iter()
        .filter(|it| !it.is_disabled)
        .filter_map(|it| it.keep_versions_for)
        .min();
    let age = Environment::system().wall_clock().saturating_sub(Duration::from_millis(moment.at));
    if kept.is_some_and(|kept| kept < age) {
        return Err(invalid(
            "this bucket has cleared some of the versions of that time; restore single files, or choose a later time",
        ));
    }
    keys.retain(Past::has_changed);
    for some in keys.chunks(RESTORES_AT_ONCE).filter(|_| !moment.is_dry_run) {
        visit.session.confirm(&visit.shared.gateway).await?;
        require_versions(visit, bucket).await?;
        let restore = async |past: &Past| -> Result<bool> {
            visit.permit(Permission::Restore, bucket, past.name().key()).await?;
            Ok(visit.shared.client.restore(past).await?)
        };
        try_join_all(some.iter().map(restore)).await?;
    }
    let items = keys
        .iter()
        .map(|it| json!({ "key": it.name().key(), "is_deletion": it.version().is_none() }));
    Ok(json!({ "items": Vec::from_iter(items), "next": next }))
}

pub(super) async fn require_versions(visit: &Visit, bucket: &BucketName) -> Result<()> {
    match visit.shared.client.bucket_rules(bucket).await?.versioning {
        Versioning::Enabled => Ok(()),
        _ => Err(invalid(
            "this bucket does not keep versions now, so this could lose a file for good; its settings turn them on",
        )),
    }
}
