//! Carrying a frame to a node by whichever path works, and replacing the paths that fail.

use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::Contact;
use datacube_overlay::transport::{Error, Frame};
use datacube_overlay::traversal::{
    CIRCUIT_LEASE, Traversal, is_loopback, is_private, looks_public,
};
use datacube_protocol::sync::lock;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::introductions::{Found, Introduced, MAX_HINTS, SEARCH_TIMEOUT};
use super::paths::{FIRST_PAUSE, Path};
use super::peers::Peers;

/// How long a node's listed address is tried alone. If the node seems to be behind a router, that address
/// works only on its own LAN, and so at once.
const HEAD_START: Duration = Duration::from_millis(300);
const LAN_HEAD_START: Duration = Duration::from_millis(10);
/// A relayed path is renewed this often, and each time the two ends try again to punch.
const RENEWAL: Duration = Duration::from_secs(CIRCUIT_LEASE.as_secs() / 3);
const CHECK_PERIOD: Duration = Duration::from_secs(3);
/// If a path takes this long to answer, another relay is tried beside it.
const SLOW_ANSWER: Duration = Duration::from_secs(1);
const UNUSED_PERIOD: Duration = Duration::from_secs(60);

impl Peers {
    /// Calls `to` at its address, or else by a punched or a relayed path.
    pub(super) async fn carry(&self, to: &Contact, frame: Frame) -> Result<Frame, Error> {
        let transport = self.transport();
        let Some(traversal) = self.traversal_to(to) else { return transport.call(to, frame).await };
        let mut may_retry = true;
        loop {
            let Some(path) = self.path_to(traversal, to).await? else {
                return transport.call(to, frame).await;
            };
            let in_use = path.calls.clone();
            let result = transport.call(&path.contact, frame.clone()).await;
            *lock(&in_use) = Instant::now();
            // A path can break while its node is up, as when a relay dies or a router restarts.
            if result.is_ok()
                || traversal.is_connected(&path.contact)
                || !std::mem::take(&mut may_retry)
            {
                return result;
            }
        }
    }

    fn traversal_to(&self, to: &Contact) -> Option<&dyn Traversal> {
        self.transport().traversal().filter(|_| !is_loopback(&to.address))
    }

    /// `None` stands for the node's own address.
    async fn path_to(
        &self,
        traversal: &dyn Traversal,
        to: &Contact,
    ) -> Result<Option<Arc<Path>>, Error> {
        match self.paths().to(&to.key) {
            Some(path) if traversal.is_connected(&path.contact) => return Ok(Some(path)),
            Some(path) => {
                self.paths().doubt(&path);
                self.paths().forget(&path);
            }
            None => {}
        }
        if traversal.is_connected(to) {
            return Ok(None);
        }
        let head_start = if self.seems_hidden(to) { LAN_HEAD_START } else { HEAD_START };
        let deadline = Instant::now() + head_start + SEARCH_TIMEOUT;
        let searching = async {
            sleep(head_start).await;
            loop {
                match self.find_path(to).await {
                    Some(path) => return path,
                    None => sleep(FIRST_PAUSE).await,
                }
            }
        };
        let failure = tokio::select! {
            biased;
            dialled = traversal.connect(to) => match dialled {
                Ok(_) => return Ok(None),
                Err(failure) => failure,
            },
            path = searching => return Ok(Some(path)),
        };
        timeout_at(deadline, self.find_path(to)).await.ok().flatten().map(Some).ok_or(failure)
    }

    fn seems_hidden(&self, node: &Contact) -> bool {
        !looks_public(&node.address)
            && self.views().network().members().any(|member| looks_public(&member.contact.address))
    }

    /// Waits for a search, which all callers share and which goes on if this one stops waiting.
    async fn find_path(&self, to: &Contact) -> Option<Arc<Path>> {
        if self.paths().to(&to.key).is_none() && self.paths().begin_search(&to.key) {
            let peers = self.clone();
            let to = to.clone();
            self.runtime().spawn(async move {
                let Some(traversal) = peers.traversal_to(&to) else { return };
                if let Some(found) = peers.search(traversal, &to, None).await {
                    peers.use_path(&to, found);
                }
                peers.paths().end_search(&to.key, !peers.seems_hidden(&to));
            });
        }
        self.paths().after_search(&to.key).await
    }

    /// Whether a relay of `to` leads to it now.
    pub async fn can_be_introduced_to(&self, to: &Contact) -> bool {
        let Some(traversal) = self.traversal_to(to) else { return false };
        self.search(traversal, to, None).await.is_some()
    }

