//! Running a network: names, settings, usage, declaring nodes dead, and moving them all at once.

use std::fs;
use std::net::UdpSocket;

use serde_json::{Value, json};

use crate::home::{Home, eventually, get, noise};

fn nodes(home: &Home, field: &str) -> Vec<Value> {
    let status = home.json(&["status"]);
    let mut values =
        Vec::from_iter(status["nodes"].as_array().unwrap().iter().map(|node| node[field].clone()));
    values.sort_by_key(Value::to_string);
    values
}

#[test]
fn two_voters_of_seven_nodes_are_destroyed_and_declared_dead() {
    let home = Home::new();
    home.ok(&["dev", "up", "--nodes", "7"]);
    let objects = [100, 5000, 5 << 20].map(|size| (format!("b/{size}"), noise(size, size)));
    objects.iter().for_each(|(name, bytes)| home.put(name, bytes));
    home.fails(&["evict", "--dead", "node-1"], 1, "node node-1 is answering");

    for name in home.kill(|node| node["name"] == "node-1" || node["name"] == "node-2") {
        fs::remove_dir_all(home.path("home/dev").join(name)).unwrap();
    }
    assert!(home.ok(&["status"]).contains("`datacube evict --dead node-"));
    assert_eq!(
        home.json(&["evict", "--dead", "node-1", "node-2"])["nodes"].as_array().unwrap().len(),
        2
    );
    home.put("b/after", &noise(1, 5000));
    objects.iter().for_each(|(name, bytes)| assert!(home.get(name) == *bytes));
    assert_eq!(nodes(&home, "name"), ["node-3", "node-4", "node-5", "node-6", "node-7"]);
}

#[test]
fn names_and_settings_are_given_at_the_start_and_changed_by_the_admission_key_alone() {
    let (first, second) = (Home::new(), Home::new());
    first.fails(&["init", "--name", "<b>"], 2, "a node's name is");
    first.fails(&["init", "--default-class", "private"], 1, "cloud bucket");
    assert!(
        first.ok(&["init", "--name", "attic", "--default-class", "lean"]).contains("as node attic")
    );
    let _first = first.serve();
    first.fails(&["invite", "--name", "Attic"], 1, "already");
    assert!(
        second.ok(&["join", &first.ok(&["invite", "--name", "shed"])]).contains("as node shed")
    );
    let server = second.serve();
    eventually("both were in the core", || nodes(&first, "role") == ["core", "core"]);
    assert_eq!(nodes(&second, "name"), ["attic", "shed"]);
    assert_eq!(nodes(&second, "version"), [env!("CARGO_PKG_VERSION"); 2]);
    assert_eq!(first.json(&["upgrade"]), json!({ "protocol": 2, "changed": false }));

    second.put("old/k", &noise(1, 5000));
    for command in
        ["settings --default-class hybrid", "label shed --name barn", "owners", "upgrade"]
    {
        second.fails(&Vec::from_iter(command.split(' ')), 1, "admission.key");
    }
    first.ok(&["settings", "--default-class", "replicated", "--membership-timeout", "12h"]);
    second.put("new/k", &noise(2, 5000));
    assert_eq!(
        ["old", "new"].map(|it| second.json(&["bucket", it])["class"].clone()),
        ["lean", "replicated"]
    );
    assert_eq!(second.json(&["status"])["membership_timeout_seconds"], 12 * 3600);

    first.fails(&["label", "nowhere", "--name", "barn"], 2, "no such node");
    first.ok(&["label", "shed", "--name", "barn"]);
    assert!(second.ok(&["stat", "new/k"]).contains("barn"));
    assert!(get(&first.json(&["status"])["page"], "/").1.contains(">barn<"));
    drop(server);
    first.fails(&["put", "-", "b/k"], 1, "barn at 127.0.0.1");
}

#[test]
fn du_owners_and_rb_account_for_what_is_stored() {
    let (host, guest) = (Home::new(), Home::new());
    assert_eq!(host.json(&["du"])["objects"], 0);
    for (name, size) in
        [("a/x/1", 10), ("a/x/2", 5000), ("a/y", 7), ("a/y", 200), ("b/gone", 9), ("c/k", 1)]
    {
        host.put(name, &noise(size, size));
    }
    host.ok(&["rm", "b/gone"]);
    for (place, objects, size) in [
        (&["du"][..], 4, 5211),
        (&["du", "a"], 3, 5210),
        (&["du", "a/x"], 2, 5010),
        (&["du", "b"], 0, 0),
    ] {
        let usage = host.json(place);
        assert_eq!(
            (&usage["objects"], &usage["size"]),
            (&json!(objects), &json!(size)),
            "{place:?}"
        );
    }
    host.fails(&["rb", "a"], 1, "not empty");
    host.ok(&["rb", "b"]);
    for command in ["rb", "du"] {
        host.fails(&[command, "b"], 1, "no such bucket");
    }

    let _server = host.serve_with(&["--quota", "10MB"]);
    guest.ok(&["join", &host.ok(&["invite", "--client"])]);
    guest.put("guest/k", &noise(1, 3_000_000));
    guest.fails(&["du", "a"], 1, "another owner");
    let left = guest.json(&["du"])["quota"]["left_bytes"].as_u64().unwrap();
    assert!((6_900_000..7_000_000).contains(&left), "{left}");
    let owners = host.json(&["owners"]);
    assert_eq!(owners[0]["owner"], guest.json(&["status"])["owner"]);
    assert_eq!(
        (&owners[0]["size"], &owners[1]["buckets"]),
        (&json!(3_000_000), &json!(["a", "c"]))
    );
}

#[test]
fn nodes_that_have_all_moved_are_reunited_by_status_via_in_each_home() {
    let homes = [(); 3].map(|()| Home::new());
    homes[0].put("b/k", b"value");
    let mut servers = vec![homes[0].serve()];
    for home in &homes[1..] {
        home.ok(&["join", &homes[0].ok(&["invite"])]);
        servers.push(home.serve());
    }
    eventually("all were in the core", || nodes(&homes[0], "role") == ["core"; 3]);
    drop(servers);

    let free = [(); 3].map(|()| UdpSocket::bind("127.0.0.2:0").unwrap());
    let mut addresses = free.map(|socket| socket.local_addr().unwrap().to_string());
    let _servers = [0, 1, 2].map(|at| homes[at].serve_with(&["--listen", &addresses[at]]));
    for home in &homes {
        home.ok(&["status", "--via", &addresses[1]]);
    }
    addresses.sort();
    eventually("every home had the new addresses", || {
        homes.iter().all(|home| nodes(home, "address") == addresses)
    });
    homes[0].put("b/later", b"value");
    assert_eq!(homes[0].get("b/k"), b"value");
}
