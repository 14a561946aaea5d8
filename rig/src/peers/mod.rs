//! Nodes that misbehave. Each is a real node whose frames are tampered with on their way out.

mod abettor;
mod accuser;
mod colluder;
mod corrupter;
mod dawdler;
mod equivocator;
mod freeloader;
mod malicious_router;
mod replayer;
mod reverter;
pub mod wire;
mod withholder;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use datacube_overlay::transport::{Error, Exchange, Frame};
use datacube_overlay::traversal::Traversal;
use datacube_overlay::{Contact, PublicKey, Transport};

pub use self::abettor::Abettor;
pub use self::accuser::Accuser;
pub use self::colluder::Colluder;
pub use self::corrupter::Corrupter;
pub use self::dawdler::Dawdler;
pub use self::equivocator::Equivocator;
pub use self::freeloader::Freeloader;
pub use self::reverter::Reverter;

pub use self::malicious_router::MaliciousRouter;
pub use self::replayer::Replayer;
pub use self::withholder::Withholder;

/// One way to misbehave.
pub trait Misbehaviour: Send + 'static {
    /// Acts before the node sees a request with this head.
    fn prepare(&mut self, request: &Bytes) {
        let _ = request;
    }

    /// What to send in place of `honest`, the reply to a request with this head. `None` keeps the
    /// caller waiting.
    fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame> {
        let _ = request;
        Some(honest.clone())
    }

    /// How long to sit on that reply.
    fn delay(&mut self, request: &Bytes) -> Duration {
        let _ = request;
        Duration::ZERO
    }

    /// The heads of further requests to send to whoever is being sent this one.
    fn piggyback(&mut self, request: &Bytes) -> Vec<Bytes> {
        let _ = request;
        Vec::new()
    }
}

/// How a node behaves, and how often it has misbehaved.
#[derive(Clone, Default)]
pub struct Conduct(Arc<Mutex<Record>>);

#[derive(Default)]
struct Record {
    misbehaviour: Option<Box<dyn Misbehaviour>>,
    offences: u64,
}

impl Conduct {
    /// How many frames were not the honest ones.
    pub fn offences(&self) -> u64 {
        self.record().offences
    }

    /// Has it behave from now on.
    pub fn reform(&self) {
        self.record().misbehaviour = None;
    }

    pub(crate) fn set(&self, misbehaviour: impl Misbehaviour) {
        self.record().misbehaviour = Some(Box::new(misbehaviour));
    }

    pub(crate) fn wrap(&self, transport: Arc<dyn Transport>) -> Arc<dyn Transport> {
        Arc::new(Tampered(transport, self.clone()))
    }

    fn tamper(&self, request: &Bytes, honest: Frame) -> Option<Frame> {
        let record = &mut *self.record();
        let Some(misbehaviour) = &mut record.misbehaviour else { return Some(honest) };
        let reply = misbehaviour.reply(request, &honest);
        record.offences += u64::from(reply != Some(honest));
        reply
    }

    /// Asks the misbehaviour, if there is one, and counts an answer that is not the default.
    fn consult<T: Default + PartialEq>(
        &self,
        ask: impl FnOnce(&mut (dyn Misbehaviour + 'static)) -> T,
    ) -> T {
        let record = &mut *self.record();
        let answer = record.misbehaviour.as_deref_mut().map(ask).unwrap_or_default();
        record.offences += u64::from(answer != T::default());
        answer
    }

    fn record(&self) -> std::sync::MutexGuard<'_, Record> {
        self.0.lock().expect("no holder panics")
    }
}

struct Tampered<T>(T, Conduct);

#[async_trait]
impl Transport for Tampered<Arc<dyn Transport>> {
    async fn call(&self, to: &Contact, request: Frame) -> Result<Frame, Error> {
        for head in self.1.consult(|misbehaviour| misbehaviour.piggyback(&request.head)) {
            let (transport, to) = (self.0.clone(), to.clone());
            tokio::spawn(
                async move { transport.call(&to, Frame { head, body: Bytes::new() }).await },
            );
        }
        self.0.call(to, request).await
    }

    async fn reaches_afresh(&self, to: &Contact) -> bool {
        self.0.reaches_afresh(to).await
    }

    fn traversal(&self) -> Option<&dyn Traversal> {
        self.0.traversal()
    }

    async fn accept(&self) -> Option<Box<dyn Exchange>> {
        let exchange = self.0.accept().await?;
        self.1.consult(|misbehaviour| misbehaviour.prepare(exchange.head()));
        Some(Box::new(Tampered(exchange, self.1.clone())))
    }

    async fn close(&self) {
        self.0.close().await;
    }
}

#[async_trait]
impl Exchange for Tampered<Box<dyn Exchange>> {
    fn peer(&self) -> PublicKey {
        self.0.peer()
    }

    fn recognise(&self) {
        self.0.recognise();
    }

    fn source(&self) -> Option<SocketAddr> {
        self.0.source()
    }

    fn head(&self) -> &Bytes {
        self.0.head()
    }

    fn body_bytes(&self) -> usize {
        self.0.body_bytes()
    }

    fn mark_as_repair(&mut self) {
        self.0.mark_as_repair();
    }

    async fn body(&mut self) -> Result<Bytes, Error> {
        self.0.body().await
    }

    async fn reply(self: Box<Self>, honest: Frame) {
        let delay = self.1.consult(|misbehaviour| misbehaviour.delay(self.0.head()));
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        match self.1.tamper(self.0.head(), honest) {
            Some(reply) => self.0.reply(reply).await,
            None => std::future::pending().await,
        }
    }
}
