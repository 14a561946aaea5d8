//! S3 and command-line traffic in four classes for `DATACUBE_SECONDS`, while nodes are killed, added and retired.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use datacube_bench::s3::{Reply, S3};
use serde_json::Value;
use tokio::time::Instant;

use crate::home::{Home, Server, eventually};
use crate::ledger::{Door, Ending, Ledger};
use crate::{memory, pause_up_to, roll, setting};

const KEYS: [&str; 2] = ["dummy", "dummy-secret"];
/// So few that the data, too, stops growing early.
const NAMES: usize = 40;
/// These are never stopped, so that their memory can be watched. Two are in a core, and two are spares.
const VETERANS: [usize; 4] = [0, 1, 10, 11];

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

impl Door for Gateway {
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

fn median(samples: &[u64]) -> u64 {
    let mut samples = samples.to_vec();
    samples.sort();
    samples[samples.len() / 2]
}

#[test]
fn every_acknowledged_object_is_intact_and_memory_and_open_files_are_flat() {
    let (home, is_over) = (&Home::new(), &AtomicBool::new(false));
    let nodes = home.json(&["dev", "up", "--nodes", "12", "--membership-timeout", "15s"]);
    home.ok(&["bucket", "through-s3", "--class", "hybrid"]);
    let (gateway, server) = Gateway::start(home);
    let watched = VETERANS.map(|at| nodes[at]["pid"].as_u64().unwrap() as u32);
    let mut watched = Vec::from_iter(
        watched.into_iter().chain([server.0.id()]).map(|pid| (pid, [vec![], vec![]])),
    );
    let end = Instant::now() + Duration::from_secs(setting("DATACUBE_SECONDS", 60));

    let ledgers = std::thread::scope(|scope| {
        let (ending, mut done) = (Ending(is_over), std::collections::BTreeMap::new());
        let writers = [
            scope.spawn(|| Ledger::keep(home, "through-cli", NAMES, is_over)),
            scope.spawn(|| Ledger::keep(&gateway, "through-s3", NAMES, is_over)),
        ];
        for turn in (0..).take_while(|_| Instant::now() < end) {
            *done.entry(disturb(home, turn)).or_insert(0) += 1;
            for _ in 0..8 {
                std::thread::sleep(Duration::from_secs(1));
                for (pid, [resident, files]) in &mut watched {
                    resident.push(memory(*pid, "VmRSS:") >> 10);
                    files
                        .push(std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as u64);
                }
            }
        }
        println!("{done:?}");
        drop(ending);
        writers.map(|writer| writer.join().unwrap())
    });
    ledgers[0].audit(home, "through-cli");
    ledgers[1].audit(home, "through-s3");
    eventually("every holder had its share", || home.run(&["verify"], b"").status.success());

    // Caches fill in the first third. A node's cache of `archive` segments alone may be 64 MiB.
    let thirds =
        |samples: &Vec<u64>| Vec::from_iter(samples.chunks(samples.len().div_ceil(3)).map(median));
    let figures = Vec::from_iter(watched.iter().map(|(_, samples)| samples.each_ref().map(thirds)));
    println!("medians of each third, of MiB resident and of open files: {figures:?}");
    for [resident, files] in figures {
        assert!(resident[2] <= resident[1] * 5 / 4 + 8 && files[2] <= files[1] + 8);
    }
}
