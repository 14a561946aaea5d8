//! `salvage`, on the homes of a network that has stopped for good.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::home::{Home, eventually, noise, tree};

type Files = BTreeMap<String, Vec<u8>>;

fn files(root: &Path) -> Files {
    let files = tree(root).into_iter();
    files.filter_map(|(path, bytes)| Some((path.to_str().unwrap().into(), bytes?))).collect()
}

/// Its result, and what it has written.
fn salvage(home: &Home, nodes: &[&Value]) -> (Value, Files) {
    let out = tempfile::tempdir().unwrap();
    let mut args = vec!["salvage", "--json", "--out", out.path().to_str().unwrap()];
    args.extend(nodes.iter().map(|node| node["dir"].as_str().unwrap()));
    let output = home.run(&args, b"");
    let result: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(result["complete"], output.status.success(), "{result}");
    (result, files(out.path()))
}

#[test]
fn either_cluster_of_two_gives_everything_and_one_node_gives_a_list_of_the_rest() {
    let (home, mut expected) = (Home::new(), Files::new());
    home.ok(&["dev", "up", "--nodes", "12", "--default-class", "hybrid"]);
    for number in 0..12 {
        let class = ["hybrid", "hybrid", "replicated"][number % 3];
        let (name, bytes) =
            (format!("b{}/d/{number}", number % 4), noise(number, [10, 50_000][number % 2]));
        home.output(&["put", "-", &name, "--class", class], &bytes);
        expected.insert(name, bytes);
    }
    expected.insert("b0/d/0".into(), noise(99, 4_500_000));
    home.put("b0/d/0", &expected["b0/d/0"]);
    eventually("all was in place", || home.run(&["verify"], b"").status.success());
    let status = home.json(&["status"]);
    // This one misses the deletion, and must not bring the object back.
    home.ok(&["dev", "stop", "node-1"]);
    home.ok(&["rm", "b1/d/1"]);
    expected.remove("b1/d/1");
    home.ok(&["dev", "down"]);
    let nodes = home.dev_nodes();
    let store = |node: &Value| Path::new(node["dir"].as_str().unwrap()).join("store");
    nodes.iter().for_each(|node| fs::write(store(node).join("index.redb"), "rot").unwrap());
    let before = tree(&home.path("home"));

    for cluster in status["clusters"].as_array().unwrap() {
        let members = [&cluster["core"], &cluster["spares"]].map(|ids| ids.as_array().unwrap());
        let left = nodes.iter().filter(|node| members.iter().any(|ids| ids.contains(&node["id"])));
        let (result, found) = salvage(&home, &Vec::from_iter(left));
        assert!(result["complete"] == true && found == expected, "{result}");
    }

    let spare = nodes.iter().find(|node| node["id"] == status["clusters"][1]["spares"][0]).unwrap();
    let (result, found) = salvage(&home, &[spare]);
    assert!(
        result["complete"] == false && found.iter().all(|(name, bytes)| expected[name] == *bytes)
    );
    let lost = result["lost"].as_array().unwrap();
    let is_listed = |name: &String| {
        let (bucket, key) = name.split_once('/').unwrap();
        lost.iter().any(|it| it["bucket"] == bucket && (it["key"] == key || it["key"].is_null()))
    };
    // Whether this node has the owner's list of buckets is up to the owner's key.
    let knows_buckets = status["owner"].as_str().unwrap() >= "8";
    let missing = Vec::from_iter(expected.keys().filter(|name| !found.contains_key(*name)));
    assert!(!lost.is_empty() && (!knows_buckets || missing.into_iter().all(is_listed)), "{result}");
    assert!(tree(&home.path("home")) == before);
}

