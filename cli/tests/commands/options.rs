//! No option is accepted and ignored in silence.

use std::fs;

use crate::home::{Home, noise};

#[test]
fn copies_alone_make_a_bucket_replicated() {
    let home = Home::new();
    home.put("b/first", b"makes a bucket of the default class");
    assert_eq!(home.json(&["bucket", "b", "--copies", "2"])["class"], "replicated");
    home.put("b/k", &noise(1, 5000));
    assert_eq!(home.json(&["stat", "b/k"])["class"], "replicated");
}

#[test]
fn an_option_that_has_no_effect_gets_a_warning_and_one_that_has_gets_none() {
    let home = Home::new();
    home.ok(&["init", "--default-class", "hybrid"]);
    fs::create_dir(home.path("tree")).unwrap();
    fs::write(home.path("tree/file"), noise(1, 5000)).unwrap();
    home.ok(&["codec", "encode", "tree/file", "shards"]);
    let cases = [
        ("put tree/file b/k --stretch 1.3", None),
        ("put tree/file b/k --stretch 1.3", None),
        ("put tree/file b/k --stretch 2", Some("--stretch")),
        ("put tree/file b/k --nines 3", Some("--nines")),
        ("put tree/file b/k --copies 1 --nines 3", Some("--nines")),
        ("put tree/file b/k --class auto --nines 1", None),
        ("put tree/file new/k --copies 1 --stretch 2", Some("--stretch")),
        ("put -r tree b --nines 3", Some("--nines")),
        ("put -r - b/empty", Some("-r")),
        ("convert b/k --nines 3", Some("--nines")),
        ("bench --size 1KiB --objects 0 --nines 3", Some("--nines")),
        ("get b/k /dev/null --json", Some("--json")),
        ("codec decode shards /dev/null --json", Some("--json")),
        ("completions bash --json", Some("--json")),
        ("bucket b --nines 3", Some("--nines")),
        ("bucket b --class lean --copies 2", Some("--copies")),
        ("bucket b --stretch 2", None),
        ("bucket b --class auto --stretch 2", Some("--stretch")),
        ("bucket b --nines 1", None),
        ("put tree/file b/k --nines 1", None),
    ];
    let is_wrong = |(command, option): &(&str, Option<&str>)| {
        let said = home.output(&Vec::from_iter(command.split(' ')), b"").stderr;
        let said = String::from_utf8(said).unwrap();
        let warned = said.split_once(" has no effect").and_then(|(it, _)| it.rsplit(' ').next());
        warned != *option
    };
    assert_eq!(Vec::from_iter(cases.into_iter().filter(is_wrong)), []);
}
