//! S3 and command-line traffic in four classes for `DATACUBE_SECONDS`, while nodes are killed, added and retired.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use datacube_bench::s3::{Reply, S3};
use serde_json::Value;
use tokio::time::Instant;

use crate::home::{Home, Server, eventually};
use crate::ledger::{Ending, Frontend, Ledger};
use crate::{memory, pause_up_to, roll, setting};

const KEYS: [&str; 2] = ["dummy", "dummy-secret"];
/// So few that the data, too, stops growing early.
const NAMES: usize = 40;
/// These are never stopped, so that their memory can be watched. Two start in the core and two
/// outside it, but as others leave, those tend to be given seats too.
const VETERANS: [usize; 4] = [0, 1, 10, 11];

/// One process, looked at every second.
#[derive(Default)]
struct Watched {
    pid: u32,
    /// Null for the gateway.
    id: Value,
    resident: Vec<u64>,
    files: Vec<u64>,
    is_core: Vec<u64>,
}

impl Watched {
    fn sample(&mut self, status: &Value) {
        let mut nodes = status["nodes"].as_array().unwrap().iter();
        self.is_core.push(nodes.any(|it| it["id"] == self.id && it["role"] == "core").into());
        self.resident.push(memory(self.pid, "VmRSS:") >> 10);
        self.files.push(fs::read_dir(format!("/proc/{}/fd", self.pid)).unwrap().count() as u64);
    }
}

/// Restarts a node with a small cache. One that was still filling would look like a leak, or hide one.
fn veteran(home: &Home, at: usize) -> Watched {
    let node = home.dev_nodes().swap_remove(at);
    let path = Path::new(node["dir"].as_str().unwrap()).join("datacube.toml");
    fs::write(&path, fs::read_to_string(&path).unwrap() + "\ncache = '4MiB'\n").unwrap();
    home.kill(|it| it["name"] == node["name"]);
    home.ok(&["dev", "start", node["name"].as_str().unwrap()]);
    let pid = home.dev_nodes()[at]["pid"].as_u64().unwrap() as u32;
    Watched { pid, id: node["id"].clone(), ..Watched::default() }
}

struct Gateway(S3, tokio::runtime::Runtime);

impl Gateway {
    fn start(home: &Home) -> (Self, Server) {
        let mut command = home.command(&["s3", "--listen", "127.0.0.1:0", "--json"]);
        command.env("DATACUBE_S3_ACCESS_KEY", KEYS[0]).env("DATACUBE_S3_SECRET_KEY", KEYS[1]);
        let mut server = Server(command.stderr(Stdio::null()).spawn().unwrap());
        let line =
            BufReader::new(server.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
        let endpoint = serde_json::from_str::<Value>(&line).unwrap()["endpoint"].clone();
        let address = endpoint.as_str().unwrap().trim_start_matches("http://").parse().unwrap();
        (Self(S3::new(address, KEYS[0], KEYS[1]), tokio::runtime::Runtime::new().unwrap()), server)
    }

    fn send(&self, method: &str, name: &str, class: &str, body: &[u8]) -> Option<Reply> {
        let request = self.0.request(method, name).header("x-amz-storage-class", class);
        Some(self.1.block_on(request.send(body.to_vec()))).filter(|reply| reply.status / 100 == 2)
    }
}

impl Frontend for Gateway {
    fn store(&self, name: &str, class: &str, bytes: &[u8]) -> bool {
        self.send("PUT", name, class, bytes).is_some()
    }

    fn delete(&self, name: &str) -> bool {
        self.send("DELETE", name, "STANDARD", b"").is_some()
    }

    fn fetch(&self, name: &str) -> Option<Vec<u8>> {
        self.send("GET", name, "STANDARD", b"").map(|reply| reply.body.into())
    }
}

/// Does one thing to a node that is no veteran, and returns what.
fn disturb(home: &Home, turn: usize) -> &'static str {
    let nodes = home.dev_nodes().into_iter().enumerate().filter(|(at, _)| !VETERANS.contains(at));
    let nodes = Vec::from_iter(nodes.map(|(_, node)| node).filter(|it| it["pid"].is_u64()));
    let victim = &nodes[roll(nodes.len())];
    let name = victim["name"].as_str().unwrap();
    match turn % 6 {
        1 | 4 => (home.ok(&["dev", "add"]), "joins").1,
        2 => (home.ok(&["dev", "leave", name]), "leaves").1,
        5 => {
            home.kill(|node| node["name"] == name);
            let is_listed = |it: &Value| {
                it["nodes"].as_array().unwrap().iter().any(|it| it["id"] == victim["id"])
            };
            eventually("it had departed", || !is_listed(&home.json(&["status"])));
            "kills for good"
        }
        _ => {
            home.kill(|node| node["name"] == name);
            pause_up_to(5000);
            (home.ok(&["dev", "start", name]), "kills and restarts").1
        }
    }
}

/// The median of each third.
fn thirds(samples: &[u64]) -> Vec<u64> {
    let median = |samples: &[u64]| {
        let mut samples = samples.to_vec();
        samples.sort();
        samples[samples.len() / 2]
    };
    samples.chunks(samples.len().div_ceil(3)).map(median).collect()
}

#[test]
fn every_acknowledged_object_is_intact_and_memory_and_open_files_are_flat() {
    let (home, is_over) = (&Home::new(), &AtomicBool::new(false));
    home.ok(&["dev", "up", "--nodes", "12", "--membership-timeout", "15s"]);
    home.ok(&["bucket", "through-s3", "--class", "hybrid"]);
    let mut watched = Vec::from(VETERANS.map(|at| veteran(home, at)));
    let (gateway, server) = Gateway::start(home);
    watched.push(Watched { pid: server.0.id(), ..Watched::default() });
    let end = Instant::now() + Duration::from_secs(setting("DATACUBE_SECONDS", 1800));

    let ledgers = std::thread::scope(|scope| {
        let (ending, mut done) = (Ending(is_over), std::collections::BTreeMap::new());
        let writers = [
            scope.spawn(|| Ledger::keep(home, "through-cli", NAMES, is_over)),
            scope.spawn(|| Ledger::keep(&gateway, "through-s3", NAMES, is_over)),
        ];
        for turn in (0..).take_while(|_| Instant::now() < end) {
            *done.entry(disturb(home, turn)).or_insert(0) += 1;
            let status = home.json(&["status"]);
            for _ in 0..8 {
                std::thread::sleep(Duration::from_secs(1));
                watched.iter_mut().for_each(|it| it.sample(&status));
            }
        }
        println!("{done:?}");
        drop(ending);
        writers.map(|writer| writer.join().unwrap())
    });
    ledgers[0].audit(home, "through-cli");
    ledgers[1].audit(home, "through-s3");
    eventually("every holder had its share", || home.run(&["verify"], b"").status.success());

    let figures =
        watched.iter().map(|it| [&it.resident, &it.files, &it.is_core].map(|it| thirds(it)));
    let figures = Vec::from_iter(figures);
    println!("medians of each third, of MiB resident, open files and core seats: {figures:?}");
    // The index's cache fills in the first third. A core node takes in whole segments, so a spare that
    // has been given a seat since the second is held to what the core nodes had then.
    let seated = figures.iter().filter(|[.., is_core]| is_core[1] == 1);
    let of_core = seated.map(|[resident, ..]| resident[1]).max().unwrap_or(0);
    for [resident, files, is_core] in &figures {
        let before = if is_core[2] > is_core[1] { of_core } else { resident[1] };
        assert!(resident[2] <= before * 9 / 8 + 4 && files[2] <= files[1] + 8);
    }
}
