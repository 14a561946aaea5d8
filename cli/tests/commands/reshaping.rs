//! Node processes that grow into four clusters, and leave again.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::Value;

use crate::home::{Home, eventually, noise};

const OBJECTS: usize = 6;

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn contents(number: usize) -> Vec<u8> {
    noise(number, [100, 70_000][number % 2])
}

/// The label of each node's cluster, by id.
fn labels(home: &Home) -> BTreeMap<String, Value> {
    let status = home.json(&["status"]);
    list(&status["nodes"])
        .iter()
        .map(|node| (node["id"].as_str().unwrap().into(), node["cluster"].clone()))
        .collect()
}

/// `stat` asks every member of the clusters concerned, so it also shows what old holders still have.
fn until_in_place(home: &Home, clusters: usize) {
    let labels = labels(home);
    assert_eq!(list(&home.json(&["status"])["clusters"]).len(), clusters);
    for number in 0..OBJECTS {
        let name = format!("bucket-{number}/key");
        assert!(home.get(&name) == contents(number));
        eventually(&format!("{name} was in its place"), || {
            let stat = home.json(&["stat", &name]);
            let is_exact = |segment: &Value| {
                let is_outside =
                    |id: &Value| clusters == 1 || labels[id.as_str().unwrap()] != segment["home"];
                let has_two = |shard: &Value| {
                    list(&shard["holders"]).len() == 2
                        && list(&shard["holders"]).iter().all(is_outside)
                };
                list(&segment["copies"]).len() == 4 && list(&segment["shards"]).iter().all(has_two)
            };
            stat["healthy"] == true
                && list(&stat["segments"]).iter().all(is_exact)
                && list(&stat["inline_copies"]).len() <= 8
        });
    }
}

#[test]
fn a_writer_sees_no_failure_while_the_network_grows_to_four_clusters_and_shrinks_to_one() {
    let (home, is_over) = (Home::new(), AtomicBool::new(false));
    home.ok(&["dev", "up", "--nodes", "8", "--default-class", "hybrid"]);
    (0..OBJECTS).for_each(|number| home.put(&format!("bucket-{number}/key"), &contents(number)));
    let name = |number: usize| format!("busy-{}/{number}", number % 4);
    let written = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let write = |number| {
                home.put(&name(number), &contents(number));
                std::thread::sleep(std::time::Duration::from_millis(300));
            };
            (0..).take_while(|_| !is_over.load(SeqCst)).map(write).count()
        });
        let reshaper = scope.spawn(|| {
            home.ok(&["dev", "add", "--nodes", "16"]);
            until_in_place(&home, 4);
            // The first to go are the founder and its core.
            for node in 1..=16 {
                let directory = home.path(format!("home/dev/node-{node}"));
                assert!(
                    home.ok(&["leave", "--home", directory.to_str().unwrap()]).contains("has left")
                );
            }
            eventually("they had merged", || list(&home.json(&["status"])["clusters"]).len() == 1);
            until_in_place(&home, 1);
        });
        let reshaped = reshaper.join();
        is_over.store(true, SeqCst);
        reshaped.and(writer.join()).unwrap()
    });
    assert!(written > 10 && labels(&home).len() == 8);
    (0..written).for_each(|number| assert!(home.get(&name(number)) == contents(number)));
    home.fails(&["dev", "start", "node-1"], 1, "has left");
}

#[test]
fn a_stopped_node_is_run_for_as_long_as_it_takes_to_leave_and_the_last_may_not() {
    let home = Home::new();
    home.ok(&["dev", "up", "--nodes", "2"]);
    home.put("b/k", &contents(1));
    home.ok(&["dev", "stop", "node-1"]);
    let first = home.path("home/dev/node-1");
    home.ok(&["leave", "--home", first.to_str().unwrap()]);
    assert!(home.get("b/k") == contents(1));
    home.fails(&["serve", "--home", first.to_str().unwrap()], 1, "has left");
    assert!(home.ok(&["leave", "--home", first.to_str().unwrap()]).contains("has left"));
    home.fails(&["dev", "leave", "node-2"], 1, "last node");
    home.fails(&["leave"], 1, "has no node");
    home.fails(&["init", "--core-size", "5"], 2, "4, 7 or 10");
}

#[test]
fn a_token_whose_nodes_have_all_left_works_through_another() {
    let (home, guest) = (Home::new(), Home::new());
    home.ok(&["dev", "up", "--nodes", "1"]);
    let token = home.ok(&["invite", "--client"]);
    home.ok(&["dev", "add"]);
    home.ok(&["dev", "leave", "node-1"]);
    guest.fails(&["join", &token], 1, "--via");
    guest.ok(&[
        "join",
        &token,
        "--via",
        home.json(&["status"])["nodes"][0]["address"].as_str().unwrap(),
    ]);
    guest.put("theirs/key", b"value");
}
