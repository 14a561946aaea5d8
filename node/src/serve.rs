//! What a role implements to serve one kind of request.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::transport::Exchange;
use datacube_overlay::{Admission, Application, PublicKey, Role};
use tokio::time::timeout;

use crate::Refusal;
use crate::callers::Allowance;
use crate::catalog::{State, Tables};
use crate::error::require;
use crate::records::SegmentRecord;
use crate::runtime::Share;
use crate::shared::Shared;
use crate::wire::{BULK, Call, Stamp};

/// How long a request waits for this node to reach a height that the caller has seen.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) trait Serve: Call {
    fn serve(
        self,
        context: &mut Context,
    ) -> impl Future<Output = Result<Self::Reply, Refusal>> + Send;
}

/// One request in progress.
pub(crate) struct Context {
    pub(crate) node: Arc<Shared>,
    pub(crate) peer: PublicKey,
    pub(crate) allowance: Arc<Allowance>,
    /// What the request is served from, and the reply stamped with.
    pub(crate) state: Arc<State>,
    /// The caller's application, if it sent a genuine one.
    pub(crate) applicant: Option<(Application, Admission)>,
    pub(crate) reply_body: Bytes,
    pub(crate) exchange: Box<dyn Exchange>,
    /// Memory that stays counted until the reply has been sent.
    pub(crate) shares: Vec<Share>,
}

impl Context {
    pub(crate) fn stamp(&self) -> Stamp {
        let view = self.state.view();
        Stamp { height: self.state.height(), epoch: view.epoch(), roles_epoch: view.roles_epoch() }
    }

    pub(crate) async fn catch_up(&mut self, height: u64) -> Result<(), Refusal> {
        let state = self.node.log.state_when(|state| state.height() >= height);
        self.state = timeout(CATCH_UP_PATIENCE, state).await.map_err(|_| Refusal::Behind)?;
        Ok(())
    }

    pub(crate) fn require_core(&self) -> Result<(), Refusal> {
        require(self.node.role(&self.state) == Some(Role::Core), Refusal::OutOfStep)
    }

    pub(crate) fn caller_is_member(&self) -> bool {
        self.node.newest.read(|network| network.view().member(&self.peer).is_some())
    }

    pub(crate) fn caller_is_owner(
        &self,
    ) -> impl Future<Output = Result<bool, Refusal>> + Send + use<> {
        let caller = self.peer;
        self.consult(move |_, state| Ok(state.is_owner(&caller)?))
    }

    /// Reads the request's body, which must be `bytes` long, once there is memory and disk for it.
    pub(crate) async fn body(&mut self, bytes: usize) -> Result<Bytes, Refusal> {
        require(self.exchange.body_bytes() == bytes, Refusal::Mismatch)?;
        self.node.disk.require_room(bytes)?;
        self.shares.push(self.allowance.receiving.take(bytes).await);
        self.shares.push(self.node.receiving.take(bytes).await);
        timeout(BULK, self.exchange.body()).await.ok().and_then(Result::ok).ok_or(Refusal::Busy)
    }

    /// Waits until there is memory for a reply of about `bytes`.
    pub(crate) async fn reserve_reply(&mut self, bytes: usize) {
        self.shares.push(self.allowance.sending.take(bytes).await);
        self.shares.push(self.node.sending.take(bytes).await);
    }

    /// Runs `work` on the node and the state, where it may block.
    pub(crate) fn offload<T, W>(&self, work: W) -> impl Future<Output = T> + Send + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce(&Shared, &State) -> T + Send + 'static,
    {
        let (node, state) = (self.node.clone(), self.state.clone());
        async move { node.runtime.clone().offload(move || work(&node, &state)).await }
    }

    /// Like [`offload`](Self::offload), for reading the catalog. If that fails, a fresh copy of the
    /// catalog is sent for.
    pub(crate) fn consult<T, W>(
        &self,
        work: W,
    ) -> impl Future<Output = Result<T, Refusal>> + Send + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce(&Shared, &State) -> Result<T, Refusal> + Send + 'static,
    {
        self.offload(|node, state| {
            work(node, state).inspect_err(|refusal| {
                node.log.is_damaged.fetch_or(*refusal == Refusal::Disk, SeqCst);
            })
        })
    }

    /// The agreed record of a segment.
    pub(crate) fn record(
        &self,
        key: datacube_overlay::Id,
    ) -> impl Future<Output = Result<SegmentRecord, Refusal>> + Send + use<> {
        self.consult(move |_, state| {
            Ok(state.segment(&key)?.ok_or(Refusal::Missing)?.unverified().clone())
        })
    }
}
