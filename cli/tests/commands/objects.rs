//! Objects, in a home with nothing set up.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::home::{Home, SEGMENT, noise, tree};

#[test]
fn files_of_every_awkward_size_round_trip_and_one_copy_is_owned_up_to() {
    let home = Home::new();
    assert_eq!(home.ok(&["ls", "--json"]), "[]");
    for size in [0, 1, 4096, 4097, SEGMENT - 1, SEGMENT, SEGMENT + 1] {
        fs::write(home.path("in"), noise(size, size)).unwrap();
        let said = home.output(&["put", "in", "b/k"], b"").stderr;
        assert!(String::from_utf8_lossy(&said).contains("one copy"));
        home.ok(&["get", "b/k", "out"]);
        assert!(fs::read(home.path("out")).unwrap() == noise(size, size), "{size} bytes");

        let stat = home.json(&["stat", "b/k"]);
        assert_eq!(
            (&stat["size"], &stat["class"], &stat["healthy"]),
            (&size.into(), &"erasure".into(), &true.into())
        );
        assert_eq!(home.json(&["ls", "b"])[0]["size"], size);
    }
    assert_eq!(fs::metadata(home.path("home/owner.key")).unwrap().permissions().mode() & 0o077, 0);
}

#[test]
fn a_pipe_goes_in_and_ranges_come_out() {
    let (home, bytes) = (Home::new(), noise(1, 2 * SEGMENT + 77));
    home.put("b/k", &bytes);
    assert!(home.get("b/k") == bytes);
    let end = bytes.len() - 1;
    for (first, last) in [(0, 0), (SEGMENT - 3, SEGMENT + 3), (end, end), (end - 5, end + 99)] {
        let part =
            home.output(&["get", "b/k", "-", "--range", &format!("{first}-{last}")], b"").stdout;
        assert_eq!(part, bytes[first..=last.min(end)]);
    }
    home.fails(
        &["get", "b/k", "out", "--range", &format!("{}-", end + 1)],
        1,
        "the object has only",
    );
    home.fails(&["get", "b/k", "out", "--range", "9-5"], 2, "FIRST-LAST");
    assert!(!home.path("out").exists());
}

#[test]
fn two_commands_share_the_embedded_node_through_a_pipe() {
    let (home, bytes) = (Home::new(), noise(1, SEGMENT + 1));
    home.put("b/from", &bytes);
    // Whichever starts first runs the node, so try it both ways.
    let mut get = home.command(&["get", "b/from", "-"]).spawn().unwrap();
    let mut stdout = get.stdout.take().unwrap();
    std::io::Read::read_exact(&mut stdout, &mut [0]).unwrap();
    assert!(home.command(&["put", "-", "b/tail"]).stdin(stdout).output().unwrap().status.success());
    assert!(get.wait().unwrap().success() && home.get("b/tail") == bytes[1..]);

    let mut put = home.command(&["put", "-", "b/copy"]).spawn().unwrap();
    let mut stdin = put.stdin.take().unwrap();
    std::io::Write::write_all(&mut stdin, &bytes).unwrap();
    assert!(home.command(&["get", "b/from", "-"]).stdout(stdin).output().unwrap().status.success());
    assert!(put.wait().unwrap().success() && home.get("b/copy") == bytes.repeat(2));
}

#[test]
fn a_tree_of_thousands_of_files_with_odd_names_round_trips() {
    let home = Home::new();
    let odd = [
        "with space",
        "-dash",
        "...",
        "new\nline",
        "\u{1b}[31m",
        "back\\slash",
        "é",
        "e\u{301}",
        "日本語",
        "*?<>|:\"'",
        "%2F",
        &"x".repeat(255),
    ];
    for number in 0..2000 {
        let directory = home.path("tree").join(odd[number % 12]).join(format!("{}", number / 144));
        fs::create_dir_all(&directory).unwrap();
        let size = if number % 50 == 0 { 20_000 } else { number % 700 };
        fs::write(directory.join(odd[number / 12 % 12]), noise(number, size)).unwrap();
    }
    fs::create_dir_all(home.path("tree/empty/inside")).unwrap();
    home.put("b/tree2/other", b"not part of it");

    assert_eq!(home.json(&["put", "-r", "tree", "b/tree"])["objects"], 2001);
    home.ok(&["get", "-r", "b/tree", "back"]);
    assert!(tree(&home.path("tree")) == tree(&home.path("back")));
    let keys = home.keys("b/tree/");
    assert!(keys.len() == 2001 && keys.is_sorted());
    assert!(!home.ok(&["ls", "b"]).contains('\u{1b}'));

    home.ok(&["rm", "-r", "b/tree"]);
    assert_eq!(home.keys("b"), ["tree2/other"]);
}

#[test]
fn what_a_tree_cannot_store_is_named_and_the_rest_is_stored() {
    let home = Home::new();
    fs::write(home.path("good"), "good").unwrap();
    fs::write(home.path(OsStr::from_bytes(b"latin-\xe9")), "bad").unwrap();
    symlink("good", home.path("link")).unwrap();
    let said = String::from_utf8(home.run(&["put", "-r", ".", "b"], b"").stderr).unwrap();
    assert!(
        said.contains("not UTF-8") && said.contains("link") && said.contains("own home"),
        "{said}"
    );
    home.fails(&["put", "-r", ".", "b"], 1, "1 object could not be stored");
    assert_eq!(home.keys("b"), ["good"]);
}

