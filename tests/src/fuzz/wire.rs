//! Any request to a real node from a member or an owner, and any reply to a real client.
//!
//! Making a network takes far longer than handling a frame, so one network serves many inputs. It
//! is the same network every time, so frames recorded from it make seeds that pass admission
//! control.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex, mpsc};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use datacube_node::{
    BucketRules, Class, Client, DeleteOptions, Error, LifecycleRule, ObjectName, Retention,
    RetentionMode, Versioning,
};
use datacube_overlay::transport::Frame;
use datacube_overlay::{Contact, Id};
use datacube_rig::peers::{Misbehaviour, wire};
use datacube_rig::workload::{get, name, put_as};
use datacube_rig::{Rig, Router, Setup, simulate_with};
use tokio::time::{sleep, timeout};

const NODES: usize = 5;
const INPUTS_PER_NETWORK: usize = 2000;
const CALL_TIMEOUT: Duration = Duration::from_secs(1);
const OBJECTS: [(Class, usize); 5] = [
    (Class::Hybrid, 100),
    (Class::Erasure, 5000),
    (Class::Hybrid, 5000),
    (Class::Lean, 5000),
    (Class::Archive, 5000),
];
/// Where in a request it says whether it is from a node, and then which.
const SENDER_AT: usize = 42;

enum Input {
    Request(Vec<u8>),
    Reply(Vec<u8>),
}

type Job = (Input, mpsc::Sender<()>);

/// The first byte picks the node. The rest is the head.
pub(super) fn request(input: &[u8]) {
    run(Input::Request(input.into()));
}

/// The first byte picks what a client does. The rest is a [`Patch`].
pub(super) fn reply(input: &[u8]) {
    run(Input::Reply(input.into()));
}

fn run(input: Input) {
    static JOBS: LazyLock<mpsc::Sender<Job>> = LazyLock::new(|| {
        let (jobs, queue) = mpsc::channel();
        std::thread::spawn(move || {
            loop {
                serve(&queue);
            }
        });
        jobs
    });
    let (done, outcome) = mpsc::channel();
    JOBS.send((input, done)).ok().and_then(|()| outcome.recv().ok()).expect("nothing has panicked");
}

fn serve(queue: &mpsc::Receiver<Job>) {
    simulate_with(0, setup(), async |rig| {
        populate(rig).await;
        for (input, done) in queue.iter().take(INPUTS_PER_NETWORK) {
            match input {
                Input::Request(input) => send(rig, &input).await,
                Input::Reply(input) => read(rig, &input).await,
            }
            assert!(!datacube_rig::has_panicked(), "a task panicked");
            let _ = done.send(());
        }
    });
}

/// Two nodes are behind routers, so that the others are relays.
fn setup() -> Setup {
    let mut setup = Setup::of(1);
    setup.machines.routers =
        vec![Router::None, Router::KeepsPorts, Router::None, Router::Scrambles];
    setup
}

fn object(number: usize) -> (ObjectName, Vec<u8>) {
    (name(&number.to_string()), vec![number as u8; OBJECTS[number].1])
}

async fn populate(rig: &mut Rig) {
    rig.grow(NODES - 1).await;
    for (number, (class, _)) in OBJECTS.into_iter().enumerate() {
        let (name, bytes) = object(number);
        put_as(&rig.client(), class, &name, &bytes).await.expect("the nodes are up");
    }
}

async fn send(rig: &Rig, input: &[u8]) {
    let Some((to, head)) = input.split_first() else { return };
    let id = head.get(SENDER_AT + 1..).and_then(|rest| rest.first_chunk()).copied().map(Id);
    let (from, to) = ((0..NODES).find(|node| Some(rig.id(*node)) == id), usize::from(*to) % NODES);
    let to = Contact { key: rig.key(to), address: rig.address(to) };
    let frame = Frame { head: head.to_vec().into(), body: Bytes::new() };
    let _ = timeout(CALL_TIMEOUT, rig.transport_of(from).call(&to, frame)).await;
}

/// Changes every reply to one kind of request: the kind, an offset, how much to cut, and what to put there.
struct Patch(Vec<u8>);

impl Misbehaviour for Patch {
    fn reply(&mut self, request: &Bytes, honest: &Frame) -> Option<Frame> {
        let mut head = honest.head.to_vec();
        if let Some(([kind, low, high, cut], bytes)) = self.0.split_first_chunk()
            && wire::kind(request) == Some((*kind).into())
        {
            let start = usize::from(u16::from_le_bytes([*low, *high])) % (head.len() + 1);
            head.splice(start..head.len().min(start + usize::from(*cut)), bytes.iter().copied());
        }
        Some(Frame { head: head.into(), ..honest.clone() })
    }
}

