//! Files that cannot be stored as they are.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use crate::home::{Home, SEGMENT, noise};

#[test]
fn a_file_that_keeps_changing_leaves_the_earlier_object() {
    let home = Home::new();
    let earlier = noise(1, 100_000);
    home.put("b/k", &earlier);
    fs::create_dir(home.path("in")).unwrap();
    fs::write(home.path("in/still"), "still").unwrap();
    // Long enough that no reading fits between two writes, even on a busy machine.
    let file = File::create(home.path("in/k")).unwrap();
    file.set_len(8 * SEGMENT as u64).unwrap();

    thread::scope(|scope| {
        let puts = scope.spawn(|| {
            home.fails(&["put", "in/k", "b/k"], 1, "the file changed");
            home.fails(&["put", "-r", "in", "b"], 1, "the file changed");
            let input = File::open(home.path("in/k")).unwrap();
            let redirected = home.command(&["put", "-", "b/k"]).stdin(input).output().unwrap();
            assert!(String::from_utf8_lossy(&redirected.stderr).contains("the file changed"));
        });
        for count in (0u64..).take_while(|_| !puts.is_finished()) {
            file.write_all_at(&count.to_le_bytes(), 0).unwrap();
            thread::sleep(Duration::from_millis(1));
        }
    });
    assert!(home.get("b/k") == earlier && home.get("b/still") == b"still");
}

#[test]
fn standard_input_is_read_from_where_it_stands_and_a_file_of_no_true_length_to_its_end() {
    let home = Home::new();
    fs::write(home.path("in"), "header, body").unwrap();
    let mut input = File::open(home.path("in")).unwrap();
    input.seek(SeekFrom::Start(8)).unwrap();
    assert!(home.command(&["put", "-", "b/k"]).stdin(input).output().unwrap().status.success());
    assert_eq!(home.get("b/k"), b"body");
    home.ok(&["put", "/proc/sys/kernel/random/uuid", "b/k"]);
    assert_eq!(home.get("b/k").len(), 37);
}

#[test]
fn a_file_over_the_limit_is_refused_before_any_of_it_is_sent() {
    let home = Home::new();
    home.ok(&["init", "--capacity", "6MB"]);
    fs::create_dir(home.path("in")).unwrap();
    File::create(home.path("in/huge")).unwrap().set_len((8 << 40) + 1).unwrap();
    fs::write(home.path("in/small"), "small").unwrap();

    home.fails(&["put", "in/huge", "b/huge"], 1, "at most 8 TiB");
    home.fails(&["put", "-r", "in", "b"], 1, "at most 8 TiB");
    home.fails(&["bench", "--size", "9TiB"], 1, "at most 8 TiB");
    let input = File::open(home.path("in/huge")).unwrap();
    let redirected = home.command(&["put", "-", "b/huge"]).stdin(input).output().unwrap();
    assert!(String::from_utf8_lossy(&redirected.stderr).contains("at most 8 TiB"));
    assert_eq!(home.keys("b"), ["small"]);
    assert!(home.json(&["status"])["capacity"]["used_bytes"].as_u64().unwrap() < 1 << 20);
}
