//! What errors, notes and the docs tell a user to do, done.

use crate::home::{Home, noise};

fn said(home: &Home, args: &[&str]) -> String {
    String::from_utf8(home.run(args, b"").stderr).unwrap()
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
    home.put("b/k", &noise(1, 5000));
    for change in [["--stretch", "2"], ["--class", "replicated"], ["--copies", "1"]] {
        let note = said(&home, &[&["bucket", "b"], &change[..]].concat());
        let command = note.split('`').find_map(|it| it.strip_prefix("datacube ")).unwrap();
        assert_eq!(home.json(&Vec::from_iter(command.split(' ')))["objects"], 1, "{change:?}");
    }
}
