//! The default class, on real processes at the default timeout.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::Signal;
use serde_json::Value;

use crate::home::{Home, SEGMENT, eventually, noise, signal, tree};

const SIZES: [usize; 3] = [100, 9000, SEGMENT + 9000];

fn store(home: &Home) {
    SIZES.into_iter().for_each(|size| home.put(&format!("b/{size}"), &noise(size, size)));
}

/// Leaves `node` running, with noise in place of all that it has stored.
fn scribble(node: &Value) {
    let directory = Path::new(node["dir"].as_str().unwrap());
    let mut packs = tree(directory);
    packs.retain(|(path, _)| path.extension().is_some_and(|it| it == "pack"));
    assert!(!packs.is_empty());
    for (path, bytes) in packs {
        let pack = fs::File::options().write(true).open(directory.join(path)).unwrap();
        pack.write_all_at(&noise(0, bytes.unwrap().len()), 0).unwrap();
    }
}

/// The nodes with these `ids` first hang or spoil their data, and are then destroyed. Everything is read at
/// each stage. Then they are declared dead, and writes resume.
fn destroy(home: &Home, ids: &[&Value]) {
    let is_chosen = |node: &Value| ids.contains(&&node["id"]);
    let check = || SIZES.iter().all(|size| home.get(&format!("b/{size}")) == noise(*size, *size));
    for (number, node) in home.dev_nodes().into_iter().filter(is_chosen).enumerate() {
        match number % 2 {
            0 => scribble(&node),
            _ => signal(node["pid"].as_u64().unwrap() as u32, Signal::STOP),
        }
    }
    assert!(check());
    assert_eq!(home.kill(is_chosen).len(), ids.len());
    for node in home.dev_nodes().into_iter().filter(is_chosen) {
        fs::remove_dir_all(node["dir"].as_str().unwrap()).unwrap();
    }
    assert!(check());
    let ids = ids.iter().map(|id| id.as_str().unwrap());
    home.ok(&Vec::from_iter(["evict", "--dead", "--force"].into_iter().chain(ids)));
    home.put("b/after", &noise(0, 9000));
    eventually("all had healed", || home.run(&["verify"], b"").status.success());
    assert!(check());
}

fn home_cluster(home: &Home) -> Value {
    let label = &home.json(&["stat", "b/9000"])["home"];
    let status = home.json(&["status"]);
    status["clusters"].as_array().unwrap().iter().find(|it| it["label"] == *label).unwrap().clone()
}

#[test]
fn twelve_nodes_store_one_and_a_half_times_the_data_and_can_lose_three_voters_of_its_home() {
    let home = Home::new();
    home.ok(&["dev", "up", "--nodes", "12"]);
    store(&home);
    let stat = home.json(&["stat", &format!("b/{}", SIZES[2])]);
    let cost = stat["stored_bytes"].as_f64().unwrap() / SIZES[2] as f64;
    assert!(stat["class"] == "erasure" && (1.5..1.51).contains(&cost), "{stat}");
    assert_eq!(stat["segments"][0]["shards"].as_array().unwrap().len(), 36);
    assert!(stat["survives"]["nodes"].as_u64() >= Some(3));
    let cluster = home_cluster(&home);
    destroy(&home, &Vec::from_iter(&cluster["core"].as_array().unwrap()[..3]));
}

#[test]
fn four_clusters_can_lose_the_whole_home_cluster() {
    let home = Home::new();
    home.ok(&["dev", "up", "--nodes", "24"]);
    store(&home);
    assert_eq!(home.json(&["stat", "b/9000"])["survives"]["cluster"], true);
    let cluster = home_cluster(&home);
    let members = ["core", "spares"].map(|role| cluster[role].as_array().unwrap());
    destroy(&home, &Vec::from_iter(members.into_iter().flatten()));
}

#[test]
fn four_sites_can_lose_one() {
    let home = Home::new();
    home.ok(&["dev", "up", "--nodes", "12", "--sites", "4"]);
    store(&home);
    let nodes = home.dev_nodes();
    let site = nodes.iter().filter(|node| node["site"] == "site-2");
    destroy(&home, &Vec::from_iter(site.map(|node| &node["id"])));
}
