//! What the page can ask for. Each request is a POST of JSON to `/api/NAME`, so no URL but an upload's has a name in it.
//!
//! Whatever the holder of an access key may ask for is decided by the gateway, as if it had come over S3.

mod account;
mod buckets;
mod changes;
mod history;
mod listing;
mod operator;
mod sharing;
mod uploads;

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use datacube_client::{BucketName, ObjectName};
use datacube_gateway::embedded::{Body, Operation, Peer, Permission};
use http::{Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::timeout;

use crate::Shared;
use crate::reply::{Result, denied, invalid, reply, text};
use crate::sessions::Session;

/// Enough for the list of an upload's 10,000 parts.
const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_SIGN_IN_BYTES: usize = 1 << 10;
/// The end of the year 9999, after which a header can have no date.
const LATEST_MILLIS: u64 = 253_402_300_799_999;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// A request from someone who is signed in.
pub(crate) struct Visit {
    pub(crate) shared: Arc<Shared>,
    pub(crate) session: Arc<Session>,
    pub(crate) peer: Peer,
}

/// An object, or a folder if its key is empty or ends in a slash.
#[derive(Deserialize)]
struct Place {
    bucket: BucketName,
    #[serde(default)]
    key: String,
}

pub(crate) async fn answer(
    shared: &Arc<Shared>,
    name: &str,
    request: Request<Incoming>,
    peer: Peer,
) -> Result<Response<Body>> {
    let shared = shared.clone();
    if name == "sign-in" {
        let asked = parse(&read(request, MAX_SIGN_IN_BYTES).await?)?;
        let session = account::sign_in(&shared, asked).await?;
        return Ok(account::describe(&Visit { shared, session, peer }));
    }
    let token =
        text(request.headers(), header::AUTHORIZATION).and_then(|it| it.strip_prefix("Bearer "));
    let session = shared.sessions.with_token(&shared.gateway, token.unwrap_or_default()).await?;
    let visit = &Visit { shared, session, peer };
    if name == "upload" {
        return Ok(json(&uploads::send(visit, request).await?));
    }
    let body = &read(request, MAX_BODY_BYTES).await?;
    let result = match name {
        "session" => return Ok(account::describe(visit)),
        "sign-out" => account::sign_out(visit),
        "buckets" => buckets::list(visit).await?,
        "list" => listing::page(visit, parse(body)?).await?,
        "taken" => listing::taken(visit, parse(body)?).await?,
        "file" => history::of_file(visit, parse(body)?).await?,
        "list-deleted" => history::deleted(visit, parse(body)?).await?,
        "list-at" => history::page_at(visit, parse(body)?).await?,
        "restore" => history::restore(visit, parse(body)?).await?,
        "restore-at" => history::restore_at(visit, parse(body)?).await?,
        "make-folder" => changes::make_folder(visit, parse(body)?).await?,
        "move" => changes::move_object(visit, parse(body)?).await?,
        "delete" => changes::delete(visit, parse(body)?).await?,
        "begin-upload" => uploads::begin(visit, parse(body)?).await?,
        "finish-upload" => uploads::finish(visit, parse(body)?).await?,
        "abort-upload" => uploads::abort(visit, parse(body)?).await?,
        _ if visit.session.user.key().is_some() => {
            return Err(denied("only the owner can do this"));
        }
        _ => answer_owner(visit, name, body).await?,
    };
    Ok(json(&result))
}

async fn answer_owner(visit: &Visit, name: &str, body: &[u8]) -> Result<Value> {
    let shared = &*visit.shared;
    match name {
        "export-key" => account::export_key(visit),
        "note-key-saved" => account::note_key_saved(shared),
        "bucket" => buckets::describe(shared, parse(body)?).await,
        "make-bucket" => buckets::make(visit, parse(body)?).await,
        "change-bucket" => buckets::change(shared, parse(body)?).await,
        "remove-bucket" => buckets::remove(visit, parse(body)?).await,
        "links" => sharing::links(shared).await,
        "make-link" => sharing::make_link(shared, parse(body)?).await,
        "revoke-link" => sharing::revoke_link(shared, parse(body)?).await,
        "keys" => sharing::keys(shared).await,
        "make-key" => sharing::make_key(shared, parse(body)?).await,
        "revoke-key" => sharing::revoke_key(shared, parse(body)?).await,
        "network" => Ok(crate::network::report(shared).await),
        "invite" => operator::invite(shared, parse(body)?).await,
        "label" => operator::label(shared, parse(body)?).await,
        "evict" => operator::evict(shared, parse(body)?).await,
        "upgrade" => operator::upgrade(shared).await,
        _ => Err(invalid("there is no such request; reload the page")),
    }
}

impl Visit {
    pub(crate) async fn perform(&self, operation: Operation) -> Result<Response<Body>> {
        self.shared.gateway.perform(&self.session.user, self.peer, operation).await
    }

    pub(crate) async fn permit(
        &self,
        permission: Permission,
        bucket: &BucketName,
        key: &str,
    ) -> Result<()> {
        self.shared
            .gateway
            .permit(&self.session.user, self.peer, permission, bucket.as_str(), key)
            .await
    }
}

impl Place {
    /// With an empty key, an operation would be on the bucket itself. So this refuses one.
    fn name(&self) -> Result<ObjectName> {
        Ok(ObjectName::new(self.bucket.clone(), &self.key)?)
    }

    fn operation(&self, method: http::Method) -> Result<Operation> {
        Ok(Operation::new(method, self.bucket.as_str(), self.name()?.key()))
    }
}

async fn read(request: Request<Incoming>, limit: usize) -> Result<Vec<u8>> {
    match timeout(BODY_TIMEOUT, Limited::new(request.into_body(), limit).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes().into()),
        _ => Err(invalid("the request is too long, or was cut short")),
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    serde_json::from_slice(body).map_err(|error| {
        let message = error.to_string();
        invalid(message.rsplit_once(" at line ").map_or(&message[..], |it| it.0))
    })
}

fn json(value: &Value) -> Response<Body> {
    reply(StatusCode::OK, "application/json", value.to_string())
}

/// Times cross the API as milliseconds since 1970, as JavaScript has them.
fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

fn time_of(millis: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(millis.min(LATEST_MILLIS))
}
