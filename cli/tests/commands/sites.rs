//! Sites and unequal disks, on real processes with the default timeout.

use std::fs;

use serde_json::{Value, json};

use crate::home::{Home, SEGMENT, eventually, noise};

const CLASSES: [&str; 5] = ["erasure", "hybrid", "replicated", "archive", "lean"];

fn put(home: &Home, class: &str, name: &str, bytes: &[u8]) {
    home.output(&["put", "-", name, "--class", class], bytes);
}

fn destroy_site(site: &str) {
    let home = Home::new();
    let nodes = home.json(&["dev", "up", "--nodes", "12", "--sites", "4"]);
    assert_eq!([&nodes[0]["site"], &nodes[7]["site"]], ["site-1", "site-4"]);
    let status = home.json(&["status"]);
    assert_eq!(status["clusters"].as_array().unwrap().len(), 2);
    assert_eq!(status["membership_timeout_seconds"], 3 * 86_400);
    assert!(home.ok(&["status"]).contains("writes go on without any one of them"));
    for (seed, class) in CLASSES.into_iter().enumerate() {
        put(&home, class, &format!("{class}/old"), &noise(seed, SEGMENT + 9000));
        assert_eq!(
            home.json(&["stat", &format!("{class}/old")])["survives"]["site"],
            true,
            "{class}"
        );
    }
    home.output(&["put", "-", "one/copy", "--copies", "1"], &noise(9, 9000));
    assert_eq!(home.json(&["stat", "one/copy"])["survives"]["site"], false);
    assert_eq!(home.json(&["status"])["risk"]["in_one_site"], 1);

    assert_eq!(home.kill(|node| node["site"] == site).len(), 3);
    for node in home.dev_nodes().iter().filter(|node| node["site"] == site) {
        fs::remove_dir_all(node["dir"].as_str().unwrap()).unwrap();
    }
    std::thread::scope(|scope| {
        for (seed, class) in CLASSES.into_iter().enumerate() {
            let home = &home;
            scope.spawn(move || {
                assert!(
                    home.get(&format!("{class}/old")) == noise(seed, SEGMENT + 9000),
                    "{class}"
                );
                put(home, class, &format!("{class}/new"), &noise(seed + 4, 100_000));
                assert!(home.get(&format!("{class}/new")) == noise(seed + 4, 100_000), "{class}");
            });
        }
    });
    assert!(home.ok(&["status"]).contains(&format!("no node answers in {site}")));
}

#[test]
fn destroying_any_site_of_four_loses_and_stops_nothing() {
    (1..=4).for_each(|site| destroy_site(&format!("site-{site}")));
}

#[test]
fn unequal_nodes_take_what_status_and_plan_foresaw() {
    ["replicated", "erasure"].into_iter().for_each(fill);
}

fn fill(class: &str) {
    let home = Home::new();
    // A disk must take many objects, or chance alone leaves a tenth of it unused.
    let capacities = ["50MiB", "100MiB", "100MiB", "150MiB", "750MiB"];
    let list = capacities.join(",");
    home.ok(&[
        "dev",
        "up",
        "--nodes",
        "5",
        "--sites",
        "5",
        "--capacities",
        &list,
        "--default-class",
        class,
    ]);
    let capacity = &home.json(&["status"])["capacity"];
    assert!(
        capacity["limit"].as_str().unwrap().starts_with("site site-5 is 65% of the disk"),
        "{capacity}"
    );
    let foreseen = capacity["usable_bytes"].as_f64().unwrap();
    fs::write(home.path("disks.csv"), format!("capacity\n{}", capacities.join("\n"))).unwrap();
    let planned =
        home.json(&["plan", "capacity", "disks.csv", "--class", class])["usable_bytes"].as_f64();
    assert!((0.98..1.02).contains(&(planned.unwrap() / foreseen)));

    let mut stored = 0;
    let refused = loop {
        match home.run(&["put", "-", &format!("b/{stored}")], &noise(stored, 1 << 20)) {
            output if output.status.success() => stored += 1,
            output => break output,
        }
    };
    assert!(String::from_utf8_lossy(&refused.stderr).contains("room"));
    let ratio = (stored << 20) as f64 / foreseen;
    println!("{class} stored {stored} MiB, which is {ratio:.2} of what was foreseen");
    assert!((0.9..1.1).contains(&ratio));
    assert_eq!(home.json(&["stat", &format!("b/{}", stored - 1)])["survives"]["nodes"], 2);

    let added = home.json(&["dev", "add", "--capacities", "100MiB"]);
    assert_eq!(added[5]["site"], "site-1");
    home.put("b/more", &noise(0, 100_000));
}

#[test]
fn init_invite_and_label_give_sites_and_a_label_keeps_what_it_does_not_change() {
    let home = Home::new();
    assert!(
        home.ok(&["init", "--site", "attic", "--listen", "127.0.0.1:0"]).contains("of site attic")
    );
    let _server = home.serve();
    assert!(home.ok(&["status"]).contains("that takes a node in a second site"));
    let other = Home::new();
    other.ok(&[
        "join",
        &home.ok(&["invite", "--site", "shed", "--name", "pi"]),
        "--listen",
        "127.0.0.1:0",
    ]);
    let _other = other.serve();
    let pi = || {
        let status = home.json(&["status"]);
        status["nodes"].as_array().unwrap().iter().find(|node| node["name"] == "pi").cloned()
    };
    eventually("it had its seat", || {
        pi().is_some_and(|pi| pi["role"] == "core" && pi["site"] == "shed")
    });

    let labels = |said: Value| json!([said["name"], said["site"]]);
    assert_eq!(labels(home.json(&["label", "pi", "--site", "ATTIC"])), json!(["pi", "ATTIC"]));
    assert_eq!(labels(home.json(&["label", "pi", "--name", "box"])), json!(["box", "ATTIC"]));
    assert_eq!(home.json(&["status"])["sites"].as_array().unwrap().len(), 1);
    home.fails(&["label", "box"], 2, "--site");
    home.fails(&["label", "box", "--site", "two words"], 2, "ASCII letters");
    home.fails(&["invite", "--client", "--site", "shed"], 2, "cannot be used with");
    other.fails(&["label", "box", "--site", "shed"], 1, "admission.key");
    Home::new().fails(&["join", "token", "--site", "shed"], 1, "to `datacube invite`");
}
