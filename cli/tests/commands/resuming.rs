//! Trees that are stored or fetched a second time.

use std::fs;

use rustix::process::Signal;

use crate::home::{Home, Server, eventually, noise, signal, tree};

const FILES: usize = 150;

#[test]
fn a_tree_that_was_cut_short_goes_on_from_where_it_was_in_both_directions() {
    let home = Home::new();
    fs::create_dir_all(home.path("in/empty")).unwrap();
    for number in 0..FILES {
        fs::write(home.path(format!("in/{number:03}")), noise(number, 20_000)).unwrap();
    }
    // Too large for the node, so the first run cannot finish.
    fs::write(home.path("in/large"), noise(0, 12_000_000)).unwrap();
    home.ok(&["init", "--capacity", "6MB"]);
    home.fails(&["put", "-r", "in", "b/t"], 1, "a second run will not send again");
    fs::remove_file(home.path("home/datacube.toml")).unwrap();
    let before = home.json(&["ls", "b"]).as_array().unwrap().clone();
    assert!(!before.is_empty() && before.len() <= FILES + 1);
    let resumed = home.json(&["put", "-r", "in", "b/t"]);
    assert!(resumed["skipped"] == before.len() && resumed["objects"] == FILES + 2, "{resumed}");
    let after = home.json(&["ls", "b"]);
    assert!(before.iter().all(|entry| after.as_array().unwrap().contains(entry)));

    // Neither a file's length nor its time is taken for its contents.
    fs::write(home.path("in/000"), noise(1, 20_000)).unwrap();
    assert_eq!(home.json(&["put", "-r", "in", "b/t"])["skipped"], FILES + 1);
    home.put("b/t/piped", b"it has only an MD5");
    fs::write(home.path("in/piped"), b"it has only an MD5").unwrap();

    let killed = Server(home.command(&["get", "-r", "b/t", "out"]).spawn().unwrap());
    eventually("some had arrived", || home.path("out/000").exists());
    drop(killed);
    let arrived = tree(&home.path("out")).into_iter().filter(|(_, file)| file.is_some()).count();
    assert_eq!(home.json(&["get", "-r", "b/t", "out"])["skipped"], arrived);
    assert!(tree(&home.path("out")) == tree(&home.path("in")));

    fs::write(home.path("out/001"), noise(2, 20_000)).unwrap();
    assert_eq!(home.json(&["get", "-r", "b/t", "out"])["skipped"], FILES + 1);
    assert!(tree(&home.path("out")) == tree(&home.path("in")));
    assert_eq!(home.json(&["put", "-r", "in/empty", "b/t/empty", "--force"])["skipped"], 0);
    assert_eq!(home.json(&["put", "-r", "in/empty", "b/t/empty", "--copies", "2"])["skipped"], 0);
}

#[test]
fn a_tree_that_is_interrupted_says_that_it_will_resume() {
    let home = Home::new();
    home.put("b/t/k", b"");
    // With the only node frozen, the command cannot end before its signal.
    let server = home.serve();
    signal(server.0.id(), Signal::STOP);
    let get = home.command(&["get", "-r", "b/t", "out"]).spawn().unwrap();
    let has_handler = || {
        let status = fs::read_to_string(format!("/proc/{}/status", get.id())).unwrap();
        let caught = status.split_whitespace().skip_while(|word| *word != "SigCgt:").nth(1);
        u64::from_str_radix(caught.unwrap(), 16).unwrap() >> (Signal::TERM.as_raw() - 1) & 1 == 1
    };
    eventually("it had started", has_handler);
    signal(get.id(), Signal::TERM);
    let said = String::from_utf8(get.wait_with_output().unwrap().stderr).unwrap();
    assert!(said.contains("interrupted; run it again"), "{said}");
}
