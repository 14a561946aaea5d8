//! One request in progress, and the trait that a role implements to serve one kind of request.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use datacube_client::runtime::{LanePermit, Permit, waiting_on_peer};
use datacube_overlay::transport::Exchange;
use datacube_overlay::{Id, Member, PublicKey, Signed};
use datacube_protocol::catalog::{State, Tables};
use datacube_protocol::error::require;
use datacube_protocol::messages::{BULK, Call, Stamp};
use datacube_protocol::records::{SegmentRecord, VerifiedRecord};
use datacube_protocol::{Level, Refusal};
use tokio::time::timeout;

use super::allowance::{Allowance, ServerBudgets};
use super::logs::HeldCatalog;
use super::node::Context;

/// How long a request waits for this node to catch up with the height or view that the caller has
/// seen.
pub(crate) const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3);

/// A caller counts as slow if it takes longer than this to send its body or to read its reply.
pub(crate) const SLOW_TRANSFER: Duration = Duration::from_millis(250);
/// Like [`SLOW_TRANSFER`], for work that waits on other nodes. It is longer because that wait
/// includes their disks.
pub(crate) const SLOW_WORK: Duration = Duration::from_secs(1);

/// The handler of one kind of request.
pub(crate) trait Serve: Call {
    /// The role whose state the handler needs, or [`Context`] if the shared state is enough.
    type Role: Send + Sync + 'static;

    fn serve(
        self,
        role: &Arc<Self::Role>,
        incoming: &mut Incoming,
    ) -> impl Future<Output = Result<Self::Reply, Refusal>> + Send;
}

/// One request in progress.
pub(crate) struct Incoming {
    pub(crate) node: Arc<Context>,
    pub(crate) peer: PublicKey,
    /// The caller, if it is a node.
    pub(crate) sender: Option<Member>,
    /// The protocol level at which the request was sent. The reply must not need a higher one.
    pub(crate) level: Level,
    /// Whether the caller has been found to be a node or an owner.
    pub(crate) is_recognised: bool,
    pub(crate) allowance: Arc<Allowance>,
    budgets: Arc<ServerBudgets>,
    /// The position that the request is about, or else this node's id.
    pub(crate) position: Id,
    /// The catalog for `position`. The request is served from it, and the reply's stamp describes
    /// it.
    pub(crate) held: Option<HeldCatalog>,
    /// The stamp to reply with, if a signature already covers one.
    pub(crate) signed_stamp: Option<Stamp>,
    pub(crate) reply_body: Bytes,
    pub(crate) exchange: Box<dyn Exchange>,
    /// Memory that stays counted until the reply has been sent.
    pub(crate) permits: Vec<Permit>,
    /// The memory for the request's body or the reply's body. In no request are both bodies large.
    pub(crate) lane_permits: Vec<LanePermit>,
}

impl Incoming {
    pub(crate) fn new(
        node: Arc<Context>,
        allowance: Arc<Allowance>,
        budgets: Arc<ServerBudgets>,
        exchange: Box<dyn Exchange>,
    ) -> Self {
        let peer = exchange.peer();
        let position = node.id;
        let (sender, held, signed_stamp, reply_body, permits) = Default::default();
        Self {
            node,
            peer,
            sender,
            level: Level::ONE,
            is_recognised: false,
            allowance,
            budgets,
            position,
            held,
            signed_stamp,
            reply_body,
            exchange,
            permits,
            lane_permits: Vec::new(),
        }
    }

    pub(crate) fn stamp(&self) -> Stamp {
        let state =
            self.held.as_ref().map(|held| &held.state).filter(|state| state.tip.ending.is_none());
        Stamp {
            position: self.position,
            epoch: self.node.views().cluster_of(&self.position).view().epoch(),
            term: state.map(|state| state.view().term()),
            height: state.map_or(0, |state| state.height()),
        }
    }

    /// Checks that the caller can decode a reply of this protocol `level`.
    pub(crate) fn require_level(&self, level: Level) -> Result<(), Refusal> {
        require(level <= self.level, Refusal::needs(level))
    }

    pub(crate) fn held(&self) -> Result<HeldCatalog, Refusal> {
        self.held.clone().ok_or(Refusal::Behind)
    }

    /// Waits until the latest catalog for the request's position satisfies `is_wanted`, and serves
    /// the request from that catalog. Gives up early once the views show that the position belongs
    /// to neither this node's cluster nor a neighbour.
    async fn wait_until(
        &mut self,
        is_wanted: impl Fn(&HeldCatalog) -> bool + Sync,
    ) -> Result<HeldCatalog, Refusal> {
        let node = &self.node;
        let position = self.position;
        let is_elsewhere = node.views().wait_for(|network| {
            let own = network.cluster_of(&node.id).view().span();
            let mut near =
                own.borders().into_iter().map(|border| network.cluster_of(&border).view().span());
            (!own.contains(&position) && !near.any(|span| span.contains(&position))).then_some(())
        });
        let waiting = async {
            tokio::select! {
                biased;
                held = node.logs.when(&position, is_wanted) => Some(held),
                () = is_elsewhere => None,
            }
        };
        let found = timeout(CATCH_UP_TIMEOUT, waiting).await.ok().flatten();
        self.held = found.clone().or_else(|| node.logs.at(&position));
        found.ok_or(Refusal::Behind)
    }

    pub(crate) async fn catch_up(&mut self, height: u64) -> Result<HeldCatalog, Refusal> {
        let is_own = self.node.cluster().view().span().contains(&self.position);
        // Only a seated node follows a neighbour's log, so there may be no catalog to wait for.
        require(
            is_own || self.held.is_some() || self.node.member().is_some_and(|me| me.is_seated()),
            Refusal::Behind,
        )?;
        self.wait_until(|held| held.state.height() >= height).await
    }