    fn use_path(&self, to: &Contact, found: Found) {
        let (path, introduced) = match found {
            Found::Direct(path) => (path, None),
            Found::Relayed(introduced) => (introduced.path.clone(), Some(introduced)),
        };
        let how = if path.is_relayed { "relayed" } else { "punched" };
        tracing::debug!(node = %self.views().describe(to), at = %path.contact.address, "a path is {how}");
        self.paths().add(path.clone());
        let peers = self.clone();
        let to = to.clone();
        self.runtime().spawn(async move {
            let Some(traversal) = peers.traversal_to(&to) else { return };
            let punching = async { Some(peers.keep_punching(traversal, introduced?).await) };
            let better = tokio::select! {
                biased;
                found = peers.watch(traversal, &to, &path) => found,
                Some(found) = punching => found,
            };
            match better.filter(|_| peers.paths().is_current(&path)) {
                Some(found) => peers.use_path(&to, found),
                None => peers.paths().forget(&path),
            }
        });
    }

    /// Renews a circuit until a punch succeeds. Returns `None` if the relay does not renew it.
    async fn keep_punching(
        &self,
        traversal: &dyn Traversal,
        mut introduced: Introduced,
    ) -> Option<Found> {
        let path = introduced.path.clone();
        let relay = path.introducer.as_ref()?;
        loop {
            let renewal = sleep(RENEWAL);
            if let Some(direct) = self.punch(traversal, &introduced).await {
                return Some(Found::Direct(direct));
            }
            renewal.await;
            let renewing = self.introduction(traversal, relay, &path.contact.key);
            introduced = timeout(RENEWAL, renewing).await.ok()?.ok()?;
            // The circuit is another one if either end has moved.
            (introduced.path.contact == path.contact).then_some(())?;
        }
    }

    /// Returns another path if one answers sooner than a slow `path`, or `None` once `path` is of no more use.
    async fn watch(
        &self,
        traversal: &dyn Traversal,
        to: &Contact,
        path: &Arc<Path>,
    ) -> Option<Found> {
        loop {
            sleep(CHECK_PERIOD).await;
            let is_wanted =
                Arc::strong_count(&path.calls) > 1 || lock(&path.calls).elapsed() < UNUSED_PERIOD;
            (is_wanted && self.paths().is_current(path)).then_some(())?;
            let another = async {
                sleep(SLOW_ANSWER).await;
                self.paths().doubt(path);
                self.search(traversal, to, path.introducer.as_ref().map(|relay| relay.key)).await
            };
            tokio::select! {
                biased;
                answered = self.verify(traversal, path.clone()) => answered?,
                Some(found) = another => return Some(found),
            };
        }
    }

    /// If members seem to be out of reach because no member with a public address answers, says that and names those.
    pub fn missing_relays(&self) -> Option<String> {
        let network = self.views().network();
        let contacts = || network.members().map(|member| &member.contact);
        let answers = |it: &Contact| {
            self.is_relayed(it).is_some() || self.member().is_some_and(|(_, own)| own == it.key)
        };
        let public = Vec::from_iter(contacts().filter(|it| looks_public(&it.address)));
        let (near, stranded): (Vec<_>, Vec<_>) =
            contacts().filter(|it| is_private(&it.address)).partition(|it| answers(it));
        // If most of them answer, they share the caller's LAN, and the rest are just down.
        let is_missing =
            stranded.len() >= near.len().max(1) && !public.iter().any(|it| answers(it));
        let names =
            Vec::from_iter(public.iter().take(MAX_HINTS).map(|it| self.views().describe(it)))
                .join(" or ");
        (is_missing && !public.is_empty()).then(|| format!(
            "no relay answers, so the nodes behind routers cannot be reached even if they are up; start {names}, or check the forwarded port there"
        ))
    }

    /// Gives up every punched and relayed path, because this end's public address has changed.
    pub fn forget_paths(&self, traversal: &dyn Traversal) {
        self.paths().take_all().for_each(|path| traversal.disconnect(&path.contact));
    }

    /// Whether a call to `to` would need no handshake, and if so whether it would go through a relay.
    pub fn is_relayed(&self, to: &Contact) -> Option<bool> {
        let traversal = self.transport().traversal()?;
        match self.paths().to(&to.key).filter(|path| traversal.is_connected(&path.contact)) {
            Some(path) => Some(path.is_relayed),
            None => traversal.is_connected(&self.located(to)).then_some(false),
        }
    }
}
