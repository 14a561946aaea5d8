//! The client. It encrypts, signs and verifies on the owner's machine, so it need not trust any
//! node.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use datacube_overlay::{Address, Contact, Identity, PublicKey, Transport};
use datacube_protocol::catalog::Query;
use datacube_protocol::messages::{MAX_ITEMS, Ping};
use datacube_protocol::records::BucketName;
use datacube_protocol::views::Network;
use datacube_protocol::{Error, Level};
use datacube_storage::cloud::{self, Cloud};
use tokio::time::Instant;
use tokio_util::sync::DropGuard;

use crate::measurement::Measurement;
use crate::options::{BucketSettings, SEGMENT_BYTES};
use crate::quorum::{Reading, Session, to_error};
use crate::rpc::{Hedge, MAX_RECONNECTIONS, Peers, ViewCache};
use crate::runtime::{Budget, Environment, Runtime};
use crate::transfer::Fetcher;

/// Memory for segments that are being written, over all of a client's transfers.
const WRITING_BYTES: usize = 6 * SEGMENT_BYTES;
/// Memory for segments that reads fetch ahead. Some arrive out of order, and wait for earlier ones.
const READ_AHEAD_BYTES: usize = 11 * SEGMENT_BYTES;
/// Memory for segments that are being filled from callers' sources. There is as much again for
/// segments that are being handed to callers' sinks.
const WAITING_BYTES: usize = 12 * SEGMENT_BYTES;
/// A segment that waits this long for a caller's source or sink stops counting against its memory
/// budget. So a slow caller holds up no other transfer, and reads that are piped into writes cannot
/// deadlock.
pub(crate) const SLOW_CALLER: Duration = Duration::from_secs(1);
/// Memory for conversions. A conversion pipes a read into a write, so on a slow network it is
/// itself a slow caller, and needs a limit of its own.
const CONVERTING_BYTES: usize = WAITING_BYTES / 3;

/// The least time that a member gets to send out a segment's shards before another member is asked.
const DISPERSAL_TIMEOUT: Duration = Duration::from_secs(3);

/// A handle with which one owner stores and reads objects in a network. Clones share their
/// connections and their memory limits.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub(crate) owner: Identity,
    pub(crate) session: Session,
    pub(crate) fetcher: Fetcher,
    pub(crate) dispersal: Hedge,
    pub(crate) filling: Budget,
    pub(crate) writing: Budget,
    pub(crate) reading_ahead: Budget,
    pub(crate) handing_out: Budget,
    pub(crate) converting: Budget,
    /// Cached bucket settings, each with the time at which it was fetched.
    pub(crate) buckets: Mutex<BTreeMap<BucketName, (Instant, BucketSettings)>>,
    /// The bucket that has the shared settings, once it has been found.
    pub(crate) settings_bucket: OnceLock<BucketName>,
    /// Cached node measurements, with the time at which they were taken.
    pub(crate) measured: tokio::sync::Mutex<Option<(Instant, Arc<[Measurement]>)>>,
    pub(crate) cloud_access: Mutex<CloudAccess>,
    provisional_reads: AtomicU64,
    _tasks: DropGuard,
}

impl Client {
    /// Creates a client for `owner`. `transport` must authenticate with the owner's key. No node is
    /// contacted until the client is used.
    pub fn new(
        owner: Identity,
        network: Network,
        transport: Arc<dyn Transport>,
        environment: Environment,
    ) -> Self {
        let peers = Peers::new(
            Runtime::new(environment),
            transport,
            ViewCache::new(network, None),
            None,
            Level::HIGHEST,
        );
        Self(Arc::new(Inner {
            owner,
            fetcher: Fetcher::new(peers.clone()),
            dispersal: Hedge::at_least(DISPERSAL_TIMEOUT),
            _tasks: peers.runtime().guard(),
            session: Session(peers),
            writing: Budget::new(WRITING_BYTES),
            reading_ahead: Budget::new(READ_AHEAD_BYTES),
            filling: Budget::new(WAITING_BYTES),
            handing_out: Budget::new(WAITING_BYTES),
            converting: Budget::new(CONVERTING_BYTES),
            buckets: Mutex::default(),
            settings_bucket: OnceLock::new(),
            measured: Default::default(),
            cloud_access: no_cloud().into(),
            provisional_reads: 0.into(),
        }))
    }

