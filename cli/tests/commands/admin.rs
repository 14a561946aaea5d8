//! What an operator sees of running nodes: the admin port, `status` and the log.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use crate::home::{Home, Server, ask, eventually, get, noise, signal};

#[test]
fn the_port_and_the_terminal_tell_of_data_at_risk_and_of_a_lost_quorum() {
    let home = Home::new();
    let nodes = home.json(&["dev", "up", "--nodes", "3"]);
    home.put("b/large", &noise(0, 100_000));
    home.put("b/small", b"small");
    let first = nodes[0]["dir"].as_str().unwrap();
    let page = &home.json(&["status", "--home", first])["page"];
    assert_eq!(
        [get(page, "/health").0, get(page, "/ready").0, get(page, "/other").0],
        [200, 200, 404]
    );
    assert_eq!(ask(page, "POST /", "localhost").0, 405);
    assert_eq!(ask(page, "GET /status", "rebound.example").0, 403);
    eventually("nothing was at risk", || {
        home.ok(&["status"]).contains("at risk:  none of 2 segments")
    });

    home.kill(|node| node["id"] != nodes[0]["id"]);
    eventually("it was not ready", || get(page, "/ready").0 == 503);
    assert_eq!(get(page, "/ready").1, "not ready: too few of its cluster's voters answer\n");
    assert_eq!(get(page, "/health").0, 200);
    let told = "2 of 2 segments and small objects lack a copy or a shard; 2 would not outlive one more node";
    assert!(home.ok(&["status"]).contains(told));
    let (status, html): (Value, _) =
        (serde_json::from_str(&get(page, "/status").1).unwrap(), get(page, "/").1);
    assert!(
        status["risk"]["critical"] == 2 && status["clusters"][0]["state"] == "stalled",
        "{status}"
    );
    assert!(html.contains(told) && !html.contains("<script") && !html.contains("://"), "{html}");
    let metrics = get(page, "/metrics").1;
    for line in [
        "datacube_ready 0",
        "datacube_items_critical 2",
        "datacube_cluster_voters_up 1",
        "datacube_scrubs_total",
    ] {
        assert!(metrics.lines().any(|it| it.starts_with(line)), "{metrics}");
    }
}

#[test]
fn the_admin_port_can_be_chosen_or_turned_off_and_stays_on_loopback() {
    let home = Home::new();
    home.ok(&["init"]);
    home.fails(&["serve", "--admin", "0.0.0.0:7441"], 2, "on loopback");
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    home.fails(&["serve", "--admin", &address], 1, "cannot listen on TCP");
    let _server = home.serve_with(&["--admin", "off"]);
    assert!(home.json(&["status"])["page"].is_null());
}

#[test]
fn a_node_logs_json_with_no_secret_in_it_and_stops_cleanly_on_sigterm() {
    let (home, guest) = (Home::new(), Home::new());
    home.ok(&["init"]);
    let mut command = home.command(&["serve", "--log-format", "json"]);
    command
        .env("DATACUBE_LOG", "datacube=trace")
        .stderr(fs::File::create(home.path("log")).unwrap());
    let (mut server, log) =
        (Server(command.spawn().unwrap()), || fs::read_to_string(home.path("log")).unwrap());
    eventually("it served", || log().contains("is serving"));
    let invitation = home.ok(&["invite", "--client"]);
    guest.ok(&["join", &invitation]);
    home.put("b/k", b"confidential");
    assert_eq!(guest.get(&home.ok(&["share", "b/k"])), b"confidential");

    signal(server.0.id(), Signal::TERM);
    assert!(server.0.wait().unwrap().success());
    let lines =
        Vec::from_iter(log().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["level"].is_string()));
    assert_eq!(lines.last().unwrap()["message"], "the node has stopped");
    let keys = ["owner.key", "node.key", "admission.key"].map(|file| {
        let key = datacube_node::HomeDir::exported_owner(
            fs::File::open(home.path("home").join(file)).unwrap(),
        );
        let secret = *key.unwrap().secret();
        [secret.map(|byte| format!("{byte:02x}")).concat(), format!("{secret:?}")]
    });
    let tokens = ["dcsecret", "dcinvite", "dcshare", "confidential"].map(String::from);
    assert!(!keys.as_flattened().iter().chain(&tokens).any(|secret| log().contains(secret)));
    assert_eq!(home.get("b/k"), b"confidential");
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(Home::new().ok(&["completions", shell]).contains("salvage"));
    }
}
