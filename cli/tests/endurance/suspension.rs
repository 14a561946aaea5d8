//! Transfers whose process is stopped for longer than its connections last, as on a laptop that sleeps.

use std::io::{Read, Write};
use std::thread::{scope, sleep};
use std::time::Duration;

use rustix::process::Signal;

use crate::home::{Home, SEGMENT, noise, signal};

const SUSPENSION: Duration = Duration::from_secs(35);

fn suspend(pid: u32) {
    signal(pid, Signal::STOP);
    sleep(SUSPENSION);
    signal(pid, Signal::CONT);
}

fn put(home: &Home, class: &str, bytes: &[u8]) {
    let name = format!("b/{class}");
    let mut child = home.command(&["put", "-", &name, "--class", class]).spawn().unwrap();
    let (mut input, (first, rest)) = (child.stdin.take().unwrap(), bytes.split_at(bytes.len() / 2));
    input.write_all(first).unwrap();
    suspend(child.id());
    let written = input.write_all(rest);
    drop(input);
    let output = child.wait_with_output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && written.is_ok(), "{class}: {said}");
    assert!(home.get(&name) == bytes);
}

fn get(home: &Home, bytes: &[u8]) {
    let mut child = home.command(&["get", "b/read", "-"]).spawn().unwrap();
    let (mut output, mut read) = (child.stdout.take().unwrap(), vec![0; SEGMENT + 1]);
    output.read_exact(&mut read).unwrap();
    suspend(child.id());
    output.read_to_end(&mut read).unwrap();
    let said = child.wait_with_output().unwrap().stderr;
    assert!(read == bytes, "{}", String::from_utf8_lossy(&said));
}

#[test]
fn puts_and_gets_that_are_suspended_half_way_reconnect_and_finish() {
    let (home, bytes) = (&Home::new(), &noise(0, 15 * SEGMENT));
    home.ok(&["dev", "up", "--nodes", "6"]);
    home.put("b/read", bytes);
    scope(|scope| {
        for class in ["hybrid", "replicated", "lean"] {
            scope.spawn(move || put(home, class, bytes));
        }
        get(home, bytes);
    });
}