    /// The latest catalog, if this node may answer from it with authority: the node is a voter, and
    /// the span cannot have passed to other voters.
    pub(crate) async fn as_voter(&mut self) -> Result<HeldCatalog, Refusal> {
        let key = self.node.key;
        let votes = move |held: &HeldCatalog| held.state.view().is_voter(&key);
        let is_sure =
            |held: &HeldCatalog| held.state.tip.is_open() && !held.log.is_closing(&held.state);
        let held = self
            .wait_until(|held| is_sure(held) || (held.state.tip.is_open() && !votes(held)))
            .await?;
        require(votes(&held), Refusal::OutOfStep)?;
        // The survivors are about to start a new era. If the others are alive after all, this node
        // must not give them a quorum in the old one.
        require(!self.node.declarations.have_ended(held.state.cluster()), Refusal::Behind)?;
        require(!held.log.is_doubted.load(SeqCst), Refusal::Disk).map(|()| held)
    }

    /// Checks that the disk has room for `bytes` more of `owner`'s data. If the caller is that
    /// owner, also checks the owner's quota.
    pub(crate) fn require_room(&self, owner: &PublicKey, bytes: usize) -> Result<(), Refusal> {
        self.node.disk.require_room(bytes)?;
        if *owner == self.peer { self.node.disk.quota().require(owner, bytes) } else { Ok(()) }
    }

    /// Reads the request's body, which must be exactly `bytes` of `owner`'s data. First checks that
    /// the disk has room, and waits for memory.
    pub(crate) async fn body(&mut self, owner: &PublicKey, bytes: usize) -> Result<Bytes, Refusal> {
        require(self.exchange.body_bytes() == bytes, Refusal::Mismatch)?;
        self.require_room(owner, bytes)?;
        self.lane_permits.push(self.allowance.receiving.take(bytes).await);
        self.lane_permits.push(self.budgets.receiving.take(bytes).await);
        let body = timeout(BULK, self.exchange.body());
        let body = waiting_on_peer(&mut self.lane_permits, SLOW_TRANSFER, body).await;
        body.ok().and_then(Result::ok).ok_or(Refusal::Busy)
    }

    /// Waits until there is memory for a reply of about `bytes`. If the caller is a node, also
    /// waits until the repair throttle allows `repair_bytes`.
    pub(crate) async fn reserve_reply(&mut self, bytes: usize, repair_bytes: usize) {
        // Take the caller's own allowance first, so that one caller cannot book the repair throttle
        // far into the future.
        self.lane_permits.push(self.allowance.sending.take(bytes).await);
        if self.sender.is_some() && repair_bytes > 0 {
            self.exchange.mark_as_repair();
        }
        match self.sender {
            Some(_) => self.node.disk.throttle().take(repair_bytes).await,
            None => self.node.disk.throttle().note_user(),
        }
        self.lane_permits.push(self.budgets.sending.take(bytes).await);
    }

    /// Like [`offload`](Self::offload), for the answer to a challenge. It never waits for memory
    /// that slow readers hold. Otherwise those readers could make this node seem to withhold data.
    pub(crate) async fn prove<T: Send + 'static>(
        &mut self,
        reply_bytes: usize,
        work: impl FnOnce(&Context) -> T + Send + 'static,
    ) -> T {
        self.permits.push(self.allowance.proofs.take(reply_bytes).await);
        let _permit = self.budgets.proving.take(1).await;
        self.offload(work).await
    }

    /// Runs `work` on a thread that may block.
    pub(crate) fn offload<T, W>(&self, work: W) -> impl Future<Output = T> + Send + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce(&Context) -> T + Send + 'static,
    {
        let node = self.node.clone();
        async move { node.runtime.clone().offload(move || work(&node)).await }
    }

    /// Like [`offload`](Self::offload), for reading the catalog. A disk error marks the catalog as
    /// damaged, so that a snapshot is downloaded to replace it.
    pub(crate) fn consult<T, W>(
        &self,
        work: W,
    ) -> impl Future<Output = Result<T, Refusal>> + Send + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce(&Context, &State) -> Result<T, Refusal> + Send + 'static,
    {
        let held = self.held();
        self.offload(|node| {
            let HeldCatalog { log, state } = held?;
            work(node, &state).inspect_err(|refusal| {
                log.is_damaged.fetch_or(*refusal == Refusal::Disk, SeqCst);
            })
        })
    }

    /// A segment's record. It comes from the home cluster's catalog if this node has that catalog,
    /// or else from beside the copy or shards that this node holds.
    pub(crate) fn record(
        &self,
        key: Id,
    ) -> impl Future<Output = Result<Signed<SegmentRecord>, Refusal>> + Send + use<> {
        self.offload(move |node| known_record(node, &key).ok_or(Refusal::Missing))
    }
}

/// The blocking form of [`Incoming::record`].
pub(crate) fn known_record(node: &Context, key: &Id) -> Option<Signed<SegmentRecord>> {
    agreed_record(node, key).or_else(|| node.disk.record(key).map(VerifiedRecord::into_signed))
}

/// A segment's record from its home cluster's catalog, if this node follows that cluster's log.
/// This may block.
pub(crate) fn agreed_record(node: &Context, key: &Id) -> Option<Signed<SegmentRecord>> {
    let HeldCatalog { log, state } = node.logs.at(key)?;
    state.segment(key).inspect_err(|_| log.is_damaged.store(true, SeqCst)).ok()?
}
