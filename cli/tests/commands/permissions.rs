//! Nothing comes back more open than it was.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::home::{Home, noise};

/// A path that ends in `/` is a directory.
const TREE: [(&str, u32); 9] = [
    ("", 0o750),
    ("empty/", 0o700),
    ("open/", 0o755),
    ("open/secret", 0o600),
    ("open/tool", 0o755),
    ("plain", 0o644),
    ("read-only", 0o400),
    ("shut/", 0o700),
    ("shut/plain", 0o644),
];

fn mode(home: &Home, path: &str) -> u32 {
    fs::metadata(home.path(path)).unwrap().permissions().mode() & 0o777
}

fn make(home: &Home, path: &str, mode: u32) {
    match path.ends_with('/') {
        true => fs::create_dir_all(home.path(path)).unwrap(),
        false => fs::write(home.path(path), noise(path.len(), 5000)).unwrap(),
    }
    fs::set_permissions(home.path(path), Permissions::from_mode(mode)).unwrap();
}

/// Requires this mode, less what the umask takes from anything new.
#[track_caller]
fn require_mode(home: &Home, path: &str, expected: u32) {
    fs::create_dir_all(home.path("unmasked")).unwrap();
    let expected = expected & mode(home, "unmasked");
    assert_eq!(format!("{:o}", mode(home, path)), format!("{expected:o}"), "{path}");
}

fn home_with_tree() -> Home {
    let home = Home::new();
    TREE.iter().for_each(|(path, mode)| make(&home, &format!("in/{path}"), *mode));
    home.ok(&["put", "-r", "in", "b/t"]);
    home
}

#[test]
fn a_tree_comes_back_with_its_permissions_from_get_and_from_salvage() {
    let home = home_with_tree();
    home.ok(&["convert", "-r", "b", "--copies", "1"]);
    home.ok(&["get", "-r", "b/t", "out"]);
    home.ok(&["salvage", "home", "--out", "rescued"]);
    for root in ["out", "rescued/b/t"] {
        TREE.iter().for_each(|(path, mode)| require_mode(&home, &format!("{root}/{path}"), *mode));
    }
    home.ok(&["get", "-r", "b/t/shut", "part"]);
    require_mode(&home, "part", 0o700);
}

#[test]
fn a_second_run_carries_a_tighter_mode_over_without_moving_the_bytes() {
    let home = home_with_tree();
    home.ok(&["get", "-r", "b/t", "out"]);
    make(&home, "in/plain", 0o600);
    make(&home, "in/open/", 0o700);
    assert_eq!(home.json(&["put", "-r", "in", "b/t"])["skipped"], 6);
    assert_eq!(home.json(&["get", "-r", "b/t", "out"])["skipped"], 5);
    require_mode(&home, "out/plain", 0o600);
    require_mode(&home, "out/open", 0o700);
}

#[test]
fn one_file_allows_no_more_than_its_original_or_the_file_that_it_replaces() {
    let home = Home::new();
    for (original, replaced, expected) in [
        (0o600, None, 0o600),
        (0o644, None, 0o644),
        (0o600, Some(0o644), 0o600),
        (0o644, Some(0o600), 0o600),
    ] {
        make(&home, "in", original);
        home.ok(&["put", "in", "b/k"]);
        replaced.inspect(|mode| make(&home, "out", *mode));
        home.ok(&["get", "b/k", "out"]);
        require_mode(&home, "out", expected);
        fs::remove_file(home.path("out")).unwrap();
    }
}

#[test]
fn an_object_with_no_recorded_mode_comes_back_private() {
    let home = Home::new();
    home.put("b/directory/piped", b"it may be a secret");
    home.put("b/../odd", b"so may this");
    make(&home, "replaced", 0o644);
    home.ok(&["get", "b/directory/piped", "replaced"]);
    home.ok(&["get", "-r", "b/directory", "out"]);
    let salvaged = home.json(&["salvage", "home", "--out", "rescued"]);
    let odd = salvaged["elsewhere"][0]["path"].as_str().unwrap();
    for file in ["replaced", "out/piped", "rescued/b/directory/piped", odd, &format!("{odd}.key")] {
        require_mode(&home, file, 0o600);
    }
    for directory in ["out", "rescued", "rescued/b/directory"] {
        require_mode(&home, directory, 0o700);
    }
}

#[test]
fn shard_files_and_what_is_decoded_from_them_are_as_private_as_the_original() {
    for original in [0o600, 0o644] {
        let home = Home::new();
        make(&home, "in", original);
        home.ok(&["codec", "encode", "in", "shards"]);
        home.ok(&["codec", "decode", "shards", "out"]);
        require_mode(&home, "shards/000.shard", original);
        require_mode(&home, "out", original);
    }
}

#[test]
fn an_exported_key_is_private_even_in_a_file_that_the_shell_made() {
    let home = Home::new();
    home.ok(&["init"]);
    home.ok(&["key", "export", "named"]);
    make(&home, "redirected", 0o644);
    let output = fs::File::create(home.path("redirected")).unwrap();
    assert!(home.command(&["key", "export"]).stdout(output).output().unwrap().status.success());
    assert_eq!((mode(&home, "named"), mode(&home, "redirected")), (0o600, 0o600));
}
