//! A network whose two halves each take a write. They run in turn, which neither can tell from a partition.

use std::process::Stdio;

use serde_json::{Value, json};

use crate::home::{Home, Server, eventually};

/// Not by `dev start`, which waits for a place in the era that `home` knows.
fn start(home: &Home, names: &[String]) -> Vec<Server> {
    let serve = |node: &Value| {
        let mut command = home.command(&["serve", "--home", node["dir"].as_str().unwrap()]);
        Server(command.stderr(Stdio::null()).spawn().unwrap())
    };
    let is_named = |node: &&Value| names.iter().any(|name| node["name"] == *name);
    home.dev_nodes().iter().filter(is_named).map(serve).collect()
}

fn conflicts(home: &Home) -> Vec<Value> {
    serde_json::from_slice(&home.run(&["conflicts", "--json"], b"").stdout).unwrap_or_default()
}

#[test]
fn the_write_that_loses_a_merge_is_listed_fetched_and_deleted() {
    let (home, other) = (Home::new(), Home::new());
    home.ok(&["dev", "up", "--nodes", "8", "--membership-timeout", "5s"]);
    home.put("b/key", b"before");
    other.output(&["key", "import"], home.ok(&["key", "export"]).as_bytes());

    let seats = home.json(&["status"])["clusters"][0]["core"].as_array().unwrap().clone();
    let core = home.kill(|node| seats.contains(&node["id"]));
    eventually("the spares had taken over", || {
        home.run(&["put", "-", "b/probe"], b"probe").status.success()
    });
    home.put("b/key", b"to the spares");

    let spares = home.kill(|node| !seats.contains(&node["id"]));
    let _core = start(&home, &core);
    eventually("the core was back", || other.run(&["get", "b/key", "-"], b"").status.success());
    assert_eq!(other.get("b/key"), b"before", "the core knew of the other side");
    other.put("b/key", b"to the core");

    let _spares = start(&home, &spares);
    eventually("the sides had merged", || !conflicts(&home).is_empty());
    eventually("everything was verified", || home.run(&["verify"], b"").status.success());
    let [lost] = &conflicts(&home)[..] else { panic!("there is not just one conflict") };
    let version = lost["version"].as_str().unwrap();
    let current = home.ok(&["get", "b/key", "-"]);
    let mut both = [current.clone(), home.ok(&["get", "b/key", "-", "--conflict", version])];
    both.sort();
    assert_eq!(both, ["to the core", "to the spares"]);

    home.ok(&["rm", "b/key", "--conflict", version]);
    assert_eq!(home.json(&["conflicts"]), json!([]));
    home.fails(&["rm", "b/key", "--conflict", version], 1, "no conflict of that version");
    assert_eq!(other.ok(&["get", "b/key", "-"]), current);
}
