//! Tests that need one real node, and send it requests that no client method would.

use std::sync::Arc;

use datacube_client::quorum::Session;
use datacube_client::{Client, Environment, PutOptions};
use datacube_overlay::quic::Quic;
use datacube_overlay::{Contact, Genesis, Id, Identity, Settings, Span, encoding};
use datacube_protocol::catalog::{Answer, Former, Generation, Operation, Query, Tip};
use datacube_protocol::keyspace;
use datacube_protocol::messages::GetUploadOutcomes;
use datacube_protocol::records::{ObjectId, Upload, UploadOutcome};
use datacube_protocol::views::Network;
use datacube_storage::{Batch, MemoryStore, Reader, Store};

use crate::node::{Node, NodeOptions};

async fn one_node() -> (Node, Arc<MemoryStore>, Client) {
    let identity = Identity::from_secret([1; 32]);
    let store = Arc::new(MemoryStore::new());
    let loopback = ([127, 0, 0, 1], 0).into();
    let server = Quic::server(&identity, loopback).unwrap();
    let key = identity.public_key();
    let founder = Contact { key, address: server.local_address().unwrap().into() };
    let network =
        Network::new(Genesis::new(key, (Id([0; 32]), founder), key, Settings::default(), 0));
    let node = Node::start(
        Id([0; 32]),
        identity.clone(),
        network.clone(),
        store.clone(),
        Arc::new(server),
        Environment::system(),
        NodeOptions::default(),
    );
    let node = node.await.unwrap();
    let transport = Arc::new(Quic::client(&identity, loopback).unwrap());
    let client = Client::new(identity, network, transport, Environment::system());
    (node, store, client)
}

/// This happens when a member's catalog is replaced by a snapshot while a write is waiting for that
/// member.
#[tokio::test]
async fn a_member_that_has_an_inline_name_without_its_body_stores_that_before_acknowledging() {
    let (_node, store, client) = one_node().await;
    let name = "b/k".parse().unwrap();
    let options = PutOptions::default();
    client.put(&name, &b"small"[..], &options).await.unwrap();
    let session = Session(client.peers().clone());
    let asked = session.ask(&client.owner(), Query::Name(name), true).await.unwrap();
    let (Answer::Name(Some(record)), [body, ..]) = (asked.0, &asked.1[..]) else {
        panic!("the object should have a name record")
    };
    let (key, _) = record.unverified().body(&client.owner()).expect("the object is inline");
    assert!(!body.is_empty());
    store.write(Batch::new().delete(keyspace::body(&key)).clone()).unwrap();
    client.put(&"b/other".parse().unwrap(), &b""[..], &options).await.unwrap();

    let bind = Operation::Bind { record: *record, body: body.clone(), release: None };
    session.submit(&bind).await.unwrap();
    assert_eq!(store.crash(0).get(&keyspace::body(&key)).unwrap(), Some(body.clone()));
}

/// This happens when a malicious quorum has certified a snapshot in which the upload was never
/// bound.
#[tokio::test]
async fn a_node_that_has_seen_an_upload_bound_does_not_say_that_it_was_aborted() {
    let (_node, store, client) = one_node().await;
    let network = client.network();
    let earlier = Generation([9; 8]);
    let uploads = [1, 2]
        .map(|object| Upload::new(&"b".parse().unwrap(), ObjectId([object; 16]), &client.owner()));
    let key = |it: &Upload| encoding::encode(&(it.bucket, b'u', it.object, it.owner, it.part));
    let aborted = UploadOutcome::Aborted(Default::default());
    let mut batch = Batch::new();
    for upload in &uploads {
        batch.put(Generation::default().key(&key(upload)), encoding::encode(&aborted));
    }
    batch.put(earlier.key(&key(&uploads[0])), encoding::encode(&UploadOutcome::Bound));
    let tip = Tip { locations: vec![(Span::WHOLE, earlier)], ..Tip::founded(network.genesis()) };
    Former { tip, was_failed_over: false }.write(&mut batch);
    store.write(batch).unwrap();
    client.put(&"b/k".parse().unwrap(), &b""[..], &PutOptions::default()).await.unwrap();

    let founder = &network.genesis().founder.1;
    let ask = async |upload| client.peers().call(founder, GetUploadOutcomes(vec![upload])).await;
    assert!(ask(uploads[0]).await.is_err());
    assert_eq!(ask(uploads[1]).await.unwrap().0, [Some(aborted)]);
}

/// Collects the log output.
#[derive(Clone, Default)]
struct Lines(Arc<std::sync::Mutex<Vec<u8>>>);

impl std::io::Write for Lines {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn a_put_can_be_followed_from_the_client_into_the_node_by_its_spans() {
    let lines = Lines::default();
    let writer = lines.clone();
    let logger = tracing_subscriber::fmt().with_writer(move || writer.clone());
    // The subscriber is global, because `tracing` caches for all threads whether a span is enabled.
    logger.with_max_level(tracing::Level::TRACE).init();
    let (_node, _, client) = one_node().await;
    let name = "b/followed".parse().unwrap();
    client.put(&name, &[7; 10_000][..], &PutOptions::default()).await.unwrap();

    let log = String::from_utf8(lines.0.lock().unwrap().clone()).unwrap();
    let call = r#"object{operation=put bucket=b key="followed"}:call{request=StoreCopy id="#;
    let (_, rest) = log.split_once(call).expect("the call is logged inside the put");
    let served = format!("serve{{id={} ", &rest[..8]);
    assert!(log.lines().any(|line| line.contains(&served) && line.contains("request=StoreCopy")));
}
