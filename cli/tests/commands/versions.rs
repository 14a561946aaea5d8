//! Versions, going back, locks and expiry, on a laptop.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Value, json};

use crate::home::{Home, eventually, noise, tree};

fn versions(home: &Home, place: &str) -> Vec<Value> {
    home.json(&["ls", place, "--versions"]).as_array().unwrap().clone()
}

/// When the latest version under `place` was written.
fn last_change(home: &Home, place: &str) -> String {
    versions(home, place).iter().map(|it| it["written"].as_str().unwrap().to_owned()).max().unwrap()
}

#[test]
fn versions_are_listed_fetched_counted_and_removed() {
    let home = Home::new();
    home.put("b/k", b"before");
    assert_eq!(home.json(&["bucket", "b", "--versioning", "on"])["versioning"], "on");
    home.put("b/k", &noise(1, 9000));
    assert!(home.ok(&["rm", "b/k"]).contains("its versions are kept"));
    home.fails(&["get", "b/k", "-"], 1, "it was deleted at");
    home.fails(&["rb", "b"], 1, "rm -r --versions b");

    let all = versions(&home, "b");
    let field = |name: &str| Value::from_iter(all.iter().map(|it| it[name].clone()));
    assert_eq!(
        (field("is_latest"), field("is_deletion")),
        (json!([true, false, false]), json!([true, false, false]))
    );
    assert_eq!(home.ok(&["get", "b/k", "-", "--version-id", "null"]), "before");
    let usage = home.json(&["du", "b"]);
    assert_eq!([&usage["objects"], &usage["old_versions"], &usage["old_size"]], [0, 2, 9006]);
    assert_eq!(home.json(&["verify"])["objects"], 2);
    home.ok(&["salvage", "home", "--out", "all"]);
    assert_eq!(fs::read(home.path("all/.versions/b/k/null")).unwrap(), b"before");
    home.fails(&["get", "b/k", "--version-id", "7"], 1, "16 lower-case hexadecimal digits");

    home.ok(&["rm", "b/k", "--version-id", all[0]["version"].as_str().unwrap()]);
    assert!(home.get("b/k") == noise(1, 9000));
    assert_eq!(home.json(&["rm", "-r", "--versions", "b"])["objects"], 2);
    home.ok(&["rb", "b"]);
    home.put("b/k", b"after");
    assert_eq!(home.json(&["bucket", "b"])["versioning"], "off");
}

#[test]
fn a_restore_brings_a_tree_back_and_can_be_repeated_and_undone() {
    let home = Home::new();
    home.ok(&["bucket", "b", "--versioning", "on"]);
    for (key, size) in [("t/kept", 10), ("t/changed", 9000), ("t/deleted", 10), ("t2/other", 10)] {
        home.put(&format!("b/{key}"), &noise(1, size));
    }
    let then = last_change(&home, "b");
    home.ok(&["get", "-r", "b/t", "before"]);
    ["t/changed", "t/new", "t2/other"]
        .iter()
        .for_each(|key| home.put(&format!("b/{key}"), b"spoilt"));
    home.ok(&["rm", "b/t/deleted"]);
    home.ok(&["get", "-r", "b/t", "spoilt"]);
    home.ok(&["get", "-r", "b/t", "then", "--at", &then]);
    assert!(tree(&home.path("then")) == tree(&home.path("before")));
    assert_eq!(home.json(&["ls", "b/t/", "--at", &then]).as_array().unwrap().len(), 3);

    let restore = ["restore", "b/t", "--at", &then];
    assert_eq!(
        home.json(&[&restore[..], &["--dry-run"]].concat())["changes"].as_array().unwrap().len(),
        3
    );
    let result = home.json(&restore);
    assert_eq!([&result["objects"], &result["deleted"], &result["unchanged"]], [2, 1, 1]);
    assert_eq!(home.json(&restore)["unchanged"], 4);
    home.ok(&["get", "-r", "b/t", "restored"]);
    assert!(
        tree(&home.path("restored")) == tree(&home.path("before"))
            && home.get("b/t2/other") == b"spoilt"
    );

    home.ok(&["restore", "b/t", "--at", result["undo_at"].as_str().unwrap()]);
    home.ok(&["get", "-r", "b/t", "restored", "--delete"]);
    assert!(tree(&home.path("restored")) == tree(&home.path("spoilt")));

    let salvaged = home.json(&["salvage", "home", "--out", "all"]);
    assert_eq!([&salvaged["objects"], &salvaged["versions"]], [4, 7]);
    assert_eq!(fs::read_dir(home.path("all/.versions/b/t/changed")).unwrap().count(), 3);
    home.ok(&["salvage", "home", "--out", "old", "--at", &then]);
    assert!(tree(&home.path("old/b/t")) == tree(&home.path("before")));

    home.fails(&["restore", "b", "--at", "2020-01-01"], 1, "no version from");
    home.fails(&["restore", "b", "--at", "2999-01-01"], 2, "in the future");
    home.fails(&["salvage", "home", "--out", "none", "--at", "2020-01-01"], 1, "from that time");
    home.ok(&["bucket", "b", "--versioning", "off"]);
    assert!(home.ok(&["rm", "b/t2/other"]).contains("versioning is suspended"));
    home.put("plain/k", b"");
    home.fails(&["restore", "plain", "--at", "1h ago"], 1, "does not keep versions");
    home.fails(&["restore", "b", "--at", "last week"], 2, "a time is like");
}

#[test]
fn a_lock_holds_until_its_date_and_says_what_could_still_break_it() {
    let home = Home::new();
    home.put("b/earlier", b"");
    let said =
        String::from_utf8(home.output(&["bucket", "b", "--lock", "1h"], b"").stderr).unwrap();
    assert!(said.contains("key export --admission"), "{said}");
    assert!(home.ok(&["doctor"]).contains("b has locks"));
    home.put("b/k", b"data");
    let id = home.json(&["stat", "b/k"])["version"].as_str().unwrap().to_owned();
    home.fails(&["rm", "b/k", "--version-id", &id, "--bypass-governance"], 1, "compliance until");
    home.fails(&["bucket", "b", "--versioning", "off"], 1, "versioning must stay on");
    home.ok(&["lock", "-r", "b", "--for", "1s"]);
    assert!(versions(&home, "b").iter().all(|it| it["lock"]["mode"] == "compliance"));

    sleep(Duration::from_secs(1));
    home.ok(&["lock", "b/earlier", "--hold", "on"]);
    home.fails(&["rm", "b/earlier", "--versions"], 1, "legal hold");
    home.ok(&["lock", "b/earlier", "--hold", "off"]);
    home.fails(&["rm", "-r", "--versions", "b"], 1, "is locked");
    assert_eq!(home.keys("b"), ["k"]);

    home.ok(&["rm", "b/k"]);
    home.fails(&["rm", "-r", "--versions", "b", "--dry-run"], 1, "is locked");
    home.fails(&["rm", "-r", "--versions", "b"], 1, "1 version could not be deleted");
    assert!(home.keys("b").is_empty(), "its delete marker stays");
}

#[test]
fn what_is_due_expires_at_the_next_command_on_a_laptop() {
    let home = Home::new();
    home.put("b/k", &noise(1, 9000));
    home.ok(&["bucket", "b", "--expire", "1s", "--keep-versions", "1s"]);
    eventually("all had expired", || versions(&home, "b").is_empty());
    assert_eq!(home.json(&["bucket", "b", "--expire", "off"])["lifecycle_rules"], 1);
}
