//! Taking connections, and the requests on them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use quinn::{Connection, Endpoint, RecvStream, SendStream};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::timeout;

use super::admission_control::{AdmissionControl, Slot};
use super::pace::Paces;
use super::socket::{Socket, canonical};
use super::stream::Part;
use super::{CONNECT_TIMEOUT, circuits, endpoint, stream, tls};
use crate::PublicKey;
use crate::transport::{Error, Exchange, Frame};

/// Long enough to read the longest request head on a slow link.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);

/// A request whose head has been read, with the memory that this is counted against.
pub(super) type Arrival = (Incoming, Option<OwnedSemaphorePermit>);

pub(super) async fn connections(
    endpoint: Endpoint,
    socket: Arc<Socket>,
    requests: mpsc::Sender<Arrival>,
    paces: Arc<Paces>,
) {
    let admission = AdmissionControl::new();
    while let Some(incoming) = endpoint.accept().await {
        if admission.is_crowded() && !incoming.remote_address_validated() {
            let _ = incoming.retry();
            continue;
        }
        let machine = socket.circuits().machine_at(canonical(incoming.remote_address()));
        let Some(slot) = admission.admit(machine) else {
            incoming.refuse();
            continue;
        };
        let requests = requests.clone();
        let paces = paces.clone();
        tokio::spawn(async move {
            streams(incoming, &slot, requests, paces).await;
            slot.end();
        });
        // Otherwise a flood would keep this task busy, and starve the others.
        tokio::task::yield_now().await;
    }
}

async fn streams(
    incoming: quinn::Incoming,
    slot: &Arc<Slot>,
    requests: mpsc::Sender<Arrival>,
    paces: Arc<Paces>,
) {
    // The handshake proves that the caller receives there. It proves nothing of a later address.
    let origin = incoming.remote_address();
    let connection = tokio::select! {
        biased;
        () = slot.evicted() => return,
        outcome = timeout(CONNECT_TIMEOUT, incoming) => match outcome {
            Ok(Ok(connection)) => connection,
            _ => return,
        },
    };
    let Some(peer) = tls::peer_key(&connection) else { return };
    let caller = Caller { peer, origin, connection: connection.clone(), slot: slot.clone(), paces };
    let serve = async {
        while let Ok((send, receive)) = connection.accept_bi().await {
            let (requests, reading) = (requests.clone(), caller.clone().read(send, receive));
            tokio::spawn(async move {
                if let Ok(Some(arrival)) = timeout(HEAD_TIMEOUT, reading).await {
                    let _ = requests.send(arrival).await;
                }
            });
        }
    };
    tokio::select! {
        biased;
        () = slot.evicted() => connection.close(0u32.into(), b"too many connections"),
        () = serve => {}
    }
}

#[derive(Clone)]
struct Caller {
    peer: PublicKey,
    origin: SocketAddr,
    connection: Connection,
    slot: Arc<Slot>,
    paces: Arc<Paces>,
}

impl Caller {
    async fn read(self, mut send: SendStream, mut receive: RecvStream) -> Option<Arrival> {
        let lengths = stream::read_lengths(&mut receive).await;
        if lengths == Err(Error::TooLarge) {
            let _ = send.reset(stream::TOO_LARGE);
        }
        let [head_bytes, body_bytes] = lengths.ok()?;
        let room = tokio::select! {
            biased;
            room = self.slot.room_for_head(head_bytes) => room,
            _ = self.connection.closed() => return None,
        };
        let part = if self.slot.is_known() { Part::Request } else { Part::Head };
        let head =
            stream::read(&mut receive, head_bytes, part, &self.paces.receiving).await.ok()?;
        Some((Incoming { caller: self, head, body_bytes, send, receive, is_repair: false }, room))
    }
}

pub(super) struct Incoming {
    caller: Caller,
    head: Bytes,
    body_bytes: usize,
    send: SendStream,
    receive: RecvStream,
    is_repair: bool,
}

#[async_trait]
impl Exchange for Incoming {
    fn peer(&self) -> PublicKey {
        self.caller.peer
    }

    fn recognise(&self) {
        if self.caller.slot.recognise(self.caller.peer) {
            endpoint::widen(&self.caller.connection);
        }
    }

    fn source(&self) -> Option<SocketAddr> {
        let Caller { origin, connection, .. } = &self.caller;
        let is_proven = connection.remote_address() == *origin && !circuits::is_stand_in(*origin);
        is_proven.then(|| canonical(*origin))
    }

    fn head(&self) -> &Bytes {
        &self.head
    }

    fn body_bytes(&self) -> usize {
        self.body_bytes
    }

    async fn body(&mut self) -> Result<Bytes, Error> {
        stream::read(&mut self.receive, self.body_bytes, Part::Body, &self.caller.paces.receiving)
            .await
    }

    fn mark_as_repair(&mut self) {
        self.is_repair = true;
    }

    async fn reply(self: Box<Self>, reply: Frame) {
        let Self { send, receive, caller: Caller { paces, .. }, is_repair, .. } = { *self };
        drop(receive);
        stream::reply(
            send,
            reply,
            &paces.sending,
            if is_repair { &paces.sending_repair } else { &paces.sending },
        )
        .await;
    }
}
