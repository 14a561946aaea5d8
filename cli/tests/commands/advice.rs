//! What errors, notes and the docs tell a user to do, done.

use std::fs;

use crate::home::{Home, eventually, noise};

const README: &str = include_str!("../../../README.md");

fn said(home: &Home, args: &[&str]) -> String {
    String::from_utf8(home.run(args, b"").stderr).unwrap()
}

#[test]
fn a_founder_who_follows_the_readme_can_lose_the_first_machine_and_still_invite_and_evict() {
    let first = Home::new();
    let first_id = first.json(&["init"])["node"].as_str().unwrap().to_owned();
    let founder = first.serve();
    let others = [(); 2].map(|()| Home::new());
    let _servers = others.each_ref().map(|home| {
        home.ok(&["join", &first.ok(&["invite"])]);
        home.serve()
    });
    eventually("the core had all three", || {
        first.json(&["status"])["clusters"][0]["core"].as_array().unwrap().len() == 3
    });
    first.put("b/k", b"value");
    let line = README.lines().find(|line| line.starts_with("datacube key export")).unwrap();
    let export = Vec::from_iter(line.split_whitespace().skip(1).take_while(|word| *word != "#"));
    first.ok(&export);
    let key = fs::read(first.path(export.last().unwrap())).unwrap();
    drop(founder);
    drop(first);

    let laptop = Home::new();
    laptop.output(&["key", "import"], &key);
    assert_eq!(laptop.get("b/k"), b"value");
    Home::new().ok(&["join", &laptop.ok(&["invite", "--client"])]);
    laptop.ok(&["evict", &first_id]);
}

#[test]
fn the_admission_key_goes_only_where_it_is_asked_for_and_never_becomes_an_owner() {
    let (first, laptop) = (Home::new(), Home::new());
    first.put("b/k", b"value");
    let _server = first.serve();
    laptop.output(&["key", "import"], first.ok(&["key", "export"]).as_bytes());
    laptop.fails(&["invite"], 1, "admission.key");

    laptop.output(&["key", "import"], &fs::read(first.path("home/admission.key")).unwrap());
    assert_eq!(laptop.get("b/k"), b"value");
    laptop.ok(&["invite"]);
    assert!(said(&first, &["key", "export"]).contains("key export --admission"));
}

#[test]
fn a_damaged_key_is_restored_from_an_export() {
    let home = Home::new();
    home.put("b/k", b"value");
    home.ok(&["key", "export", "my.key"]);
    fs::write(home.path("home/owner.key"), "dcsecret0rotted").unwrap();
    let advice = said(&home, &["ls", "b"]);
    home.ok(&["key", "import", "my.key"]);
    assert!(advice.contains("key import") && home.get("b/k") == b"value");

    home.ok(&["key", "export", "--admission", "all.key"]);
    assert_eq!(
        Home::new().json(&[
            "salvage",
            home.path("home").to_str().unwrap(),
            "--out",
            "out",
            "--key",
            home.path("all.key").to_str().unwrap(),
        ])["objects"],
        1
    );
}

#[test]
fn only_a_reader_of_anothers_bucket_is_told_to_ask_for_a_token() {
    let (host, guest) = (Home::new(), Home::new());
    host.put("b/k", b"value");
    let _server = host.serve();
    guest.ok(&["join", &host.ok(&["invite", "--client"])]);
    for command in ["put - b/k", "rm b/k", "ls b", "stat b/k", "bucket b --class lean"] {
        let advice = said(&guest, &Vec::from_iter(command.split(' ')));
        assert!(advice.contains("choose another") && !advice.contains("share"), "{advice}");
    }
    guest.put("another/k", b"value");
    guest.fails(&["get", "b/k"], 1, "datacube share");
    guest.fails(&["get", "-r", "b"], 1, "datacube share");
    assert_eq!(guest.get(&host.ok(&["share", "b/k"])), b"value");
}

#[test]
fn the_convert_that_a_bucket_change_names_does_change_its_objects() {
    let home = Home::new();
    home.ok(&["bucket", "b", "--class", "erasure"]);
    assert!(!said(&home, &["bucket", "b", "--nines", "7"]).contains("convert"));
    assert!(!home.ok(&["bucket", "b"]).contains("nines"));
    home.ok(&["bucket", "b", "--class", "hybrid"]);
    home.put("b/k", &noise(1, 5000));
    for change in [["--stretch", "2"], ["--class", "replicated"], ["--copies", "1"]] {
        let note = said(&home, &[&["bucket", "b"], &change[..]].concat());
        let command = note.split('`').find_map(|it| it.strip_prefix("datacube ")).unwrap();
        assert_eq!(home.json(&Vec::from_iter(command.split(' ')))["objects"], 1, "{change:?}");
    }
    home.ok(&["bucket", "b", "--class", "hybrid"]);
    assert!(said(&home, &["bucket", "b", "--copies", "2"]).contains("convert -r --force"));
}

#[test]
fn the_alerts_notice_a_dead_node_and_name_only_metrics_that_exist() {
    let docs = include_str!("../../../docs/guides/monitor.md");
    let metrics = include_str!("../../../node/src/admin/metrics.rs");
    let rules = Vec::from_iter(docs.lines().filter_map(|line| line.trim().strip_prefix("expr: ")));
    assert!(rules.contains(&r#"up{job="datacube"} == 0"#));
    let words = rules.iter().flat_map(|rule| rule.split(|c: char| !c.is_alphabetic() && c != '_'));
    for name in words.filter_map(|word| word.strip_prefix("datacube_")) {
        assert!(metrics.contains(&format!("\"{}\"", name.trim_end_matches("_total"))), "{name}");
    }
}

#[test]
fn the_guide_lets_the_unit_write_where_it_moves_the_store() {
    let mut guide = include_str!("../../../docs/guides/run-a-network.md").lines();
    let store = guide.find_map(|line| line.strip_prefix("mv /var/lib/datacube/store ")).unwrap();
    let steps = Vec::from_iter(guide.take_while(|line| *line != "```"));
    for setting in ["ReadWritePaths", "RequiresMountsFor"] {
        assert!(steps.contains(&format!("{setting}={store}").as_str()), "{setting}");
    }
}
