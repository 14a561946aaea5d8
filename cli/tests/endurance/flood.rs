//! Oversized frames and a flood of connections, at a node of this test's own that has little memory.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use datacube_node::overlay::transport::MAX_HEAD_BYTES;
use datacube_node::overlay::{Identity, quic};
use datacube_node::{Environment, HomeDir};
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use tokio::time::{Instant, timeout};

use crate::home::{Home, SEGMENT, eventually, noise};
use crate::{memory, setting};

const MEMORY_CAP_BYTES: u64 = 256 << 20;
const SOCKETS: usize = 8;
const CALLERS_PER_SOCKET: usize = 100;
const STREAMS_PER_CALLER: usize = 4;

#[derive(Debug, Default)]
struct Counts {
    connections: AtomicUsize,
    refused: AtomicUsize,
    cut_off: AtomicUsize,
}

fn lengths(head_bytes: u32, body_bytes: u32) -> Vec<u8> {
    [head_bytes, body_bytes].map(u32::to_le_bytes).concat()
}

/// Connects again and again, and each time sends all but the last byte of the longest heads.
async fn pester(endpoint: quinn::Endpoint, node: SocketAddr, counts: Arc<Counts>) {
    static HEAD: [u8; MAX_HEAD_BYTES - 1] = [0; MAX_HEAD_BYTES - 1];
    // The endpoint stops when the test ends.
    while let Ok(connecting) = endpoint.connect(node, "datacube") {
        let Ok(connection) = connecting.await else {
            counts.refused.fetch_add(1, SeqCst);
            tokio::time::sleep(Duration::from_millis(500)).await;
            continue;
        };
        counts.connections.fetch_add(1, SeqCst);
        let streams = (0..STREAMS_PER_CALLER).map(|_| async {
            let (mut send, _receive) = connection.open_bi().await?;
            send.write_all(&lengths(MAX_HEAD_BYTES as u32, 0)).await?;
            send.write_all(&HEAD).await?;
            anyhow::Ok(connection.closed().await)
        });
        futures_util::future::join_all(streams).await;
        counts.cut_off.fetch_add(1, SeqCst);
    }
}

async fn send_oversized(endpoint: &quinn::Endpoint, node: SocketAddr) {
    let connection = endpoint.connect(node, "datacube").unwrap().await.unwrap();
    for (head_bytes, body_bytes) in
        [(u32::MAX, 0), (0, u32::MAX), (MAX_HEAD_BYTES as u32 + 1, 0)].repeat(100)
    {
        let (mut send, mut receive) = connection.open_bi().await.unwrap();
        send.write_all(&lengths(head_bytes, body_bytes)).await.unwrap();
        // The node would wait for half a minute, if it meant to read the frame.
        let reply = timeout(Duration::from_secs(10), receive.read_to_end(0)).await.unwrap();
        assert!(
            matches!(reply, Err(quinn::ReadToEndError::Read(quinn::ReadError::Reset(_)))),
            "{reply:?}"
        );
    }
}

#[test]
fn both_are_refused_while_an_honest_owner_is_served() {
    let (home, client) = (Home::new(), Home::new());
    let node = home.json(&["init"])["address"].as_str().unwrap().parse().unwrap();
    // The allocator would otherwise claim a gibibyte of addresses, which the cap counts.
    let mut command = home.command(&["serve"]);
    let server =
        crate::home::Server(command.env("MIMALLOC_ARENA_RESERVE", "32MiB").spawn().unwrap());
    let (pid, cap) = (server.0.id(), Some(MEMORY_CAP_BYTES));
    prlimit(Pid::from_raw(pid as i32), Resource::Data, Rlimit { current: cap, maximum: cap })
        .unwrap();
    eventually("it served", || HomeDir::new(home.path("home")).admin_address().unwrap().is_some());
    client.ok(&["join", &home.ok(&["invite", "--client"])]);

    let (runtime, counts) = (tokio::runtime::Runtime::new().unwrap(), Arc::<Counts>::default());
    let _inside = runtime.enter();
    // Half of the flood comes from the honest owner's own address.
    let stranger = |number: usize| {
        let (identity, address) = (
            Identity::from_secret(Environment::system().random()),
            [127, 0, 0, 1 + number as u8 % 2],
        );
        quic::bare_endpoint(&identity, (address, 0).into(), false).unwrap()
    };
    let started = Instant::now();
    runtime.block_on(send_oversized(&stranger(0), node));
    println!("300 oversized frames were refused in {:?}", started.elapsed());

    for endpoint in (0..SOCKETS).map(stranger) {
        (0..CALLERS_PER_SOCKET)
            .for_each(|_| drop(runtime.spawn(pester(endpoint.clone(), node, counts.clone()))));
    }
    eventually("the flood had begun", || counts.cut_off.load(SeqCst) > 0);
    let (started, mut rounds) = (Instant::now(), 0);
    while started.elapsed().as_secs() < setting("DATACUBE_SECONDS", 10) {
        let bytes = noise(rounds, [100, SEGMENT][rounds % 2]);
        client.put("b/k", &bytes);
        assert!(client.get("b/k") == bytes);
        rounds += 1;
    }
    let peak = memory(pid, "VmHWM:") << 10;
    println!(
        "{counts:?}, beside {rounds} honest puts and gets; the node's peak was {} MiB",
        peak >> 20
    );
    assert!(counts.refused.load(SeqCst) > 0 && peak < MEMORY_CAP_BYTES);
}

#[test]
fn two_dozen_large_writes_of_one_owner_wait_their_turns() {
    let (home, bytes) = (&Home::new(), &noise(0, 5 * SEGMENT));
    home.ok(&["dev", "up", "--nodes", "4"]);
    std::thread::scope(|scope| {
        (0..24)
            .for_each(|number| drop(scope.spawn(move || home.put(&format!("b/{number}"), bytes))));
    });
    assert_eq!(home.keys("b").len(), 24);
}
