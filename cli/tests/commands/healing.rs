//! Node processes that are destroyed or damaged, and space that comes back.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use serde_json::Value;

use crate::home::{Home, SEGMENT, eventually, noise};

fn network(nodes: &str, class: &str) -> (Home, Vec<Value>) {
    let home = Home::new();
    let settings = ["--membership-timeout", "5s", "--default-class", class];
    let nodes = home.json(&[&["dev", "up", "--nodes", nodes][..], &settings].concat());
    (home, nodes.as_array().unwrap().clone())
}

fn directory(node: &Value) -> &Path {
    Path::new(node["dir"].as_str().unwrap())
}

fn disk_bytes(root: &Path) -> u64 {
    let files =
        walkdir::WalkDir::new(root).into_iter().filter_map(|entry| entry.ok()?.metadata().ok());
    files.map(|file| file.blocks() * 512).sum()
}

fn until_verified(home: &Home) {
    eventually("everything was verified", || home.run(&["verify"], b"").status.success());
}

/// Stores objects, and at once destroys the nodes that `choose` picks from the bucket's home.
fn strike(home: &Home, nodes: &[Value], round: usize, choose: impl Fn(&Value) -> Vec<Value>) {
    let label = home.json(&["stat", "b/small"])["home"].clone();
    let status = home.json(&["status"]);
    let victims = choose(
        status["clusters"].as_array().unwrap().iter().find(|it| it["label"] == label).unwrap(),
    );
    home.put(&format!("b/large-{round}"), &noise(round, SEGMENT + 1));
    home.kill(|node| victims.contains(&node["id"]));
    nodes
        .iter()
        .filter(|node| victims.contains(&node["id"]))
        .for_each(|node| fs::remove_dir_all(directory(node)).unwrap());

    assert_eq!((home.get("b/small"), home.keys("b").len()), (b"small".to_vec(), round + 2));
    assert!(
        (0..=round).all(|round| home.get(&format!("b/large-{round}")) == noise(round, SEGMENT + 1))
    );
    until_verified(home);
    home.put("b/small", b"small");
    assert!(!home.ok(&["status", "--json"]).contains(victims[0].as_str().unwrap()));
}

#[test]
fn a_buckets_home_is_destroyed_twice_over_and_everything_heals() {
    let (home, nodes) = network("24", "hybrid");
    home.put("b/small", b"small");
    for round in 0..2 {
        strike(&home, &nodes, round, |cluster| {
            ["core", "spares"].map(|role| cluster[role].as_array().unwrap().clone()).concat()
        });
    }
    assert!(home.ok(&["stat", "b/large-0"]).contains("any one whole cluster"));
}

#[test]
fn the_only_core_is_destroyed_and_its_spares_take_over() {
    let (home, nodes) = network("8", "hybrid");
    home.put("b/small", b"small");
    strike(&home, &nodes, 0, |cluster| cluster["core"].as_array().unwrap().clone());
}

#[test]
fn bytes_flipped_under_running_and_stopped_nodes_are_repaired_with_no_read() {
    let (home, nodes) = network("8", "hybrid");
    home.put("b/key", &noise(1, 2 * SEGMENT));
    until_verified(&home);
    let victims = [&nodes[0], &nodes[1], &nodes[7]];
    home.ok(&["dev", "stop", "node-2"]);
    for node in victims {
        for file in fs::read_dir(directory(node).join("store")).unwrap() {
            let Ok(file) = fs::File::options().read(true).write(true).open(file.unwrap().path())
            else {
                continue;
            };
            for offset in (5000..file.metadata().unwrap().len()).step_by(99_991) {
                let mut byte = [0];
                file.read_exact_at(&mut byte, offset)
                    .and_then(|()| file.write_all_at(&[!byte[0]], offset))
                    .unwrap();
            }
        }
    }
    home.ok(&["dev", "start", "node-2"]);

    // Asking who has what reads no data.
    eventually("each had found its damage", || {
        victims.iter().all(|node| {
            fs::read_to_string(directory(node).join("node.log")).unwrap().contains("damaged")
        })
    });
    let scrubs = || {
        let status = home.json(&["status"]);
        let nodes = status["nodes"].as_array().unwrap().iter();
        nodes.map(|node| node["scrubs"].as_u64().unwrap_or(0)).min().unwrap()
    };
    let before = scrubs();
    eventually("each had read everything back", || scrubs() >= before + 2);
    eventually("it was healthy", || home.json(&["stat", "b/key"])["healthy"] == true);
    home.ok(&["verify", "b"]);
    assert!(home.get("b/key") == noise(1, 2 * SEGMENT));
}

#[test]
fn verify_fails_on_what_is_degraded_and_repair_and_evict_restore_it() {
    let home = Home::new();
    let nodes = home.json(&["dev", "up", "--nodes", "7", "--default-class", "hybrid"]);
    home.put("b/key", &noise(1, SEGMENT));
    until_verified(&home);
    let pack =
        fs::read_dir(directory(&nodes[0]).join("store")).unwrap().map(|file| file.unwrap().path());
    let pack = pack.filter(|path| path.extension().unwrap() == "pack").max().unwrap();
    fs::File::options()
        .write(true)
        .open(pack)
        .unwrap()
        .write_all_at(&[0; 100], SEGMENT as u64 / 2)
        .unwrap();
    assert_eq!(home.json(&["repair", "b"])["repaired"], 1);

    let id = nodes[6]["id"].as_str().unwrap();
    home.ok(&["dev", "stop", "node-7"]);
    home.fails(&["verify", "b/key"], 1, "1 object short");
    home.fails(&["evict", &id[..4]], 2, "hex digits");
    home.fails(&["evict", "--owner-of", "b"], 1, "own owner");
    assert_eq!(home.json(&["evict", &id[..8]])["node"], id);
    until_verified(&home);
    assert_eq!(home.json(&["conflicts"]), serde_json::json!([]));
}

#[test]
fn deleting_a_tree_returns_the_disk_space_even_on_a_node_that_was_away() {
    let (home, _) = network("8", "erasure");
    fs::create_dir(home.path("tree")).unwrap();
    for (number, size) in [2 * SEGMENT, SEGMENT, 100_000].into_iter().chain([3000; 50]).enumerate()
    {
        fs::write(home.path(format!("tree/{number}")), noise(number, size)).unwrap();
    }
    let empty = disk_bytes(&home.path("home"));
    home.ok(&["put", "-r", "tree", "b"]);
    until_verified(&home);
    let taken = disk_bytes(&home.path("home")) - empty;

    home.ok(&["dev", "stop", "node-2"]);
    home.ok(&["rm", "-r", "b"]);
    home.ok(&["dev", "start", "node-2"]);
    eventually("95% was back", || {
        disk_bytes(&home.path("home")).saturating_sub(empty) * 20 < taken
    });
    assert!(home.keys("b").is_empty());
}

#[test]
fn a_home_with_no_server_returns_space_as_it_deletes() {
    let home = Home::new();
    home.put("b/small", b"small");
    let empty = disk_bytes(&home.path("home"));
    home.put("b/key", &noise(1, 3 * SEGMENT));
    home.put("b/key", &noise(2, 2 * SEGMENT));
    assert!(disk_bytes(&home.path("home")) - empty < 5 * SEGMENT as u64 / 2);
    home.ok(&["rm", "b/key"]);
    assert!(disk_bytes(&home.path("home")).saturating_sub(empty) < SEGMENT as u64 / 10);
    assert_eq!(home.get("b/small"), b"small");
}
