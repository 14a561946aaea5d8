//! Eight node processes with `hybrid` data, killed and damaged.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde_json::Value;

use crate::home::{Home, SEGMENT, eventually, noise, tree};

fn eight_nodes() -> (Home, Vec<Value>) {
    let home = Home::new();
    let nodes = home.json(&["dev", "up", "--nodes", "8", "--default-class", "hybrid"]);
    let nodes = nodes.as_array().unwrap().clone();
    let cluster = &home.json(&["status"])["clusters"][0];
    assert_eq!(
        [&cluster["core"], &cluster["spares"]].map(|ids| ids.as_array().unwrap().len()),
        [4, 4]
    );
    (home, nodes)
}

/// Damages each whole segment in `store`, and returns how many there were. A node that was slow may have
/// been given its copy twice, and one that has compacted has small packs and retired ones too.
fn corrupt_copies(store: &Path) -> usize {
    let files = fs::read_dir(store).unwrap().map(|entry| entry.unwrap().path());
    let packs = files.filter(|path| path.extension().is_some_and(|it| it == "pack"));
    let damage = |pack: fs::File| {
        let copies = pack.metadata().unwrap().len() as usize / SEGMENT;
        for copy in 0..copies {
            pack.write_all_at(&[0; 100], (copy * SEGMENT + SEGMENT / 2) as u64).unwrap();
        }
        copies
    };
    packs.filter_map(|path| fs::File::options().write(true).open(path).ok()).map(damage).sum()
}

#[test]
fn work_goes_on_after_a_kill_and_survives_the_killing_of_all() {
    let (home, nodes) = eight_nodes();
    let proposer = home.json(&["status"])["clusters"][0]["proposer"].clone();
    for (round, victim) in [&proposer, &nodes[7]["id"]].into_iter().enumerate() {
        let killed = home.kill(|node| node["id"] == *victim);
        home.put(&format!("b/{round}"), &noise(round, SEGMENT + 1));
        assert!(home.get(&format!("b/{round}")) == noise(round, SEGMENT + 1));
        assert_eq!(home.json(&["stat", &format!("b/{round}")])["healthy"], false);
        home.ok(&["dev", "start", &killed[0]]);
    }
    home.put("b/last", b"acknowledged a moment before");
    assert_eq!(home.kill(|_| true).len(), 8);
    home.fails(&["ls"], 1, "unavailable");

    home.ok(&["dev", "up"]);
    assert_eq!(home.get("b/last"), b"acknowledged a moment before");
    for round in 0..2 {
        assert!(home.get(&format!("b/{round}")) == noise(round, SEGMENT + 1));
        eventually("it was healthy", || {
            home.json(&["stat", &format!("b/{round}")])["healthy"] == true
        });
    }
}

#[test]
fn with_every_copy_corrupted_on_disk_the_shards_serve_and_no_disk_has_plaintext() {
    let (home, nodes) = eight_nodes();
    let marker = b"a sentence that no node should ever see. ";
    let bytes = marker.repeat(SEGMENT / marker.len());
    home.put("b/large", &bytes);
    home.put("b/small", marker);
    eventually("it was healthy", || home.json(&["stat", "b/large"])["healthy"] == true);

    let directory = |node: &Value| Path::new(node["dir"].as_str().unwrap()).to_owned();
    let stat = home.json(&["stat", "b/large"]);
    let copies = stat["segments"][0]["copies"].as_array().unwrap();
    let holders = Vec::from_iter(nodes.iter().filter(|node| copies.contains(&node["id"])));
    assert_eq!(holders.len(), 4);
    for node in &holders {
        assert!(corrupt_copies(&directory(node).join("store")) > 0);
    }
    assert!(home.get("b/large") == bytes);
    // A reader passes over a node that is slow to answer, so this has each read its copy back.
    home.run(&["verify", "b/large"], b"");
    for node in &holders {
        let log = fs::read_to_string(directory(node).join("node.log")).unwrap();
        assert!(log.contains("damaged"), "{log}");
    }

    home.ok(&["dev", "down"]);
    for (path, contents) in tree(&home.path("home")) {
        assert!(
            !contents.unwrap_or_default().windows(16).any(|window| window == &marker[..16]),
            "{path:?}"
        );
    }
}

#[test]
fn nodes_are_added_stopped_and_spaced_evenly() {
    let home = Home::new();
    home.ok(&["dev", "up", "--nodes", "2"]);
    let nodes = home.json(&["dev", "add", "--nodes", "2"]);
    assert_eq!(
        [0, 1, 2, 3].map(|at| &nodes[at]["id"].as_str().unwrap()[..4]),
        ["0000", "8000", "4000", "c000"]
    );
    let nodes = home.json(&["dev", "stop", "node-1"]);
    assert!(nodes[0]["pid"].is_null() && nodes[1]["pid"].is_u64());
    home.fails(&["dev", "start", "node-9"], 1, "no dev node called node-9");
}

#[test]
fn the_demo_runs_and_leaves_nothing_behind() {
    let home = Home::new();
    fs::write(home.path("file"), noise(1, SEGMENT + 1)).unwrap();
    fs::create_dir(home.path("tmp")).unwrap();
    let output = home.command(&["demo", "file"]).env("TMPDIR", home.path("tmp")).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{said}{}", String::from_utf8_lossy(&output.stderr));
    assert!(
        said.contains("Destroyed cluster")
            && said.contains("It is healthy")
            && said.contains(&blake3::hash(&noise(1, SEGMENT + 1)).to_hex()[..16])
    );
    assert!(tree(&home.path("tmp")).len() == 1 && !home.path("home").exists());
}
