//! `put -a` and `get -a`, and the options for trees.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};

use rustix::fs::{CWD, FileType, Mode, XattrFlags, inotify, makedev, mknodat};
use serde_json::json;

use crate::home::{Home, noise, tree};

/// All that `cp -a` keeps of everything under `root`, but for access times.
fn described(root: &Path) -> Vec<String> {
    let mut firsts = std::collections::BTreeMap::new();
    let describe = |(relative, bytes): (PathBuf, Option<Vec<u8>>)| {
        let path = root.join(&relative);
        let it = path.symlink_metadata().unwrap();
        let first = firsts.entry(it.ino()).or_insert(relative.clone());
        let mut xattr = [0; 8];
        let _ = rustix::fs::lgetxattr(&path, "user.note", &mut xattr);
        let numbers = (it.mode(), it.uid(), it.gid(), it.rdev(), it.mtime(), it.mtime_nsec());
        format!(
            "{relative:?} {numbers:?} {first:?} {:?} {xattr:?} {:?}",
            path.read_link().ok(),
            bytes.map(|it| blake3::hash(&it))
        )
    };
    tree(root).into_iter().map(describe).collect()
}

fn make_awkward(root: &Path) {
    let at = |name: &[u8]| root.join(OsStr::from_bytes(name));
    let deep = [[b'x'; 255], [0xff; 255]].repeat(6).join(&b'/');
    for directory in [&b"empty"[..], b"sticky", b"closed/inner", b"caf\xe9", &deep] {
        fs::create_dir_all(at(directory)).unwrap();
    }
    let deepest = [&deep[..], b"/file"].concat();
    let names = [
        &b"new\nline"[..],
        b"-r",
        b"caf\xe9/\xff",
        "‛FF".as_bytes(),
        b"closed/inner/a",
        b"setuid",
        &deepest,
    ];
    for (number, name) in names.into_iter().enumerate() {
        fs::write(at(name), noise(number, [0, 10, 9000][number % 3])).unwrap();
    }
    File::create(at(b"sparse")).unwrap().write_all_at(b"end", 3 << 20).unwrap();
    for (target, link) in
        [(&b"/etc"[..], &b"absolute"[..]), (b"../\xff/", b"dangling"), (b"loop", b"loop")]
    {
        symlink(OsStr::from_bytes(target), at(link)).unwrap();
    }
    fs::hard_link(at(b"-r"), at(b"closed/twin")).unwrap();
    fs::hard_link(at(b"loop"), at(b"loop-twin")).unwrap();
    mknodat(CWD, at(b"fifo"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    mknodat(CWD, at(b"socket"), FileType::Socket, Mode::RWXU, 0).unwrap();
    // These three take root, or a file system that has them.
    let _ = mknodat(CWD, at(b"device"), FileType::CharacterDevice, Mode::RUSR, makedev(1, 3));
    ["setuid", "dangling", "empty"]
        .iter()
        .for_each(|name| _ = lchown(root.join(name), Some(1234), Some(5678)));
    let _ = rustix::fs::lsetxattr(at(b"-r"), "user.note", b"\xff\0x", XattrFlags::empty());
    let before_1970 = SystemTime::UNIX_EPOCH - Duration::new(1000, 5);
    File::open(at(b"new\nline")).unwrap().set_modified(before_1970).unwrap();
    for (name, mode) in [
        ("setuid", 0o6751),
        ("sticky", 0o1777),
        ("closed/inner/a", 0o400),
        ("closed", 0o500),
        ("", 0o751),
    ] {
        fs::set_permissions(root.join(name), Permissions::from_mode(mode)).unwrap();
    }
}

/// The names of the files in `directory` that are opened while `work` runs.
fn opened_in(directory: &Path, work: impl FnOnce()) -> Vec<String> {
    let watch = inotify::init(inotify::CreateFlags::NONBLOCK).unwrap();
    inotify::add_watch(&watch, directory, inotify::WatchFlags::OPEN).unwrap();
    work();
    let mut buffer = [std::mem::MaybeUninit::uninit(); 4096];
    let (mut events, mut names) = (inotify::Reader::new(&watch, &mut buffer), Vec::new());
    while let Ok(event) = events.next() {
        let name =
            event.file_name().filter(|_| !event.events().contains(inotify::ReadFlags::ISDIR));
        names.extend(name.map(|name| name.to_string_lossy().into_owned()));
    }
    // The system merges repeated events, but only if they follow each other.
    names.dedup();
    names
}

#[test]
fn an_awkward_tree_comes_back_as_it_was_also_by_salvage_and_a_second_run_reads_nothing() {
    let home = Home::new();
    make_awkward(&home.path("in"));
    let expected = described(&home.path("in"));
    for place in ["whole", "b/under"] {
        assert_eq!(home.json(&["put", "-a", "in", place])["objects"], expected.len());
        let out = format!("out/{place}");
        home.ok(&["get", "-a", place, &out]);
        assert_eq!(described(&home.path(&out)), expected);
    }
    let rsync = ["-anic", "-HAX", "--delete", "in/", "out/whole/"];
    if let Ok(output) = Command::new("rsync").args(rsync).current_dir(home.path("")).output() {
        assert_eq!(
            (String::from_utf8_lossy(&output.stdout), output.status.code()),
            ("".into(), Some(0))
        );
    }
    assert!(home.path("out/whole/sparse").metadata().unwrap().blocks() < 1024);
    home.ok(&["salvage", "home", "--out", "rescued"]);
    assert_eq!(described(&home.path("rescued/b/under")), expected);

    for (directory, args) in
        [("in", ["put", "-a", "in", "whole"]), ("out/whole", ["get", "-a", "whole", "out/whole"])]
    {
        let opened = opened_in(&home.path(directory), || {
            assert_eq!(home.json(&args)["skipped"], expected.len())
        });
        assert_eq!(opened, [""; 0], "{args:?}");
    }
    // Malware can keep a file's size and its modification time.
    let spoil = |path: &str| {
        let file = File::options().write(true).open(home.path(path)).unwrap();
        let modified = file.metadata().unwrap().modified().unwrap();
        file.write_all_at(b"spoilt", 0).and_then(|()| file.set_modified(modified)).unwrap();
    };
    spoil("out/whole/setuid");
    home.ok(&["get", "-a", "whole", "out/whole"]);
    assert_eq!(described(&home.path("out/whole")), expected);
    spoil("in/sparse");
    assert_eq!(
        opened_in(&home.path("in"), || _ = home.ok(&["put", "-a", "in", "whole"])),
        ["sparse"]
    );
    assert!(home.get("whole/sparse").starts_with(b"spoilt"));
    fs::set_permissions(home.path("in/setuid"), Permissions::from_mode(0o600)).unwrap();
    assert_eq!(home.json(&["put", "-a", "in", "whole"])["updated"], 1);
}

#[test]
fn a_path_may_change_kind_and_nothing_is_written_through_a_link() {
    let home = Home::new();
    let (path, outside) = (home.path("in/p"), home.path("outside"));
    [&home.path("in"), &outside].into_iter().for_each(|it| fs::create_dir(it).unwrap());
    let file = || fs::write(&path, "file");
    let directory = || fs::create_dir(&path).and_then(|()| fs::write(path.join("child"), "child"));
    let link = || symlink(&outside, &path);
    let kinds: [&dyn Fn() -> std::io::Result<()>; 7] =
        [&file, &directory, &link, &directory, &file, &link, &file];
    for (number, make) in kinds.into_iter().enumerate() {
        let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
        make().unwrap();
        home.ok(&["put", "-a", "in", "b/keeping"]);
        home.ok(&["put", "-a", "--delete", "in", "b/mirror"]);
        let fresh = format!("fresh-{number}");
        home.ok(&["get", "-a", "b/keeping", &fresh]);
        let mirror = ["get", "-a", "--delete", "b/mirror", "again"];
        let planned = home.json(&[&mirror[..], &["--dry-run"]].concat());
        assert_eq!(home.json(&mirror)["deleted"], planned["deleted"], "{number}");
        for out in [&fresh[..], "again"] {
            assert_eq!(described(&home.path(out)), described(&home.path("in")), "{number} {out}");
        }
    }
    assert_eq!(home.keys("b/keeping"), ["keeping/", "keeping/p", "keeping/p/child"]);

    fs::remove_file(&path).and_then(|()| link()).unwrap();
    home.ok(&["put", "-a", "in", "b/hostile"]);
    home.put("b/hostile/p/planted", b"x");
    home.put("b/hostile/../outside/planted", b"x");
    for _ in 0..2 {
        home.fails(&["get", "-a", "b/hostile", "victim"], 1, "not a safe path");
        fs::remove_dir_all(home.path("victim/p"))
            .and_then(|()| symlink(&outside, home.path("victim/p")))
            .unwrap();
    }
    assert_eq!(fs::read_dir(&outside).unwrap().count(), 0);
}

#[test]
fn a_dry_run_lists_what_delete_would_do_and_exclusions_are_neither_sent_nor_deleted() {
    let home = Home::new();
    fs::create_dir_all(home.path("in/cache")).unwrap();
    ["a", "b.tmp", "cache/c"]
        .iter()
        .for_each(|name| fs::write(home.path("in").join(name), name).unwrap());
    ["t/gone", "t/old.tmp"].iter().for_each(|key| home.put(&format!("b/{key}"), b""));
    let put = ["put", "-r", "in", "b/t", "--delete", "--exclude", "*.tmp", "--exclude", "cache/"];
    let planned =
        json!([{ "action": "store", "name": "b/t/a" }, { "action": "delete", "name": "b/t/gone" }]);
    assert_eq!(home.json(&[&put[..], &["--dry-run"]].concat())["changes"], planned);
    assert_eq!(home.json(&["rm", "-r", "b/t", "--dry-run"])["objects"], 2);
    assert_eq!(home.keys("b"), ["t/gone", "t/old.tmp"]);
    assert_eq!(home.json(&put)["deleted"], 1);
    assert_eq!(home.keys("b"), ["t/a", "t/old.tmp"]);

    let get = ["get", "-r", "b/t", "in", "--delete", "--exclude", "*.tmp"];
    let before = tree(&home.path("in"));
    assert_eq!(home.json(&[&get[..], &["-n"]].concat())["deleted"], 2);
    assert!(tree(&home.path("in")) == before);
    home.ok(&get);
    assert!(tree(&home.path("in")).iter().map(|it| it.0.to_str().unwrap()).eq(["", "a", "b.tmp"]));

    fs::create_dir(home.path("unmounted")).unwrap();
    home.fails(&["put", "-a", "--delete", "unmounted", "b/t"], 1, "add --force");
    assert!(home.keys("b").contains(&"t/a".into()));

    home.fails(&["get", "-r", "b/t", "--delete"], 2, "name the directory");
    home.ok(&["get", "-r", "b/t", ".", "--delete"]);
    assert!(!home.path("in").exists() && home.path("home/owner.key").exists());
}
