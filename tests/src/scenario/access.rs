//! The promises of access keys, links and public access. They are given and taken away while two gateways serve them,
//! and while the network splits, crashes and loses messages, and cuts a gateway off.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use datacube_bench::s3::S3;
use datacube_gateway::{Access, Gateway, KeyOptions, Keys, Scope, Server};
use datacube_node::{Class, Client, CustomerKey, ObjectName, PutOptions};
use datacube_rig::workload::{name, options, put};
use datacube_rig::{Rig, SeededRng, Setup, eventually, simulate_with};
use futures_util::future::{join, join_all, join3};
use http::Request;
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio::time::{Instant, sleep};

use super::invariants::is_settled;
use super::transient_faults::Storm;
use super::{Counts, Fault};

const FAULTS: [Fault; 3] = [Fault::Crashes, Fault::Loss, Fault::Partitions];
const REVOCATION_TIME: Duration = Duration::from_secs(10);
const CONTENTS: &str = "the contents";
const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// One way of reading an object.
struct Grant {
    means: Means,
    /// Whether the owner has begun to take it away, and when that was acknowledged.
    revoked: Option<Option<Instant>>,
}

#[derive(Clone)]
enum Means {
    /// With its name.
    Key(String, Keys),
    /// Its path.
    Link(String),
    /// The one object in a public bucket.
    Public(ObjectName),
}

/// The command that runs this again with `seed`.
pub fn replay(seed: u64) -> String {
    format!("cargo run --release -p datacube-tests -- access --seeds {seed}")
}

/// Runs it, and returns what happened. Keys and signatures come from the real clock and generator, so a replay has
/// the same faults and may differ in small ways.
///
/// # Panics
/// If a gateway serves a request that began ten seconds after its revocation, or denies one that is allowed.
pub fn run(seed: u64) -> Counts {
    simulate_with(seed, Setup::of(8).with_class(Class::Erasure), async |rig| {
        let owner = rig.client();
        put(&owner, &name("in/key"), CONTENTS.as_bytes()).await.expect("the nodes are up");
        let (client, machine) = rig.client_apart();
        let servers = [rig.client(), client]
            .map(|client| Gateway::new(client, Keys::generate()).into_server());
        let (grants, counts, is_over) =
            (&RefCell::default(), &RefCell::<Counts>::default(), &Cell::new(false));
        let seed = rig.rng.next_u64();
        let changes = async {
            let mut rng = SeededRng::new(seed);
            for number in (0..).take_while(|_| !is_over.get()) {
                change(&owner, grants, number, &mut rng).await;
                sleep(rng.millis(1..3000)).await;
            }
        };
        let read = async |(server, number): (&Server, u64)| {
            let mut rng = SeededRng::new(seed ^ number);
            while !is_over.get() {
                let count = RefCell::<Vec<Grant>>::borrow(grants).len();
                if count > 0 {
                    let outcome = check(server, grants, rng.below(count)).await;
                    counts.borrow_mut().add(outcome, 1);
                }
                sleep(rng.millis(1..400)).await;
            }
        };
        let trouble = async {
            let mut counts = Counts::default();
            rig.grow(4).await;
            let (mut storm, everyone) = (Storm::default(), Vec::from_iter(0..rig.size()));
            for _ in 0..12 {
                storm.step(rig, &FAULTS, &everyone, &mut counts).await;
                sleep(rig.rng.millis(1..4000)).await;
            }
            storm.calm(rig, &everyone).await;
            rig.sim_network().set_faults(datacube_rig::FaultProfile {
                cut_off: [machine].into(),
                ..Default::default()
            });
            sleep(3 * REVOCATION_TIME).await;
            rig.sim_network().set_faults(Default::default());
            eventually("it had settled", async || is_settled(rig)).await;
            is_over.set(true);
            counts
        };
        let readers = join_all(servers.iter().cycle().zip(1..=4).map(read));
        let (mut all, ..) = join3(trouble, changes, readers).await;

        sleep(REVOCATION_TIME).await;
        let count = grants.borrow().len();
        for (server, at) in servers.iter().flat_map(|server| (0..count).map(move |at| (server, at)))
        {
            eventually("the gateway answered", async || {
                check(server, grants, at).await != "reads refused for want of settings"
            })
            .await;
        }
        require_customer_key(rig).await;
        counts.take().0.into_iter().for_each(|(what, times)| all.add(what, times));
        all
    })
}

