//! What is in a folder now. Each request reads one page, so its cost does not depend on the size of the folder.

use datacube_client::{BucketName, Entry, Error, Page, Versioning};
use datacube_gateway::embedded::Permission;
use futures_util::future::{try_join, try_join_all};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Place, Visit, millis};
use crate::content::type_of;
use crate::reply::{Result, invalid};

/// About two screens.
const FIRST_PAGE: usize = 100;
const MAX_TAKEN: usize = 100;

#[derive(Deserialize)]
pub(super) struct Listing {
    #[serde(flatten)]
    folder: Place,
    after: Option<String>,
    /// If this is given, the listing goes into subfolders, and has the keys that contain it in any case.
    search: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct Keys {
    bucket: BucketName,
    keys: Vec<String>,
}

pub(super) async fn page(
    visit: &Visit,
    Listing { folder, after, search }: Listing,
) -> Result<Value> {
    let Place { bucket, key: prefix } = &folder;
    visit.permit(Permission::List, bucket, prefix).await?;
    let client = &visit.shared.client;
    let delimiter = if search.is_some() { "" } else { "/" };
    let limit = if after.is_none() && search.is_none() { FIRST_PAGE } else { usize::MAX };
    let listing = client.list_folded(bucket, prefix, delimiter, after.as_deref(), limit);
    let (Page { entries, folders, next, .. }, rules) =
        try_join(listing, client.bucket_rules(bucket)).await?;
    let wanted = search.unwrap_or_default().to_lowercase();
    let is_wanted = |it: &&Entry| it.key[prefix.len()..].to_lowercase().contains(&wanted);
    let items = folders
        .iter()
        .map(|key| json!({ "key": key }))
        .chain(entries.iter().filter(is_wanted).map(item));
    Ok(
        json!({ "items": Vec::from_iter(items), "next": next, "keeps_versions": rules.versioning == Versioning::Enabled }),
    )
}

pub(super) fn item(entry: &Entry) -> Value {
    let stored = entry.attributes.get("content-type").map(String::as_str);
    json!({ "key": entry.key, "size": entry.size, "written": millis(entry.written), "type": type_of(&entry.key, stored) })
}

/// Those of some files and folders that exist.
pub(super) async fn taken(visit: &Visit, Keys { bucket, keys }: Keys) -> Result<Value> {
    if keys.len() > MAX_TAKEN {
        return Err(invalid(format!("at most {MAX_TAKEN} names are looked up at once")));
    }
    let look_up = async |key: &String| -> Result<Option<String>> {
        visit.permit(Permission::List, &bucket, key).await?;
        let first = match visit.shared.client.list(&bucket, key, None, 1).await {
            // A name that is too long is reported when it is written.
            Err(Error::Invalid(_)) => None,
            page => page?.entries.pop(),
        };
        Ok(first.filter(|it| it.key == *key || key.ends_with('/')).map(|_| key.clone()))
    };
    let found = try_join_all(keys.iter().map(look_up)).await?;
    Ok(Value::from_iter(found.into_iter().flatten()))
}
