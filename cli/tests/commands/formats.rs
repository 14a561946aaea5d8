//! Homes that an earlier build made, and homes that a later one might.

use std::fs::{self, File};
use std::process::Command;

use datacube_node::overlay::encoding;
use datacube_storage::{Batch, PackStore, Store};

use crate::home::{Home, tree};

const OBJECTS: [(&str, usize); 8] = [
    ("classes/archive", 5000),
    ("classes/hybrid", 5000),
    ("classes/lean", 5000),
    ("classes/replicated", 5000),
    ("names/empty", 0),
    ("names/inline", 100),
    ("names/overwritten", 20),
    ("names/parts", 5000),
];

fn contents(name: &str, length: usize) -> Vec<u8> {
    format!("{name}\n").bytes().cycle().take(length).collect()
}

#[test]
fn the_homes_of_format_1_open_whole_and_go_on() {
    // The nodes' addresses are in the archive, so two runs on one machine take turns.
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1.tar.gz");
    let lock_file = File::open(std::env::temp_dir()).unwrap();
    lock_file.lock().unwrap();
    let home = Home::new();
    assert!(
        Command::new("tar")
            .args(["-xzf", archive, "-C"])
            .arg(home.path(""))
            .status()
            .unwrap()
            .success()
    );
    let text = |file: &str| fs::read_to_string(home.path(file)).unwrap();

    assert_eq!(home.json(&["salvage", "home", "--out", "out"])["objects"], OBJECTS.len());
    home.ok(&["dev", "up"]);
    assert_eq!(home.json(&["verify"])["objects"], OBJECTS.len());
    for (name, length) in OBJECTS {
        assert_eq!(home.get(name), contents(name, length));
        assert_eq!(fs::read(home.path("out").join(name)).unwrap(), contents(name, length));
    }
    for entry in home.json(&["ls", "classes"]).as_array().unwrap() {
        assert_eq!(entry["class"], entry["key"]);
    }
    assert_eq!(home.json(&["bucket", "settings"])["copies"], 2);
    assert_eq!(home.keys("names"), ["empty", "inline", "overwritten", "parts"]);

    let (laptop, guest) = (Home::new(), Home::new());
    laptop.output(&["key", "import"], text("owner.export").as_bytes());
    laptop.put("names/deleted", b"back again");
    assert_eq!(home.get("names/deleted"), b"back again");
    guest.ok(&["join", text("invitation.token").trim()]);
    assert_eq!(guest.get(text("share.token").trim()), contents("classes/hybrid", 5000));
    for code in ["online", "lt", "regenerating"] {
        home.ok(&["codec", "decode", &format!("shards/{code}"), code]);
        assert_eq!(fs::read(home.path(code)).unwrap(), contents("shards", 1000));
    }
}

#[test]
fn each_newer_format_is_refused_by_number_with_nothing_touched() {
    let upgrades: [fn(&Home); 4] = [
        |home| {
            fs::write(home.path("home/network"), encoding::to_token("dcnetwork", 2, &())).unwrap()
        },
        |home| {
            fs::write(home.path("home/node.key"), encoding::to_token("dcsecret", 2, &())).unwrap()
        },
        |home| {
            let store = PackStore::open(home.path("home/store")).unwrap();
            store.write(Batch::new().put("N", encoding::encode(&3u16)).clone()).unwrap();
        },
        |home| {
            let preamble = b"DCPACK\0\0\x02\0\0\0\x04\x88\xf0\x3c";
            fs::write(home.path("home/store/00000009-0000000000000000.pack"), preamble).unwrap();
        },
    ];
    for (upgrade, format) in upgrades.into_iter().zip([2, 2, 3, 2]) {
        let home = Home::new();
        home.put("b/k", b"value");
        upgrade(&home);
        let data = || {
            let mut files = tree(&home.path("home"));
            files.retain(|(path, _)| !path.ends_with("node.lock") && !path.ends_with("index.redb"));
            files
        };
        let before = data();
        for command in [&["serve"][..], &["get", "b/k", "-"]] {
            home.fails(command, 1, &format!("format {format}, which needs a newer release"));
        }
        assert!(data() == before);
    }
}
