//! Homes that serve, invite and join.

use std::fs;

use crate::home::{Home, SEGMENT, eventually, noise};

#[test]
fn an_embedded_home_grows_into_a_network_that_outlives_it() {
    let (first, bytes) = (Home::new(), noise(1, SEGMENT + 9));
    first.put("b/large", &bytes);
    first.put("b/small", b"small");
    let founder = first.serve();
    first.fails(&["serve"], 1, "already running");

    let others = [(); 3].map(|()| Home::new());
    let _servers = others.each_ref().map(|home| {
        home.ok(&["join", &first.ok(&["invite"])]);
        home.serve()
    });
    eventually("the core was full", || {
        first.json(&["status"])["clusters"][0]["core"].as_array().unwrap().len() == 4
    });
    drop(founder);

    assert!(first.get("b/large") == bytes);
    assert_eq!(first.get("b/small"), b"small");
    first.put("b/later", b"later");
    assert!(others[0].get(&first.ok(&["share", "b/large"])) == bytes);

    let laptop = Home::new();
    laptop.output(&["key", "import"], first.ok(&["key", "export"]).as_bytes());
    assert_eq!(laptop.keys("b"), ["large", "later", "small"]);
}

#[test]
fn those_who_should_be_refused_are_told_why() {
    let (host, guest, other) = (Home::new(), Home::new(), Home::new());
    host.ok(&["init"]);
    let _server = host.serve();
    host.put("b/k", b"value");
    let (used, brief) = (host.ok(&["invite", "--client"]), host.ok(&["invite", "--expires", "1s"]));
    guest.ok(&["join", &used]);

    other.fails(&["join", &used], 1, "already been used");
    other.fails(&["join", &used[..used.len() - 3]], 1, "incomplete or mistyped");
    other.fails(&["join", "hello"], 1, "not an invitation");
    // What is waited for here is the clock itself.
    std::thread::sleep(std::time::Duration::from_secs(2));
    other.fails(&["join", &brief], 1, "expired");

    guest.fails(&["put", "-", "b/k"], 1, "belongs to another owner");
    guest.fails(&["rm", "b/k"], 1, "belongs to another owner");
    guest.fails(&["invite"], 1, "admission.key");
    guest.fails(&["serve"], 1, "has no node");

    other.put("b/k", b"in a network of its own");
    other.fails(&["join", &host.ok(&["invite"])], 1, "already part of network");
    other.fails(&["get", &host.ok(&["share", "b/k"]), "-"], 1, "another network");
    host.ok(&["key", "export", "host.key"]);
    other.fails(&["key", "import", host.path("host.key").to_str().unwrap()], 1, "another network");

    fs::copy(host.path("home/network"), other.path("home/network")).unwrap();
    other.fails(&["ls"], 1, "not a member of the network");
    assert_eq!(host.get("b/k"), b"value");
}

#[test]
fn importing_a_key_keeps_the_one_that_it_replaces() {
    let (host, guest) = (Home::new(), Home::new());
    host.put("hosts/k", b"host's");
    let _server = host.serve();
    guest.ok(&["join", &host.ok(&["invite", "--client"])]);
    guest.put("guests/k", b"guest's");

    fs::write(guest.path("key"), format!("\u{feff}{}\r\n", host.ok(&["key", "export"]))).unwrap();
    let previous = guest.json(&["key", "import", "key"])["previous"].as_str().unwrap().to_owned();
    assert_eq!(guest.get("hosts/k"), b"host's");
    guest.ok(&["key", "import", &previous]);
    assert_eq!(guest.get("guests/k"), b"guest's");
}

#[test]
fn flags_override_the_environment_which_overrides_the_file() {
    let capacity = |flag: &[&str], variable: Option<&str>| {
        let home = Home::new();
        fs::create_dir(home.path("home")).unwrap();
        fs::write(home.path("home/datacube.toml"), "capacity = '1GB'").unwrap();
        let mut init = home.command(&[&["init"], flag].concat());
        assert!(
            init.envs(variable.map(|value| ("DATACUBE_CAPACITY", value)))
                .output()
                .unwrap()
                .status
                .success()
        );
        home.json(&["status"])["nodes"][0]["capacity_bytes"].as_u64().unwrap() / 1_000_000_000
    };
    assert_eq!(
        [
            capacity(&[], None),
            capacity(&[], Some("2GB")),
            capacity(&["--capacity", "3GB"], Some("2GB"))
        ],
        [1, 2, 3]
    );
}

#[test]
fn a_node_stays_where_it_was_moved_to_and_an_old_key_can_follow() {
    let (host, laptop) = (Home::new(), Home::new());
    host.put("b/k", b"value");
    let key = format!("# kept in a safe\n{}", host.ok(&["key", "export", "--json"]));
    let address = || host.json(&["status"])["nodes"][0]["address"].as_str().unwrap().to_owned();

    let server = host.serve_with(&["--listen", "127.0.0.2:0"]);
    eventually("it had moved", || address().starts_with("127.0.0.2:"));
    let moved = address();
    drop(server);
    let _server = host.serve();
    laptop.output(&["key", "import", "--via", &moved], key.as_bytes());
    assert_eq!((laptop.get("b/k"), address()), (b"value".into(), moved));
}

#[test]
fn an_invitation_made_as_the_node_moves_names_where_it_has_gone() {
    let (host, guest) = (Home::new(), Home::new());
    host.put("b/k", b"value");
    let _server = host.serve_with(&["--listen", "127.0.0.2:0"]);
    guest.ok(&["join", &host.ok(&["invite", "--client"])]);
}

#[test]
fn an_empty_home_has_no_key_to_export_and_no_dev_network_to_stop() {
    let home = Home::new();
    home.fails(&["key", "export"], 1, "is not part of a network");
    assert!(!home.path("home/owner.key").exists());
    home.fails(&["dev", "down"], 0, "has no dev network");
}

#[test]
fn the_only_node_warns_that_its_store_has_gone() {
    let home = Home::new();
    let said = home.output(&["put", "-", "b/k"], b"value").stderr;
    assert!(!String::from_utf8_lossy(&said).contains("has gone"));
    fs::remove_dir_all(home.path("home/store")).unwrap();
    home.fails(&["ls"], 0, "has gone, and this is the only node");
}