#[test]
fn fetching_a_tree_never_writes_outside_its_target() {
    let home = Home::new();
    fs::create_dir_all(home.path("area/target")).unwrap();
    fs::create_dir(home.path("area/outside")).unwrap();
    fs::write(home.path("area/outside/precious"), "precious").unwrap();
    symlink("../outside", home.path("area/target/door")).unwrap();
    symlink("../outside/precious", home.path("area/target/trap")).unwrap();
    let absolute = format!("b/{}", home.path("area/outside/absolute").display());
    for name in [
        "b/../escape",
        "b/a/../../escape",
        "b/..",
        "b/../dir/",
        "b/door/through",
        &absolute,
        "b/trap",
        "b/safe",
    ] {
        home.put(name, if name.ends_with('/') { b"" } else { b"payload" });
    }
    let outside = || {
        Vec::from_iter(
            tree(&home.path("area")).into_iter().filter(|(path, _)| !path.starts_with("target")),
        )
    };
    let before = outside();
    home.fails(&["get", "-r", "b", "area/target"], 1, "6 objects could not be fetched");
    assert_eq!(outside(), before);
    for name in ["safe", "trap"] {
        assert_eq!(fs::read(home.path("area/target").join(name)).unwrap(), b"payload");
    }
    assert_eq!(home.get("b/a/../../escape"), b"payload");
}

#[test]
fn a_get_that_fails_halfway_leaves_what_was_there() {
    let home = Home::new();
    home.put("b/k", &noise(1, 3 * SEGMENT));
    let (pack, Some(mut bytes)) = tree(&home.path("home/store")).swap_remove(1) else { panic!() };
    bytes[2 * SEGMENT + SEGMENT / 2] ^= 1;
    fs::write(home.path("home/store").join(pack), bytes).unwrap();

    fs::create_dir(home.path("out")).unwrap();
    fs::write(home.path("out/file"), "earlier").unwrap();
    let before = tree(&home.path("out"));
    home.fails(&["get", "b/k", "out/file"], 1, "no intact copy");
    assert_eq!(tree(&home.path("out")), before);
}

#[test]
fn mistakes_name_their_cause_and_bad_usage_has_its_own_status() {
    let home = Home::new();
    home.fails(&["get", "b/k", "out"], 1, "not part of a network");
    home.fails(&["put", "missing", "b/k"], 1, "cannot read missing");
    assert!(!home.path("home").exists());

    home.put("b/k", b"value");
    home.fails(&["get", "b/other", "out"], 1, "no such object");
    home.fails(&["get", "b/k", "nowhere/out"], 1, "no directory nowhere");
    home.fails(&["ls", "other"], 1, "no such bucket");
    home.fails(&["rm", "b/other"], 1, "no such object");
    home.put("b/tree/leaf", b"");
    home.fails(&["get", "b/tree"], 1, "add -r");
    home.fails(&["init"], 1, "already part of network");
    home.fails(&["rm", "b"], 2, "add -r");
    home.fails(&["put", ".", "b/k"], 2, "add -r");
    home.fails(&["put", "-", "bad bucket/k"], 2, "a bucket's name");
    home.fails(&["put", "-", &format!("b/{}", "k".repeat(1025))], 2, "at most 1024 bytes");
    home.fails(&["put", "-", "b/k", "--class", "tape"], 2, "hybrid");
    assert_eq!(home.get("b/k"), b"value");
}

#[test]
fn interrupting_the_command_that_runs_the_node_spares_the_others() {
    use std::io::{BufRead, Write};
    let (home, bytes) = (Home::new(), noise(1, 1 << 20));
    // Each has read more than a pipe holds before the next step, so it is connected.
    let [mut host, mut guest] = ["b/host", "b/guest"].map(|name| {
        let mut child = home.command(&["put", "-", name]).spawn().unwrap();
        child.stdin.as_mut().unwrap().write_all(&bytes).unwrap();
        child
    });
    rustix::process::kill_process(
        rustix::process::Pid::from_child(&host),
        rustix::process::Signal::INT,
    )
    .unwrap();
    let mut said = std::io::BufReader::new(host.stderr.take().unwrap()).lines();
    assert!(said.any(|line| line.unwrap().contains("waiting for other commands")));
    assert!(guest.wait().unwrap().success() && host.wait().unwrap().code() == Some(1));
    assert_eq!(home.keys("b"), ["guest"]);
}

#[test]
fn an_object_larger_than_the_memory_bound_streams_through() {
    use std::io::{Read, Write};
    let (home, piece) = (Home::new(), noise(1, 1 << 20));
    // This process is the client and the node together.
    let assert_small = |child: &std::process::Child| {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let peak = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1).unwrap();
        assert!(peak.parse::<usize>().unwrap() < 256 << 10, "{peak} KiB");
    };
    let mut put = home.command(&["put", "-", "b/k"]).spawn().unwrap();
    (0..400).for_each(|_| put.stdin.as_mut().unwrap().write_all(&piece).unwrap());
    assert_small(&put);
    assert!(put.wait().unwrap().success());

    let (mut get, mut read) = (home.command(&["get", "b/k", "-"]).spawn().unwrap(), piece.clone());
    for number in 0..400 {
        if number == 399 {
            assert_small(&get);
        }
        get.stdout.as_mut().unwrap().read_exact(&mut read).unwrap();
        assert!(read == piece);
    }
    assert!(get.wait().unwrap().success());
}
