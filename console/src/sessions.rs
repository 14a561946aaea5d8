//! Who is signed in. Sessions are kept in memory, so a restart signs everyone out.
//!
//! The page sends its session's token in a header, and not in a cookie. So no other site can act with it, and no
//! server on another port of this host is sent it.
//!
//! A picture or a download cannot have a header. It takes two secrets, each useless alone: a ticket in its URL,
//! which a browser keeps in its history, and a cookie, which a browser sends to every port of the host.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use data_encoding::HEXLOWER;
use datacube_client::Environment;
use datacube_gateway::Server;
use datacube_gateway::embedded::{Problem, User};
use http::StatusCode;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::reply::Result;

/// A session ends when it has not been used for this long.
const MAX_IDLE: Duration = Duration::from_secs(7 * 86_400);
/// For the owner, and for each access key. One more ends the one that has been idle longest.
const MAX_EACH: usize = 32;

pub(crate) struct Sessions {
    owner_token: Mutex<String>,
    pub(crate) token_changed: Notify,
    /// Each with its last use.
    open: Mutex<Vec<(Arc<Session>, Instant)>>,
}

pub(crate) struct Session {
    pub(crate) user: User,
    pub(crate) token: Secret,
    pub(crate) ticket: Secret,
    pub(crate) cookie: Secret,
}

pub(crate) struct Secret {
    pub(crate) text: String,
    /// These compare in constant time.
    hash: blake3::Hash,
}

impl Secret {
    fn new() -> Self {
        let text = HEXLOWER.encode(&Environment::system().random::<20>());
        Self { hash: blake3::hash(text.as_bytes()), text }
    }
}

impl Sessions {
    pub(crate) fn new() -> Self {
        Self {
            owner_token: Secret::new().text.into(),
            token_changed: Notify::new(),
            open: Mutex::default(),
        }
    }

    pub(crate) fn owner_token(&self) -> MutexGuard<'_, String> {
        self.owner_token.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn is_owner_token(&self, token: &str) -> bool {
        blake3::hash(self.owner_token().as_bytes()) == blake3::hash(token.as_bytes())
    }

    pub(crate) fn begin(&self, user: User) -> Arc<Session> {
        let mut open = self.unexpired();
        let is_own = |session: &Session| {
            session.user.key().map(|it| &it.keys) == user.key().map(|it| &it.keys)
        };
        let own = open.iter().enumerate().filter(|(_, (session, _))| is_own(session));
        if own.clone().count() >= MAX_EACH
            && let Some((idlest, _)) = own.min_by_key(|(_, (_, used))| *used)
        {
            open.swap_remove(idlest);
        }
        let session = Arc::new(Session {
            user,
            token: Secret::new(),
            ticket: Secret::new(),
            cookie: Secret::new(),
        });
        open.push((session.clone(), Instant::now()));
        session
    }

    pub(crate) fn end(&self, session: &Session) {
        self.unexpired().retain(|(it, _)| it.token.hash != session.token.hash);
        if session.user.key().is_none() {
            // The browser's history may have kept the old one.
            *self.owner_token() = Secret::new().text;
            self.token_changed.notify_one();
        }
    }

    pub(crate) async fn with_token(&self, gateway: &Server, token: &str) -> Result<Arc<Session>> {
        let hash = blake3::hash(token.as_bytes());
        confirm(gateway, self.find(|it| it.token.hash == hash)).await
    }

    pub(crate) async fn with_ticket(
        &self,
        gateway: &Server,
        ticket: &str,
        cookie: &str,
    ) -> Result<Arc<Session>> {
        let hashes = [ticket, cookie].map(|it| blake3::hash(it.as_bytes()));
        confirm(gateway, self.find(|it| [it.ticket.hash, it.cookie.hash] == hashes)).await
    }

    fn find(&self, is_meant: impl Fn(&Session) -> bool) -> Option<Arc<Session>> {
        let mut open = self.unexpired();
        let (session, used) = open.iter_mut().find(|(it, _)| is_meant(it))?;
        *used = Instant::now();
        Some(session.clone())
    }

    fn unexpired(&self) -> MutexGuard<'_, Vec<(Arc<Session>, Instant)>> {
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        open.retain(|(_, used)| used.elapsed() < MAX_IDLE);
        open
    }
}

/// A session lasts no longer than the access key that began it.
async fn confirm(gateway: &Server, session: Option<Arc<Session>>) -> Result<Arc<Session>> {
    let session = session.ok_or_else(|| signed_out("you are not signed in"))?;
    session.confirm(gateway).await.map(|()| session)
}

impl Session {
    /// Fails if its access key has expired or been revoked.
    pub(crate) async fn confirm(&self, gateway: &Server) -> Result<()> {
        let Some(key) = self.user.key() else { return Ok(()) };
        let user = gateway.user_with(key.keys.access_key(), key.keys.secret_key()).await?;
        user.map(drop).ok_or_else(|| signed_out("your access key has expired or been revoked"))
    }
}

pub(crate) fn signed_out(message: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, "SignedOut", message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_session_ends_when_it_is_idle_or_too_many_others_are_newer() {
        let sessions = Sessions::new();
        let touch =
            |session: &Session| sessions.find(|it| it.token.hash == session.token.hash).is_some();
        let [used, unused] = [(); 2].map(|()| sessions.begin(User::OWNER));
        tokio::time::advance(MAX_IDLE / 2).await;
        assert!(touch(&used));
        (1..MAX_EACH).for_each(|_| drop(sessions.begin(User::OWNER)));
        assert!(touch(&used) && !touch(&unused));
        tokio::time::advance(MAX_IDLE).await;
        assert!(!touch(&used));
    }
}