async fn read(rig: &mut Rig, input: &[u8]) {
    let Some((errand, patch)) = input.split_first() else { return };
    // A client that knows only the genesis has views to read too.
    let client =
        rig.client_from(datacube_node::Network::new(Clone::clone(rig.network().genesis())));
    let malicious =
        Vec::from_iter((0..NODES).map(|node| rig.corrupt_node(node, Patch(patch.into()))));
    let _ = timeout(CALL_TIMEOUT, run_errand(&client, usize::from(*errand))).await;
    malicious.iter().for_each(|node| node.reform());
}

async fn run_errand(client: &Client, errand: usize) {
    let (name, bytes) = object(errand % OBJECTS.len());
    match errand / OBJECTS.len() % 4 {
        0 => assert!(get(client, &name).await.ok().is_none_or(|found| found == bytes)),
        1 => drop(async { client.verify(&client.open(&name).await?).await }.await),
        2 => drop((client.list(name.bucket(), "", None, 9).await, client.buckets().await)),
        _ => drop((
            datacube_node::program::status(client).await,
            client.usage(name.bucket(), "").await,
            client.quota().await,
        )),
    }
}

/// A few requests of each kind that the network sends by itself.
pub(super) fn requests() -> Vec<Vec<u8>> {
    let heads = Arc::new(Mutex::new(BTreeMap::<_, Vec<u8>>::new()));
    simulate_with(0, setup(), async |rig| {
        let (heads, network) = (heads.clone(), *rig.network().id());
        rig.sim_network().block(move |_, frame| {
            if frame.head.get(2..34) == Some(&network.0) {
                let shape = (wire::kind(&frame.head), frame.head.len() / 64);
                heads
                    .lock()
                    .expect("no holder panics")
                    .insert(shape, [&[0], &frame.head[..]].concat());
            }
            false
        });
        populate(rig).await;
        for errand in 0..4 * OBJECTS.len() {
            run_errand(&rig.client(), errand).await;
        }
        let (client, admission) = (rig.client(), rig.admission());
        client
            .label_node(
                &admission,
                rig.id(0),
                datacube_overlay::Labels::new("first".parse().ok(), None),
            )
            .await
            .expect("the nodes are up");
        let settings = client.network_settings().await.expect("the nodes are up");
        client.configure_network(&admission, &settings).await.expect("the nodes are up");
        client.owners(&admission).await.expect("the nodes are up");
        rig.client().delete(&object(1).0).await.expect("it is there");
        use_versions(&client, rig.wall_clock().now()).await.expect("the nodes are up");
        sleep(Duration::from_secs(100)).await;
    });
    heads.lock().expect("no holder panics").values().cloned().collect()
}

/// Makes the client and the nodes send each operation that is about versions, other than a merge.
async fn use_versions(client: &Client, now: SystemTime) -> Result<(), Error> {
    let (name, bytes) = object(0);
    let mut rule = LifecycleRule::default();
    rule.keep_versions_for = Some(Duration::from_secs(1));
    let change = |rules: &mut BucketRules| {
        (rules.versioning, rules.allows_locks) = (Versioning::Enabled, true);
        rules.lifecycle = vec![rule.clone()];
        Ok(())
    };
    client.change_bucket_rules(name.bucket(), change).await?;
    put_as(client, Class::Hybrid, &name, &bytes).await?;
    let retention = Retention::new(RetentionMode::Compliance, now + Duration::from_secs(9));
    client.set_retention(&client.open(&name).await?, Some(retention), false).await?;
    let mut options = DeleteOptions::default();
    options.version_id = client.delete_with(&name, &options, None).await?.version_id;
    client.delete_with(&name, &options, None).await?;
    client.list_versions(name.bucket(), "", "", None, 9).await.map(drop)
}

pub(super) fn replies() -> Vec<Vec<u8>> {
    let kinds = [
        wire::GET_VIEWS,
        wire::GET_REPORT,
        wire::READ_CATALOG,
        wire::GET_RECORD,
        wire::GET_SHARDS,
        wire::GET_HOLDINGS,
        wire::PROVE,
        wire::INTRODUCE,
        wire::GET_REACH,
    ];
    let seeds = kinds.into_iter().flat_map(|kind| (0..16).map(move |errand| (errand, kind as u8)));
    seeds.map(|(errand, kind)| vec![errand, kind, 90 + errand, 0, 1, 255]).collect()
}
