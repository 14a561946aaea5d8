//! Conditional requests, as in RFC 9110.

use datacube_client::{Entry, Error, ObjectName};
use s3s::S3ErrorCode as Code;

use crate::attributes::etag;
use crate::call::{Call, modified};
use crate::failure::{Failure, Result, fail};

/// Whether `list` is `*`, or has the ETag of `entry`. Quotes may be left out, as AWS allows.
pub(crate) fn matches(list: &str, entry: &Entry, allows_weak: bool) -> bool {
    let own = etag(entry);
    list.split(',').map(str::trim).any(|tag| {
        tag == "*"
            || tag.strip_prefix("W/").filter(|_| allows_weak).unwrap_or(tag).trim_matches('"')
                == own
    })
}

/// Fails unless `entry` meets the conditions whose headers start with `prefix`. Returns whether the
/// caller has it already.
pub(crate) fn is_unmodified(call: &Call, prefix: &str, entry: &Entry) -> Result<bool> {
    let header = |name| call.header(&format!("{prefix}{name}"));
    let is_no_later = |name| {
        header(name)
            .and_then(|date| httpdate::parse_http_date(date).ok())
            .map(|date| modified(entry) <= date)
    };
    let holds = header("if-match")
        .map(|list| matches(list, entry, false))
        .or_else(|| is_no_later("if-unmodified-since"));
    if holds == Some(false) {
        let name = if header("if-match").is_some() { "If-Match" } else { "If-Unmodified-Since" };
        return Err(unmet(prefix, name));
    }
    Ok(header("if-none-match")
        .map(|list| matches(list, entry, true))
        .or_else(|| is_no_later("if-modified-since"))
        == Some(true))
}

/// The failure of the condition in the header that is `prefix` and then `name`.
pub(crate) fn unmet(prefix: &str, name: &str) -> Failure {
    let header = format!("{prefix}{name}");
    fail(Code::PreconditionFailed, format!("the object does not meet {header}"))
        .with("Condition", header)
}

/// Whether a range is wanted of this very object.
pub(crate) fn allows_range(call: &Call, entry: &Entry) -> bool {
    call.header("if-range").is_none_or(|it| {
        matches(it, entry, false) || httpdate::parse_http_date(it).ok() == Some(modified(entry))
    })
}

/// What a write asks of the object that it replaces, if anything.
pub(crate) fn of_write(call: &Call) -> Option<impl Fn(Option<&Entry>) -> bool + Send + Sync> {
    let [wanted, unwanted, since] =
        ["if-match", "if-none-match", "if-unmodified-since"].map(|name| call.header(name));
    let since =
        since.and_then(|date| httpdate::parse_http_date(date).ok()).filter(|_| wanted.is_none());
    (wanted.or(unwanted).is_some() || since.is_some()).then_some(move |old: Option<&Entry>| {
        match old {
            None => wanted.is_none(),
            Some(old) => {
                wanted.is_none_or(|list| matches(list, old, false))
                    && !unwanted.is_some_and(|list| matches(list, old, true))
                    && since.is_none_or(|date| modified(old) <= date)
            }
        }
    })
}

/// Fails if a write to `name` would not meet its condition now. Only the commit is atomic, but this
/// tells the client before any bytes move.
pub(crate) async fn check_early(call: &Call, name: &ObjectName) -> Result<()> {
    let Some(holds) = of_write(call) else { return Ok(()) };
    match call.client.open(name).await {
        Ok(old) if holds(Some(old.entry())) => Ok(()),
        Ok(_) => Err(Error::Unmet.into()),
        Err(Error::NotFound) if holds(None) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