#[test]
fn a_home_that_missed_a_bucket_does_not_pass_it_off_as_empty() {
    let home = Home::new();
    home.ok(&["dev", "up", "--nodes", "12"]);
    let status = home.json(&["status"]);
    let spare = |cluster: usize| {
        let id = &status["clusters"][cluster]["spares"][0];
        home.dev_nodes().into_iter().find(|node| node["id"] == *id).unwrap()
    };
    // The owner's list of buckets is in one cluster, and the bucket is in the other.
    let listing = usize::from(status["owner"].as_str().unwrap() >= "8");
    let (current, stale, bucket) = (spare(listing), spare(1 - listing), ["b0", "b1"][listing]);
    home.ok(&["dev", "stop", stale["name"].as_str().unwrap()]);
    home.put(&format!("{bucket}/k"), b"data");
    home.ok(&["dev", "down"]);

    let (result, found) = salvage(&home, &[&current, &stale]);
    assert!(found.is_empty() && result["lost"][0]["bucket"] == bucket, "{result}");
}

#[test]
fn five_homes_of_six_give_all_erasure_objects_and_three_give_no_wrong_byte() {
    let (home, mut expected) = (Home::new(), Files::new());
    home.ok(&["dev", "up", "--nodes", "6"]);
    for (number, size) in [10, 50_000, 9_000_000].into_iter().enumerate() {
        expected.insert(format!("b/{number}"), noise(number, size));
        home.put(&format!("b/{number}"), &noise(number, size));
    }
    assert_eq!(home.json(&["stat", "b/2"])["class"], "erasure");
    eventually("all was in place", || home.run(&["verify"], b"").status.success());
    home.ok(&["dev", "down"]);
    let nodes = home.dev_nodes();

    let (result, found) = salvage(&home, &Vec::from_iter(&nodes[1..]));
    assert!(result["complete"] == true && found == expected, "{result}");
    let (result, found) = salvage(&home, &Vec::from_iter(&nodes[..3]));
    assert!(result["complete"] == false && !found.contains_key("b/2"), "{result}");
    assert!(found.iter().all(|(name, bytes)| expected[name] == *bytes));
}

#[test]
fn an_exported_key_is_enough_and_keys_that_are_no_paths_are_kept_too() {
    let (old, new) = (Home::new(), Home::new());
    let odd = ["../up", "a/b", "a//c", &"x".repeat(300)];
    for key in odd.iter().chain(&["a"]) {
        old.put(&format!("b/{key}"), key.as_bytes());
    }
    fs::write(new.path("key"), old.ok(&["key", "export"])).unwrap();
    for file in ["owner.key", "network", "store/index.redb"] {
        fs::remove_file(old.path("home").join(file)).unwrap();
    }
    let homes = old.path("");
    let args = ["salvage", homes.to_str().unwrap(), "--out", "out"];
    new.fails(&args, 1, "whose objects?");
    for out in ["home", "home/store/x"].map(|out| old.path(out)) {
        new.fails(
            &[&args[..3], &[out.to_str().unwrap(), "--key", "key"]].concat(),
            1,
            "choose another --out",
        );
    }
    new.fails(&["salvage", ".", "--out", "out"], 1, "there is no node's store in it");
    let result = new.json(&[&args[..], &["--key", "key"]].concat());
    assert_eq!(fs::read(new.path("out/b/a")).unwrap(), b"a");
    let elsewhere = result["elsewhere"].as_array().unwrap();
    assert_eq!(
        Vec::from_iter(elsewhere.iter().map(|it| it["key"].as_str().unwrap())),
        ["../up", "a//c", "a/b", odd[3]]
    );
    for object in elsewhere {
        let path = new.path(object["path"].as_str().unwrap());
        assert_eq!(object["key"], fs::read_to_string(&path).unwrap());
        assert_eq!(object["key"], fs::read_to_string(path.with_extension("key")).unwrap());
    }
    new.put("other/owner", b"");
    new.fails(&args, 1, "no object of this owner's");

    // With the start of a record gone, nothing says that there was such a name but the catalog's hash.
    for (pack, bytes) in files(&old.path("home/store")) {
        let is_entry = |at: &usize| {
            bytes[*at..].starts_with(b"DCr1")
                && bytes[at + 27] == b'C'
                && bytes[at + 68..].starts_with(b"na/b")
        };
        let mut damaged = bytes.clone();
        (0..bytes.len() - 80).filter(is_entry).for_each(|at| damaged[at] = 0);
        fs::write(old.path("home/store").join(pack), damaged).unwrap();
    }
    new.fails(&[&args[..], &["--key", "key"]].concat(), 1, "lost: b/: none of these homes has all");
}