    /// The owner's public key.
    pub fn owner(&self) -> PublicKey {
        self.0.owner.public_key()
    }

    /// The views of the network that this client has verified so far. Save them, and pass them to
    /// [`new`](Self::new) at the next start.
    pub fn network(&self) -> Network {
        self.peers().views().network()
    }

    /// Calls the node with this key at `address`, instead of the address in the view.
    #[doc(hidden)]
    pub fn reach_at(&self, node: &PublicKey, address: Address) {
        self.peers().set_address(node, address);
    }

    /// Fetches, verifies and adopts any newer views that `node` has of its own cluster and of the
    /// clusters that this client knows.
    #[doc(hidden)]
    pub async fn learn_from(&self, node: &Contact) -> Result<(), Error> {
        let learn = async {
            self.reach_at(&node.key, node.address.clone());
            // The node may know where other members have moved to, before any view has that.
            let (pong, _) = self.peers().call(node, Ping::default()).await?;
            pong.moved
                .into_iter()
                .take(MAX_ITEMS)
                .for_each(|it| self.reach_at(&it.key, it.address));
            for cluster in self.network().clusters() {
                self.peers().learn_from(node, cluster.view().span().first()).await?;
            }
            Ok(())
        };
        learn.await.map_err(|failure| to_error(self.peers(), &[(node.clone(), failure)]))
    }

    /// Queries a catalog for a read. If the voters are silent or stale, the answer may be
    /// provisional.
    pub(crate) async fn read_catalog(
        &self,
        query: Query,
        wants_body: bool,
    ) -> Result<Reading, Error> {
        self.0.session.read(&self.owner(), query, wants_body, &self.0.provisional_reads).await
    }

    /// Runs one `step` of a transfer. The step is repeated if this client's own connection was lost
    /// for a while and the step either failed or gave a result that `is_whole` rejects.
    pub(crate) async fn across_outages<T, F: Future<Output = Result<T, Error>>>(
        &self,
        step: impl Fn() -> F,
        is_whole: impl Fn(&T) -> bool,
    ) -> Result<T, Error> {
        let mut started = Instant::now();
        let mut outcome = step().await;
        for _ in 0..MAX_RECONNECTIONS {
            let is_in_doubt = match &outcome {
                Ok(result) => !is_whole(result) && self.peers().has_lost_touch(started),
                Err(error) => matches!(error, Error::Unavailable(_) | Error::Unreadable(_)),
            };
            if !(is_in_doubt && self.peers().has_reconnected(started).await) {
                break;
            }
            started = Instant::now();
            outcome = match (outcome, step().await) {
                (Ok(earlier), Err(_)) => return Ok(earlier),
                (_, later) => later,
            };
        }
        outcome
    }

    /// How many lookups and listings so far have been [provisional](crate::Object::is_provisional),
    /// including lookups that found nothing.
    pub fn provisional_reads(&self) -> u64 {
        self.0.provisional_reads.load(Relaxed)
    }

    /// Stops the client's background tasks and closes its transport. This affects every clone.
    pub async fn disconnect(&self) {
        self.runtime().stop().await;
        self.peers().transport().close().await;
    }

    #[doc(hidden)]
    pub fn peers(&self) -> &Peers {
        &self.0.session.0
    }

    pub(crate) fn runtime(&self) -> &Runtime {
        self.peers().runtime()
    }

    pub(crate) fn now_millis(&self) -> u64 {
        self.runtime().environment.wall_clock().as_millis() as u64
    }

    pub(crate) fn signed<T: datacube_overlay::Signable>(
        &self,
        value: T,
    ) -> datacube_overlay::Signed<T> {
        datacube_overlay::Signed::new(value, &self.0.owner, self.network().id())
    }
}

/// The owner's cloud bucket and its availability, or the reason why no cloud bucket can be used.
pub(crate) type CloudAccess = Result<(Cloud, f64), cloud::Error>;

pub(crate) fn no_cloud() -> CloudAccess {
    Err(cloud::Error::Settings("the private class needs a cloud bucket, and none is set up".into()))
}
