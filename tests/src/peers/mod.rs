//! Nodes that misbehave. Each is a real node whose replies are tampered with on their way out.

mod corrupter;
mod replayer;
mod route_liar;
mod withholder;

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use bytes::Bytes;
use datacube_overlay::transport::{Error, Exchange, Frame};
use datacube_overlay::{Contact, PublicKey, Transport};

pub use self::corrupter::Corrupter;
pub use self::replayer::Replayer;
pub use self::route_liar::RouteLiar;
pub use self::withholder::Withholder;

/// One way to misbehave.
pub trait Misbehaviour: Send + 'static {
    /// What to send in place of `honest`, the reply to a request with this head. `None` keeps the
    /// caller waiting.
    fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame>;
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
    /// How many replies were not the honest one.
    pub fn offences(&self) -> u64 {
        self.record().offences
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

    fn record(&self) -> std::sync::MutexGuard<'_, Record> {
        self.0.lock().expect("no holder panics")
    }
}

struct Tampered<T>(T, Conduct);

#[async_trait]
impl Transport for Tampered<Arc<dyn Transport>> {
    async fn call(&self, to: &Contact, request: Frame) -> Result<Frame, Error> {
        self.0.call(to, request).await
    }

    async fn accept(&self) -> Option<Box<dyn Exchange>> {
        Some(Box::new(Tampered(self.0.accept().await?, self.1.clone())))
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

    fn head(&self) -> &Bytes {
        self.0.head()
    }

    fn body_bytes(&self) -> usize {
        self.0.body_bytes()
    }

    async fn body(&mut self) -> Result<Bytes, Error> {
        self.0.body().await
    }

    async fn reply(self: Box<Self>, honest: Frame) {
        match self.1.tamper(self.0.head(), honest) {
            Some(reply) => self.0.reply(reply).await,
            None => std::future::pending().await,
        }
    }
}
