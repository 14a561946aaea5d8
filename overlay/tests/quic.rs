//! The QUIC transport on loopback.
#![cfg(test)]

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use datacube_overlay::quic::{Quic, RateLimits};
use datacube_overlay::transport::{Error, Frame, MAX_BODY_BYTES};
use datacube_overlay::traversal::{Circuit, Traversal};
use datacube_overlay::{Contact, Identity, Transport};
use tokio::time::timeout;

fn identity(secret: u8) -> Identity {
    Identity::from_secret([secret; 32])
}

fn loopback() -> SocketAddr {
    "127.0.0.1:0".parse().unwrap()
}

/// Replies with the caller's key, and with the body unless the head says to decline it.
fn echo(address: SocketAddr) -> (Arc<Quic>, Contact) {
    let server = Arc::new(Quic::server(&identity(1), address).unwrap());
    let contact =
        Contact { key: identity(1).public_key(), address: server.local_address().unwrap().into() };
    let serving = server.clone();
    tokio::spawn(async move {
        while let Some(mut exchange) = serving.accept().await {
            let declines = exchange.head() == "decline";
            let body = if declines { Default::default() } else { exchange.body().await.unwrap() };
            let head = exchange.peer().0.to_vec().into();
            exchange.reply(Frame { head, body }).await;
        }
    });
    (server, contact)
}

fn frame(head: &'static str, body_bytes: usize) -> Frame {
    Frame { head: head.into(), body: Vec::from_iter((0..body_bytes).map(|n| n as u8)).into() }
}

#[tokio::test]
async fn each_end_learns_the_others_key_and_frames_arrive_whole() {
    let (_server, contact) = echo(loopback());
    let client = Quic::client(&identity(2), loopback()).unwrap();
    for body_bytes in [0, 1, MAX_BODY_BYTES] {
        let reply = client.call(&contact, frame("", body_bytes)).await.unwrap();
        assert_eq!(reply.head, identity(2).public_key().0[..]);
        assert!(reply.body == frame("", body_bytes).body);
    }
    assert_eq!(client.call(&contact, frame("", MAX_BODY_BYTES + 1)).await, Err(Error::TooLarge));
}

#[tokio::test]
async fn a_relay_carries_a_connection_that_it_cannot_read_within_its_limit() {
    let mut limits = RateLimits::default();
    limits.upload = Some(8 << 20);
    let relay = Quic::limited_server(&identity(3), loopback(), limits).unwrap();
    let (server, listed) = echo(loopback());
    let client = Quic::client(&identity(2), loopback()).unwrap();
    let [relay_at, server_at, client_at] =
        [&relay, &server, &client].map(|it| it.local_address().unwrap());
    let circuit = Circuit(77);
    server.join(circuit.other_end(), relay_at, client_at.ip());
    let through =
        Contact { address: client.join(circuit, relay_at, server_at.ip()).into(), ..listed };
    relay.forward(circuit, client_at, server_at);

    let started = tokio::time::Instant::now();
    let reply = client.call(&through, frame("", 2 << 20)).await.unwrap();
    assert!(reply.head == identity(2).public_key().0[..] && reply.body == frame("", 2 << 20).body);
    assert!(relay.forwarded_bytes() > 4 << 20);
    assert!(started.elapsed() > Duration::from_millis(400), "the limit was exceeded");
    assert!(timeout(Duration::ZERO, relay.accept()).await.is_err());
}

#[tokio::test]
async fn a_server_can_reply_without_taking_the_body() {
    let (_server, contact) = echo(loopback());
    let client = Quic::client(&identity(2), loopback()).unwrap();
    let reply = client.call(&contact, frame("decline", MAX_BODY_BYTES)).await.unwrap();
    assert_eq!((reply.head.len(), reply.body.len()), (32, 0));
}

#[tokio::test]
async fn an_impostor_at_the_address_is_sent_nothing() {
    let (_server, contact) = echo(loopback());
    let client = Quic::client(&identity(2), loopback()).unwrap();
    let expected = Contact { key: identity(3).public_key(), ..contact };
    assert_eq!(client.call(&expected, frame("secret", 0)).await, Err(Error::WrongPeer));
}

#[test]
fn a_call_reaches_a_peer_that_was_killed_and_restarted() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (doomed, lasting) = (runtime(), runtime());
    let (server, contact) = doomed.block_on(async { echo(loopback()) });
    let address = server.local_address().unwrap();
    let client = lasting.block_on(async { Quic::client(&identity(2), loopback()).unwrap() });

    // Dropping the runtime first leaves the server no way to say goodbye.
    let (called, wait) = tokio::sync::oneshot::channel::<()>();
    let serving =
        std::thread::spawn(move || (doomed.block_on(wait).ok(), drop(doomed), drop(server)));
    lasting.block_on(client.call(&contact, frame("", 1))).unwrap();
    drop(called);
    serving.join().unwrap();

    lasting.block_on(async {
        let _restarted = echo(address);
        assert_eq!(client.call(&contact, frame("", 3)).await.unwrap().body.len(), 3);
    });
}

#[tokio::test]
async fn a_caller_has_few_streams_until_the_server_knows_it() {
    const CALLS: usize = 100;
    let server = Quic::server(&identity(1), loopback()).unwrap();
    let address = server.local_address().unwrap().into();
    let client = Arc::new(Quic::client(&identity(2), loopback()).unwrap());
    let contact = Contact { key: identity(1).public_key(), address };
    for (client, contact) in vec![(client.clone(), contact); CALLS] {
        tokio::spawn(async move { client.call(&contact, frame("", 0)).await });
    }
    let mut open = vec![server.accept().await.unwrap()];
    while let Ok(exchange) = timeout(Duration::from_millis(200), server.accept()).await {
        open.extend(exchange);
    }
    assert!(open.len() <= 16);
    open[0].recognise();
    while open.len() < CALLS {
        open.extend(timeout(Duration::from_secs(60), server.accept()).await.unwrap());
    }
}

#[tokio::test]
async fn large_requests_that_were_given_up_unread_hold_up_no_other() {
    let server = Quic::server(&identity(1), loopback()).unwrap();
    let address = server.local_address().unwrap().into();
    let client = Quic::client(&identity(2), loopback()).unwrap();
    let (contact, request) =
        (Contact { key: identity(1).public_key(), address }, frame("", MAX_BODY_BYTES));
    let mut unread = Vec::new();
    // Several times as many as would fill the connection's window.
    for _ in 0..24 {
        let arrival = async {
            let exchange = timeout(Duration::from_secs(30), server.accept()).await;
            let exchange = exchange.expect("the request was held up").unwrap();
            exchange.recognise();
            tokio::time::sleep(Duration::from_millis(20)).await;
            exchange
        };
        tokio::select! {
            biased;
            reply = client.call(&contact, request.clone()) => panic!("{:?}", reply.err()),
            exchange = arrival => unread.push(exchange),
        }
    }
    assert!(unread[0].body().await.is_err());
}
