//! The owner's side: it encrypts, signs and verifies, so that it need trust no node.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datacube_overlay::{Address, Contact, Identity, PublicKey, Transport};
use datacube_protocol::Error;
use datacube_protocol::catalog::Query;
use datacube_protocol::messages::Ping;
use datacube_protocol::records::BucketName;
use datacube_protocol::views::Network;
use datacube_storage::cloud::{self, Cloud};
use tokio::time::Instant;
use tokio_util::sync::DropGuard;

use crate::measurement::Measurement;
use crate::options::{BucketSettings, SEGMENT_BYTES};
use crate::quorum::{Reading, Session, to_error};
use crate::rpc::{Hedge, MAX_RECONNECTIONS, Peers, ViewCache};
use crate::runtime::{Budget, Environment, Runtime};
use crate::transfer::Fetcher;

/// The segments that are being written, over all of a client's transfers.
const WRITING_BYTES: usize = 6 * SEGMENT_BYTES;
/// The segments that its reads have asked for early. Some arrive out of order, and wait.
const READ_AHEAD_BYTES: usize = 11 * SEGMENT_BYTES;
/// The segments that are waiting on callers' readers, and again on their writers.
const WAITING_BYTES: usize = 12 * SEGMENT_BYTES;
/// After this long, the segment that a caller keeps waiting no longer counts toward those. So slow callers
/// hold up no one else, and reads that are piped into writes cannot all be waiting for each other.
pub(crate) const SLOW_CALLER: Duration = Duration::from_secs(1);
/// A conversion is its own slow caller whenever the network is slow.
const CONVERTING_BYTES: usize = WAITING_BYTES / 3;

/// The least time that a member has to send out shards before another steps in.
const DISPERSAL_TIMEOUT: Duration = Duration::from_secs(3);

/// An owner's handle on a network. Clones share their connections and their bound on memory.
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
    /// These two are as of the time beside them.
    pub(crate) buckets: Mutex<BTreeMap<BucketName, (Instant, BucketSettings)>>,
    pub(crate) measured: tokio::sync::Mutex<Option<(Instant, Arc<[Measurement]>)>>,
    pub(crate) cloud_access: Mutex<CloudAccess>,
    provisional_reads: AtomicU64,
    _tasks: DropGuard,
}

impl Client {
    /// A client for `owner`, whose key `transport` must prove. It makes no call until it is used.
    pub fn new(
        owner: Identity,
        network: Network,
        transport: Arc<dyn Transport>,
        environment: Environment,
    ) -> Self {
        let peers =
            Peers::new(Runtime::new(environment), transport, ViewCache::new(network, None), None);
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
            measured: Default::default(),
            cloud_access: no_cloud().into(),
            provisional_reads: 0.into(),
        }))
    }

    /// The owner's public key.
    pub fn owner(&self) -> PublicKey {
        self.0.owner.public_key()
    }

    /// The network as this client has last verified it. Keep it, to start from next time.
    pub fn network(&self) -> Network {
        self.peers().views().network()
    }

    /// Reaches the node with this key at `address`, whatever the view says.
    #[doc(hidden)]
    pub fn reach_at(&self, node: &PublicKey, address: Address) {
        self.peers().set_address(node, address);
    }

    /// Takes up whatever `node` knows of its own cluster and of those that this client knows.
    pub async fn learn_from(&self, node: &Contact) -> Result<(), Error> {
        let learn = async {
            self.peers().call(node, Ping::default()).await?;
            for cluster in self.network().clusters() {
                self.peers().learn_from(node, cluster.view().span().first()).await?;
            }
            Ok(())
        };
        learn.await.map_err(|failure| to_error(&[(node.clone(), failure)]))
    }

    /// For a read, which may go round the voters.
    pub(crate) async fn read_catalog(
        &self,
        query: Query,
        wants_body: bool,
    ) -> Result<Reading, Error> {
        self.0.session.read(&self.owner(), query, wants_body, &self.0.provisional_reads).await
    }

    /// Runs one `step` of a transfer. It is repeated if it fails, or its result is not one that
    /// `is_whole`, because this client's own connection was lost for a while.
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

    /// How many look-ups and listings so far have been [provisional](Object::is_provisional),
    /// including those that found nothing.
    pub fn provisional_reads(&self) -> u64 {
        self.0.provisional_reads.load(Relaxed)
    }

    /// Closes the transport, for every clone.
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

/// The owner's cloud and how available it is, or why there is none.
pub(crate) type CloudAccess = Result<(Cloud, f64), cloud::Error>;

pub(crate) fn no_cloud() -> CloudAccess {
    Err(cloud::Error::Settings("the private class needs a cloud bucket, and none is set up".into()))
}
