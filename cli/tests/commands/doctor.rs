//! `doctor`, on homes with something wrong. `tests/machines.sh` has the faults that take a firewall.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use crate::home::{Home, eventually, noise};

/// Each as `check: message`.
fn problems(home: &Home) -> Vec<String> {
    let output = home.run(&["doctor", "--json"], b"");
    let document: Value = serde_json::from_slice(&output.stdout).unwrap();
    let found =
        document["checks"].as_array().unwrap().iter().filter(|it| it["verdict"] == "problem");
    let found = Vec::from_iter(
        found.map(|it| format!("{}: {}", it["check"], it["message"]).replace('"', "")),
    );
    assert_eq!(output.status.success(), found.is_empty());
    found
}

#[track_caller]
fn has_only(home: &Home, start: &str) {
    assert!(
        matches!(&problems(home)[..], [only] if only.starts_with(start)),
        "{:?}",
        problems(home)
    );
}

#[test]
fn it_finds_exposed_keys_a_nearly_full_node_and_a_misspelt_setting() {
    let home = Home::new();
    has_only(&home, "home: ");
    home.put("b/k", &noise(0, 6_000_000));
    assert!(problems(&home).is_empty());

    let key = home.path("home/owner.key");
    assert_eq!(fs::metadata(&key).unwrap().permissions().mode() & 0o777, 0o600);
    fs::set_permissions(&key, Permissions::from_mode(0o644)).unwrap();
    has_only(&home, "keys: other users can read them");
    home.ok(&["ls"]);
    assert!(problems(&home).is_empty());

    fs::write(home.path("home/datacube.toml"), "capacity = '8MB'").unwrap();
    has_only(&home, "disk: the node's capacity is nearly full");
    fs::write(home.path("home/datacube.toml"), "\ncapasity = '8MB'").unwrap();
    assert!(problems(&home)[0].contains("line 2: unknown field `capasity`"));
}

#[test]
fn it_passes_nodes_at_a_host_name_and_on_ipv6_and_finds_an_address_that_leads_nowhere() {
    let (first, second) = (Home::new(), Home::new());
    let address = first.json(&["init", "--listen", "127.0.0.1:0"])["address"].clone();
    let named = address.as_str().unwrap().replace("127.0.0.1", "localhost");
    let _first = first.serve_with(&["--advertise", &named]);
    eventually("it had its name", || first.json(&["status"])["nodes"][0]["address"] == named[..]);
    assert!(problems(&first).is_empty());

    // This socket is ours, and answers nothing.
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let nowhere = silent.local_addr().unwrap().to_string();
    let join = ["join", &first.ok(&["invite"]), "--listen", "127.0.0.1:0", "--advertise", &nowhere];
    let said = String::from_utf8(second.output(&join, b"").stderr).unwrap();
    assert!(said.contains(&format!("other nodes cannot reach this one at {nowhere}")), "{said}");
    has_only(&second, "node: it is not running");
    let _second = second.serve();
    has_only(&second, &format!("address: the node cannot be reached at {nowhere}"));
    first.put("b/k", b"the first node goes on alone");

    let (third, client) = (Home::new(), Home::new());
    third.ok(&["init", "--listen", "[::1]:0"]);
    let _third = third.serve();
    client.ok(&["join", &third.ok(&["invite", "--client"])]);
    client.put("b/k", b"over IPv6");
    assert!(problems(&third).is_empty() && problems(&client).is_empty());
}

#[test]
fn it_finds_a_cluster_with_no_quorum_and_status_says_what_to_do() {
    let home = Home::new();
    home.ok(&["dev", "up", "--nodes", "3"]);
    assert!(problems(&home).is_empty() && !home.ok(&["status"]).contains("to do:"));
    let first = home.dev_nodes()[0]["name"].clone();
    let killed = home.kill(|node| node["name"] != first);
    assert_eq!(killed.len(), 2);
    has_only(&home, "quorum: 1 cluster cannot take writes; start node-");
    let problem = problems(&home).concat();
    assert!(killed.iter().all(|name| problem.contains(&format!("{name} at 127.0.0.1:"))));
    let status = home.ok(&["status"]);
    assert!(status.contains("gone for good, `datacube evict --dead node-"), "{status}");
    assert!(status.contains("`datacube salvage` rebuilds your objects"), "{status}");
}

#[test]
fn a_fatal_error_is_a_log_line_when_logs_are_json() {
    let home = Home::new();
    let output = home
        .command(&["serve", "--log-format", "json"])
        .env("DATACUBE_LOG", "off")
        .output()
        .unwrap();
    let line: Value = serde_json::from_slice(&output.stderr).unwrap();
    assert!(!output.status.success() && line["level"] == "ERROR");
    assert!(line["message"].as_str().unwrap().contains("is not part of a network"));
}

#[test]
fn it_says_when_the_store_has_gone_and_which_options_it_cannot_check() {
    let home = Home::new();
    home.put("b/k", b"bytes");
    let said = |args: &[&str]| String::from_utf8(home.output(args, b"").stderr).unwrap();
    assert_eq!(said(&["doctor", "--capacity", "1TB"]), "");
    let server = home.serve();
    assert!(said(&["doctor", "--capacity", "1TB"]).contains("--capacity has no effect"));
    drop(server);

    fs::rename(home.path("home/store"), home.path("aside")).unwrap();
    assert!(matches!(&problems(&home)[..], [only] if only.contains("store has gone")));
}

#[test]
fn the_last_quorum_is_not_evicted_by_a_slip_and_the_node_that_is_left_says_that_writes_stop() {
    let home = Home::new();
    let nodes = home.json(&["dev", "up", "--nodes", "3"]);
    let [left, live, dead] = [0, 1, 2].map(|at| &nodes[at]);
    let text = |node: &Value, field: &str| node[field].as_str().unwrap().to_owned();
    home.kill(|node| node["id"] == dead["id"]);
    home.fails(&["evict", &text(live, "id")], 1, "without it too few");
    home.put("b/k", b"it still takes writes");

    home.ok(&["evict", &text(live, "id"), "--force"]);
    // An evicted voter gives up its vote in a later decision.
    eventually("it had stalled", || home.json(&["status"])["clusters"][0]["state"] == "stalled");
    let checks = |node: &Value| {
        String::from_utf8(home.run(&["doctor", "--home", &text(node, "dir")], b"").stdout).unwrap()
    };
    let found = checks(left);
    assert!(found.contains("PROBLEM  quorum") && found.contains(" buffers "), "{found}");

    home.ok(&["dev", "start", &text(dead, "name")]);
    eventually("it knew", || checks(live).contains("has left the network or was evicted"));
}