/// Gives some access, or takes some away. A change that fails may or may not have been made.
async fn change(owner: &Client, grants: &RefCell<Vec<Grant>>, number: usize, rng: &mut SeededRng) {
    let (access, bucket) = (Access::new(owner.clone()), name("in/key").bucket().clone());
    let standing = Vec::from_iter(
        grants.borrow().iter().enumerate().filter(|(_, it)| it.revoked.is_none()).map(|(at, _)| at),
    );
    if !standing.is_empty() && rng.percent(40) {
        let at = standing[rng.below(standing.len())];
        grants.borrow_mut()[at].revoked = Some(None);
        let means = grants.borrow()[at].means.clone();
        let outcome = match &means {
            Means::Key(name, _) => access.revoke_key(name).await,
            Means::Link(path) => access.revoke_link(path).await,
            Means::Public(name) => access.set_public(name.bucket(), false).await,
        };
        grants.borrow_mut()[at].revoked = Some(outcome.ok().map(|()| Instant::now()));
        return;
    }
    let made = match rng.below(3) {
        0 => {
            let mut options = KeyOptions::default();
            options.scopes.push(Scope::new(bucket, "in"));
            access
                .create_key(&number.to_string(), &options)
                .await
                .map(|it| Means::Key(it.name, it.keys))
        }
        1 => access.create_link(&bucket, "in/key", YEAR).await.map(|it| Means::Link(it.url(""))),
        _ => {
            let name: ObjectName = format!("public-{number}/key").parse().expect("it is a name");
            let stored = put(owner, &name, CONTENTS.as_bytes()).await;
            let opening = async { stored.and(access.set_public(name.bucket(), true).await) };
            opening.await.map(|()| Means::Public(name))
        }
    };
    grants.borrow_mut().extend(made.map(|means| Grant { means, revoked: None }));
}

/// Reads by one of the `grants`, and says what came of it.
async fn check(server: &Server, grants: &RefCell<Vec<Grant>>, at: usize) -> &'static str {
    let (began, means) = (Instant::now(), grants.borrow()[at].means.clone());
    let signer =
        |keys: &Keys| S3::new(([127, 0, 0, 1], 0).into(), keys.access_key(), keys.secret_key());
    let anyone = signer(&Keys::generate());
    let head = match &means {
        Means::Key(_, keys) => signer(keys).request("GET", &name("in/key").to_string()).signed(),
        Means::Link(path) => anyone.request("GET", &path[1..]).head(),
        Means::Public(name) => anyone.request("GET", &name.to_string()).head(),
    };
    let reply = send(server, head).await;
    match (&reply[9..12], grants.borrow()[at].revoked) {
        ("200", revoked) => {
            assert!(reply.ends_with(CONTENTS), "{reply}");
            assert!(
                revoked.flatten().is_none_or(|it| began < it + REVOCATION_TIME),
                "grant {at} outlasted its revocation"
            );
            "reads served"
        }
        ("403", Some(_)) => "reads denied after a revocation",
        ("503", _) => "reads refused for want of settings",
        _ => panic!("grant {at} got {reply}"),
    }
}

async fn send(server: &Server, head: Request<()>) -> String {
    let (mut near, far) = duplex(1 << 16);
    let headers = head
        .headers()
        .iter()
        .map(|(name, value)| format!("{name}: {}\r\n", String::from_utf8_lossy(value.as_bytes())));
    let text = format!(
        "GET {} HTTP/1.1\r\n{}connection: close\r\n\r\n",
        head.uri(),
        String::from_iter(headers)
    );
    let mut reply = String::new();
    let talk =
        async { near.write_all(text.as_bytes()).await.and(near.read_to_string(&mut reply).await) };
    join(talk, server.serve(far)).await.0.expect("the gateway replies");
    reply
}

/// An object under a customer key is verified without that key, and read only with it. It has enough segments to need
/// a list of them.
async fn require_customer_key(rig: &mut Rig) {
    let (client, key, bytes) = (rig.client(), CustomerKey::new([7; 32]), rig.rng.bytes(70 * 5000));
    let mut options: PutOptions = options();
    (options.customer_key, options.segment_bytes) = (Some(key.clone()), 5000);
    client.put(&name("sealed"), &bytes[..], &options).await.expect("the nodes are up");
    rig.until_healthy(&[name("sealed")]).await;
    let mut object = client.open(&name("sealed")).await.expect("it is there");
    assert!(
        client.reader(&object, ..).is_err()
            && !object.unlock(&CustomerKey::new([8; 32]))
            && object.unlock(&key)
    );
    let mut found = Vec::new();
    client.read(&object, .., &mut found).await.expect("it is readable");
    assert!(found == bytes);
}
