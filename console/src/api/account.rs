//! Signing in and out, and saving the owner's key.

use std::sync::Arc;

use datacube_gateway::embedded::{Body, Problem, User};
use http::{Response, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Visit;
use crate::reply::{Result, denied, set};
use crate::sessions::{Session, signed_out};
use crate::{Shared, content};

/// An empty file in the home, which says that the owner has a copy of the key somewhere else.
const KEY_SAVED: &str = "key.saved";

#[derive(Deserialize)]
#[serde(untagged, expecting = "a token, or an access key and its secret")]
pub(super) enum Credentials {
    Owner { token: String },
    Key { access_key: String, secret_key: String },
}

pub(super) async fn sign_in(shared: &Shared, credentials: Credentials) -> Result<Arc<Session>> {
    let user = match credentials {
        Credentials::Owner { token } if shared.sessions.is_owner_token(&token) => User::OWNER,
        Credentials::Owner { .. } => {
            return Err(signed_out(
                "this address is out of date; use the one that `datacube console` printed last",
            ));
        }
        Credentials::Key { access_key, secret_key } => {
            let user = shared.gateway.user_with(access_key.trim(), secret_key.trim()).await?;
            user.ok_or_else(|| {
                signed_out(
                    "the access key or its secret is wrong, or the key has expired or been revoked",
                )
            })?
        }
    };
    Ok(shared.sessions.begin(user))
}

/// This also sets the cookie, which a browser forgets when it is closed.
pub(super) fn describe(Visit { shared, session, peer }: &Visit) -> Response<Body> {
    let key = session.user.key();
    let scopes = key.iter().flat_map(|it| &it.scopes);
    let mut response = super::json(&json!({
        "token": session.token.text,
        "content_port": shared.content_port,
        "content_path": format!("{}{}/", content::PATH, session.ticket.text),
        "is_owner": key.is_none(),
        "name": key.map_or("Owner", |it| &it.name),
        "rights": key.map(|it| it.rights).unwrap_or_default(),
        "scopes": Vec::from_iter(scopes.map(|it| json!({ "bucket": it.bucket(), "key": it.prefix() }))),
        "endpoint": shared.endpoint,
        "must_save_key": key.is_none() && !shared.home.path().join(KEY_SAVED).exists(),
    }));
    let cookie = format!(
        "{}={}; Path={}; HttpOnly; SameSite=Strict{}",
        content::cookie_name(shared),
        session.cookie.text,
        content::PATH,
        if peer.is_https { "; Secure" } else { "" }
    );
    set(&mut response, "set-cookie", &cookie);
    response
}

pub(super) fn sign_out(visit: &Visit) -> Value {
    visit.shared.sessions.end(&visit.session);
    json!({})
}

pub(super) fn export_key(visit: &Visit) -> Result<Value> {
    if !visit.peer.is_private {
        return Err(denied(
            "the key would cross the network unencrypted; run `datacube key export --admission FILE` on the console's machine",
        ));
    }
    let home = &visit.shared.home;
    let key = if home.has_admission_key() {
        home.export_key_with_admission()?
    } else {
        home.export_key()?
    };
    Ok(json!({ "key": key }))
}

pub(super) fn note_key_saved(shared: &Shared) -> Result<Value> {
    std::fs::write(shared.home.path().join(KEY_SAVED), "").map_err(|error| {
        Problem::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "InternalError",
            format!("cannot write {KEY_SAVED} in the home: {error}"),
        )
    })?;
    Ok(json!({}))
}
