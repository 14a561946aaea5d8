//! A store that is not where it should be. `tests/machines.sh` has the one that is read-only.

use std::fs;

use crate::home::{Home, eventually, get, noise};

#[test]
fn an_empty_store_or_a_dangling_link_is_refused_until_it_is_said_to_be_a_new_disk() {
    let home = Home::new();
    let (store, aside) = (home.path("home/store"), home.path("aside"));
    home.put("b/first", b"first");
    fs::rename(&store, &aside).unwrap();
    fs::create_dir_all(store.join("lost+found")).unwrap();
    for command in [&["put", "-", "b/second"][..], &["ls"], &["serve"]] {
        home.fails(command, 1, "is empty, though this node has had data");
    }
    assert!(String::from_utf8(home.run(&["doctor"], b"").stdout).unwrap().contains("--new-disk"));

    // A home from before `store.id` is known by its lock file.
    fs::remove_file(home.path("home/store.id")).unwrap();
    home.fails(&["ls"], 1, "serve --new-disk");

    fs::remove_dir_all(&store).unwrap();
    std::os::unix::fs::symlink("../disk/store", &store).unwrap();
    home.fails(&["ls"], 1, "is a link that leads nowhere");
    home.fails(&["serve", "--new-disk"], 1, "mount its disk first");
    fs::create_dir(home.path("disk")).unwrap();
    drop(home.serve_with(&["--new-disk"]));
    home.put("b/second", b"second");
    assert!(home.path("disk/store").is_dir() && home.keys("b") == ["second"]);

    fs::remove_file(&store).unwrap();
    fs::rename(&aside, &store).unwrap();
    let read = home.output(&["get", "b/first", "-"], b"");
    assert_eq!(read.stdout, b"first");
    assert!(
        String::from_utf8(read.stderr).unwrap().contains("is not the store that this node last")
    );
}

#[test]
fn a_first_store_may_be_an_empty_directory_and_a_node_stops_if_its_store_vanishes() {
    let home = Home::new();
    home.ok(&["init"]);
    fs::create_dir(home.path("home/store")).unwrap();
    let mut server = home.serve();
    fs::rename(home.path("home/store"), home.path("aside")).unwrap();
    eventually("it had stopped", || server.0.try_wait().unwrap().is_some());
    assert!(fs::read_to_string(home.path("serve.log")).unwrap().contains("has gone while"));
}

#[test]
fn nothing_says_that_all_is_well_until_a_new_disk_has_been_refilled() {
    let home = Home::new();
    let nodes = home.json(&["dev", "up", "--nodes", "6"]);
    fs::write(home.path("file"), noise(0, 5000)).unwrap();
    // With no more than one voter among them, the cluster keeps its quorum without both.
    let voters = home.json(&["status"])["clusters"][0]["voters"].clone();
    let holders = loop {
        home.ok(&["put", "file", "b/k", "--copies", "2"]);
        let copies = home.json(&["stat", "b/k"])["segments"][0]["copies"].clone();
        let copies = copies.as_array().unwrap().clone();
        if !copies.iter().all(|id| voters.as_array().unwrap().contains(id)) {
            break copies;
        }
    };
    let node =
        |at: usize| nodes.as_array().unwrap().iter().find(|it| it["id"] == holders[at]).unwrap();
    let [away, replaced] = [0, 1].map(|at| node(at)["name"].as_str().unwrap());
    let directory = node(1)["dir"].as_str().unwrap();
    home.kill(|it| holders.contains(&it["id"]));
    fs::remove_dir_all(format!("{directory}/store")).unwrap();
    home.ok(&["dev", "start", replaced]);

    let page = &home.json(&["status", "--home", directory])["page"];
    eventually("it knew what it lacked", || get(page, "/ready").1.contains("its share of 1 item"));
    assert_eq!(get(page, "/ready").0, 503);
    assert!(get(page, "/metrics").1.contains("\ndatacube_items_missing 1\n"));
    assert!(!home.ok(&["status"]).contains("idle"));
    let doctor = home.run(&["doctor"], b"");
    assert!(String::from_utf8(doctor.stdout).unwrap().contains("PROBLEM  data"));

    home.ok(&["dev", "start", away]);
    eventually("it was ready", || get(page, "/ready").0 == 200);
    home.ok(&["verify"]);
}

#[test]
fn a_node_that_has_lost_an_old_pack_is_ready_only_when_it_has_that_data_again() {
    let home = Home::new();
    let nodes = home.json(&["dev", "up", "--nodes", "4"]);
    // A pack takes 64 MiB, so the first is full and is not looked at when the node starts.
    fs::write(home.path("file"), noise(0, 80 << 20)).unwrap();
    home.ok(&["put", "file", "b/k", "--class", "hybrid"]);
    home.ok(&["repair"]);
    let [name, directory] = ["name", "dir"].map(|field| nodes[0][field].as_str().unwrap());
    home.ok(&["dev", "stop", name]);
    let files = fs::read_dir(format!("{directory}/store")).unwrap().map(|it| it.unwrap().path());
    let packs = files.filter(|path| path.extension().is_some_and(|it| it == "pack"));
    fs::remove_file(packs.min().unwrap()).unwrap();

    home.ok(&["dev", "start", name]);
    let page = &home.json(&["status", "--home", directory])["page"];
    eventually("it was ready", || get(page, "/ready").0 == 200);
    home.ok(&["verify"]);
    assert!(fs::read_to_string(format!("{directory}/node.log")).unwrap().contains("are gone"));
}
