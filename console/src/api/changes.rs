//! Making a folder, and moving or deleting one object. The page goes through a folder's objects itself, to show progress.

use datacube_client::{Found, Which};
use datacube_gateway::embedded::{Permission, Problem};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};

use super::history::require_versions;
use super::{Place, Visit, time_of};
use crate::reply::{Result, invalid, text};

/// With `If-None-Match`, this has a write fail if it would replace anything.
pub(super) const ANY: HeaderValue = HeaderValue::from_static("*");

#[derive(Deserialize)]
pub(super) struct Move {
    from: Place,
    to: Place,
}

#[derive(Deserialize)]
pub(super) struct Deletion {
    #[serde(flatten)]
    place: Place,
    /// Removes this version for good.
    version: Option<String>,
    /// When that version was written. It is left out for a delete marker.
    written: Option<u64>,
    /// Set if the user has not been warned, since the bucket kept versions.
    #[serde(default)]
    must_be_undoable: bool,
}

/// A folder that has nothing in it is an empty object, as in other S3 tools.
pub(super) async fn make_folder(visit: &Visit, folder: Place) -> Result<Value> {
    if !folder.key.ends_with('/') {
        return Err(invalid("a folder's name ends in a slash"));
    }
    let operation = folder.operation(Method::PUT)?.header("content-length", &HeaderValue::from(0));
    visit.perform(operation.header("if-none-match", &ANY)).await?;
    Ok(json!({}))
}

/// Copies, and then deletes. It replaces nothing, and deletes only the bytes that it has copied. If it is cut short,
/// the object is in both places.
pub(super) async fn move_object(visit: &Visit, places: Move) -> Result<Value> {
    let Move { from, to } = &places;
    visit.permit(Permission::Delete, &from.bucket, &from.key).await?;
    let source = visit.perform(from.operation(Method::HEAD)?).await?;
    let etag =
        source.headers().get(header::ETAG).ok_or_else(|| invalid("the object has no ETag"))?;
    let copy = to.operation(Method::PUT)?.copy_of(from.bucket.as_str(), &from.key);
    let copy =
        copy.header("x-amz-storage-class", class_to_keep(visit, &places, source.headers()).await);
    let is_bare_folder = from.key.ends_with('/')
        && source.headers().get(header::CONTENT_LENGTH).is_some_and(|it| it == "0");
    match visit
        .perform(copy.header("x-amz-copy-source-if-match", etag).header("if-none-match", &ANY))
        .await
    {
        // Two folders of one name become one.
        Err(problem)
            if problem.code == "PreconditionFailed"
                && is_bare_folder
                && from.name()? != to.name()? => {}
        outcome => drop(outcome?),
    }
    match visit.perform(from.operation(Method::DELETE)?.header("if-match", etag)).await {
        // What is there now is someone's newer file, which stays.
        Err(problem) if problem.code == "PreconditionFailed" => Ok(json!({})),
        outcome => outcome.map(|_| json!({})),
    }
}

pub(super) async fn delete(visit: &Visit, deletion: Deletion) -> Result<Value> {
    let Deletion { place, version, written, must_be_undoable } = deletion;
    visit.permit(Permission::Delete, &place.bucket, &place.key).await?;
    if must_be_undoable {
        require_versions(visit, &place.bucket).await?;
    }
    // The id `null` passes from one version to the next, so an id alone may mean a newer file than the user saw.
    if let (Some(id), None) = (&version, written)
        && let Ok(Found::Object(_)) =
            visit.shared.client.look_up(&place.name()?, Which::Id(id)).await
    {
        return Err(replaced());
    }
    let date =
        written.and_then(|it| HeaderValue::try_from(httpdate::fmt_http_date(time_of(it))).ok());
    let operation = place.operation(Method::DELETE)?.query("versionId", version.as_deref());
    match visit.perform(operation.header("x-amz-if-match-last-modified-time", date.as_ref())).await
    {
        Err(problem) if problem.code == "PreconditionFailed" => Err(replaced()),
        reply => Ok(
            json!({ "marker": text(reply?.headers(), "x-amz-version-id").filter(|_| version.is_none()) }),
        ),
    }
}

fn replaced() -> Problem {
    Problem::new(
        StatusCode::CONFLICT,
        "Replaced",
        "a newer file has taken its place, and is kept; reload the page",
    )
}

/// The class that a moved file must be given, if that is not the one that it would get. A file keeps its class within
/// a bucket, and a `private` one keeps it anywhere.
async fn class_to_keep<'a>(
    visit: &Visit,
    Move { from, to }: &Move,
    source: &'a HeaderMap,
) -> Option<&'a HeaderValue> {
    let class =
        source.get("x-datacube-class").filter(|it| from.bucket == to.bucket || *it == "private");
    let usual = visit.shared.client.bucket(&to.bucket).await;
    class.filter(|it| !usual.is_ok_and(|bucket| **it == bucket.settings.class.to_string()))
}
