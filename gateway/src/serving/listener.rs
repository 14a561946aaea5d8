//! Taking connections, and passing their requests to a [`Handler`].

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use http::{HeaderValue, Request, Response, header};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::ProtocolVersion;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::connections::{Connections, Slot};
use super::proxy::Peer;
use super::tls::Tls;
use crate::payload::CLIENT_TIMEOUT;

const MAX_HEADERS: usize = 1024;
/// For a request's head, and for each read of its body.
const BUFFER_BYTES: usize = 256 << 10;
/// How long requests in progress have to finish, once the server is told to stop.
const GRACE: Duration = Duration::from_secs(10);

/// Answers HTTP requests.
pub trait Handler: Send + Sync + 'static {
    /// The body of a reply.
    type Body: Body<Data = Bytes, Error = s3s::StdError> + Send + Unpin + 'static;

    /// Answers a `request` that came over a connection from `peer`.
    fn answer(
        &self,
        request: Request<Incoming>,
        peer: Peer,
    ) -> impl Future<Output = Response<Self::Body>> + Send;
}

/// Serves until `stop` completes, and then gives requests in progress ten seconds to finish.
pub async fn listen(
    listener: TcpListener,
    tls: Option<&Tls>,
    max_connections: usize,
    handler: Arc<impl Handler>,
    stop: impl Future<Output = ()>,
) {
    let mut connections = Connections::default();
    let accepting = async {
        loop {
            match listener.accept().await {
                Ok((socket, from)) => {
                    connections.make_room(max_connections).await;
                    let tls = tls.map(Tls::acceptor);
                    connections.spawn(|slot| greet(socket, from.ip(), tls, handler.clone(), slot));
                }
                // The usual cause is that no file descriptor is left.
                Err(error) => {
                    tracing::warn!("a connection could not be accepted: {error}");
                    connections.close_one().await;
                }
            }
        }
    };
    tokio::select! {
        biased;
        () = stop => {}
        () = accepting => {}
        Some(never) = OptionFuture::from(tls.map(Tls::follow_files)) => match never {},
    }
    drop(listener);
    let _ = timeout(GRACE, connections.close_all()).await;
}

async fn greet(
    socket: TcpStream,
    from: IpAddr,
    tls: Option<TlsAcceptor>,
    handler: Arc<impl Handler>,
    slot: Arc<Slot>,
) {
    // The first saves a small reply from waiting on an acknowledgement. The second drops a client that
    // stops reading, which would otherwise hold segments in memory for good.
    let _ = socket.set_nodelay(true);
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(CLIENT_TIMEOUT));
    let Some(tls) = tls else {
        return converse(socket, Peer::new(from, None), &handler, &slot).await;
    };
    match slot.closing.run_until_cancelled(timeout(CLIENT_TIMEOUT, tls.accept(socket))).await {
        Some(Ok(Ok(stream))) => {
            let version = if stream.get_ref().1.protocol_version() == Some(ProtocolVersion::TLSv1_2)
            {
                "1.2"
            } else {
                "1.3"
            };
            converse(stream, Peer::new(from, Some(version)), &handler, &slot).await
        }
        Some(failed) => tracing::debug!("a TLS handshake failed: {:?}", failed.map(Result::err)),
        None => {}
    }
}

pub(super) async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Peer,
    handler: &Arc<impl Handler>,
    slot: &Arc<Slot>,
) {
    let service = hyper::service::service_fn(|request| {
        let handler = handler.clone();
        let busy = slot.begin_request();
        async move {
            let mut response = handler.answer(request, peer).await;
            if busy.must_make_room() {
                response
                    .headers_mut()
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response.map(|body| busy.until_sent(body)))
        }
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(CLIENT_TIMEOUT)
        .max_headers(MAX_HEADERS)
        .max_buf_size(BUFFER_BYTES);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let has_ended = slot.closing.run_until_cancelled(connection.as_mut()).await.is_some();
    // hyper would wait for the rest of a first head that has begun, so such a connection is dropped.
    if !has_ended && slot.has_had_request() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
