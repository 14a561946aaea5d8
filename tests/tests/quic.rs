//! Clusters in one process, over real QUIC on loopback and real pack files.
#![cfg(test)]

use std::sync::Arc;

use datacube_node::{
    Class, Environment, Error, Network, Node, NodeOptions, PutOptions, Refusal, SEGMENT_BYTES,
};
use datacube_overlay::quic::Quic;
use datacube_overlay::{Contact, Genesis, Id, Identity, Settings};
use datacube_rig::Rig;
use datacube_rig::peers::Corrupter;
use datacube_rig::workload::{self, get, name, put_as};
use datacube_storage::MemoryStore;

#[tokio::test(flavor = "multi_thread")]
async fn objects_outlive_a_member_and_a_restart_of_every_node() {
    let mut rig = Rig::over_quic(1, 6).await;
    let (client, bytes) = (rig.client(), rig.rng.bytes(2 * SEGMENT_BYTES + 1));
    let stored = client.put(&name("before"), &bytes[..], &PutOptions::default()).await.unwrap();
    assert!(stored.shortfalls.is_empty());
    rig.crash(0).await;
    client.put(&name("after"), &bytes[1..], &PutOptions::default()).await.unwrap();

    for node in 0..6 {
        rig.crash(node).await;
    }
    for node in 0..6 {
        rig.restart(node).await;
    }
    assert!(get(&client, &name("before")).await.unwrap() == bytes);
    assert!(get(&client, &name("after")).await.unwrap() == bytes[1..]);
    rig.until_healthy(&[name("before"), name("after")]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn three_nodes_of_twelve_that_send_wrong_shards_spoil_no_read() {
    let mut rig = Rig::over_quic(4, 12).await;
    let (client, name, bytes) =
        (rig.client(), name("key"), rig.rng.bytes(16 * workload::SEGMENT_BYTES));
    put_as(&client, Class::Erasure, &name, &bytes).await.unwrap();
    rig.until_healthy(std::slice::from_ref(&name)).await;
    let liars = [0, 5, 10].map(|node| rig.corrupt_node(node, Corrupter::Data));
    assert!(get(&rig.client(), &name).await.unwrap() == bytes);
    assert!(liars.iter().any(|liar| liar.offences() > 0));
}

/// Another network with the very same node key and address, as after a careless reinstall.
fn twin_of(rig: &Rig, owner: &Identity) -> Network {
    let founder = Contact { key: rig.key(0), address: rig.address(0) };
    Network::new(Genesis::new(
        owner.public_key(),
        (Id([0; 32]), founder),
        owner.public_key(),
        Settings::default(),
        0,
    ))
}

#[tokio::test(flavor = "multi_thread")]
async fn another_networks_caller_and_its_node_at_our_address_are_refused_by_name() {
    let (mut ours, mut theirs) = (Rig::over_quic(2, 1).await, Rig::over_quic(3, 1).await);
    let owner = ours.identity();
    let network = twin_of(&ours, &owner);
    let error = ours.client_of(owner, network).buckets().await.unwrap_err();
    assert!(matches!(error, Error::Refused(Refusal::ForeignNetwork)));
    assert!(error.to_string().contains("another network"));

    let lost = theirs.client();
    lost.reach_at(&theirs.key(0), ours.address(0));
    let error = lost.buckets().await.unwrap_err().to_string();
    assert!(error.contains("another node is at that address"), "{error}");
}

#[tokio::test]
async fn a_store_of_another_network_is_refused_by_name() {
    let (identity, store) = (Identity::from_secret([1; 32]), Arc::new(MemoryStore::new()));
    let start = async |position| {
        let transport = Quic::server(&identity, "127.0.0.1:0".parse().unwrap()).unwrap();
        let founder = Contact {
            key: identity.public_key(),
            address: transport.local_address().unwrap().into(),
        };
        let genesis = Genesis::new(
            founder.key,
            (Id([position; 32]), founder.clone()),
            founder.key,
            Settings::default(),
            0,
        );
        let (network, options) = (Network::new(genesis), NodeOptions::default());
        Node::start(
            Id([position; 32]),
            identity.clone(),
            network,
            store.clone(),
            Arc::new(transport),
            Environment::system(),
            options,
        )
        .await
    };
    start(1).await.unwrap().stop().await;
    assert!(start(2).await.err().unwrap().to_string().contains("belongs to another network"));
}
