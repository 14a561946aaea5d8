//! A home in a temporary directory, and the program run in it.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub(crate) const SEGMENT: usize = 4 << 20;

pub(crate) struct Home(tempfile::TempDir);

/// A process that is killed when this is dropped.
pub(crate) struct Server(pub(crate) Child);

impl Home {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// A path in the directory that commands run in. The home itself is `home` in there.
    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_datacube"));
        command.args(args).current_dir(&self.0).env_clear().env("DATACUBE_HOME", self.path("home"));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub(crate) fn run(&self, args: &[&str], input: &[u8]) -> Output {
        let mut child = self.command(args).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        })
    }

    #[track_caller]
    pub(crate) fn output(&self, args: &[&str], input: &[u8]) -> Output {
        let output = self.run(args, input);
        assert!(output.status.success(), "{args:?}: {}", String::from_utf8_lossy(&output.stderr));
        output
    }

    #[track_caller]
    pub(crate) fn ok(&self, args: &[&str]) -> String {
        String::from_utf8(self.output(args, b"").stdout).unwrap().trim_end().to_owned()
    }

    #[track_caller]
    pub(crate) fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.ok(&[args, &["--json"]].concat())).unwrap()
    }

    /// Requires this exit status, and these words on standard error.
    #[track_caller]
    pub(crate) fn fails(&self, args: &[&str], status: i32, words: &str) {
        let output = self.run(args, b"");
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(status) && said.contains(words),
            "{args:?}: {}: {said}",
            output.status
        );
    }

    #[track_caller]
    pub(crate) fn put(&self, name: &str, bytes: &[u8]) {
        self.output(&["put", "-", name], bytes);
    }

    #[track_caller]
    pub(crate) fn get(&self, name: &str) -> Vec<u8> {
        self.output(&["get", name, "-"], b"").stdout
    }

    pub(crate) fn keys(&self, place: &str) -> Vec<String> {
        let listing = self.json(&["ls", place]);
        listing
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["key"].as_str().unwrap().into())
            .collect()
    }

    /// Sends SIGKILL to the dev nodes that `is_chosen`, and returns their names once they have gone.
    pub(crate) fn kill(&self, is_chosen: impl Fn(&Value) -> bool) -> Vec<String> {
        let chosen = || Vec::from_iter(self.dev_nodes().into_iter().filter(&is_chosen));
        let nodes = chosen();
        for node in &nodes {
            signal(node["pid"].as_u64().unwrap() as u32, Signal::KILL);
        }
        eventually("they had gone", || chosen().iter().all(|node| node["pid"].is_null()));
        nodes.iter().map(|node| node["name"].as_str().unwrap().into()).collect()
    }

    pub(crate) fn dev_nodes(&self) -> Vec<Value> {
        self.json(&["dev", "ls"]).as_array().unwrap().clone()
    }

    /// Runs `serve`, and returns once the node is listening.
    pub(crate) fn serve(&self) -> Server {
        self.serve_with(&[])
    }

    pub(crate) fn serve_with(&self, flags: &[&str]) -> Server {
        let log = fs::File::create(self.path("serve.log")).unwrap();
        let server =
            Server(self.command(&[&["serve"], flags].concat()).stderr(log).spawn().unwrap());
        eventually("the node served", || {
            fs::read_to_string(self.path("serve.log")).unwrap().contains("is serving")
        });
        server
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        if self.path("home/dev").exists() {
            self.run(&["dev", "down"], b"");
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

/// The status and the body, from the admin port at `page`.
pub(crate) fn ask(page: &Value, request: &str, host: &str) -> (u16, String) {
    let address = page.as_str().unwrap().trim_start_matches("http://").trim_end_matches('/');
    let (mut socket, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
    write!(socket, "{request} HTTP/1.1\r\nHost: {host}\r\n\r\n").unwrap();
    socket.read_to_string(&mut reply).unwrap();
    (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.into())
}

pub(crate) fn get(page: &Value, path: &str) -> (u16, String) {
    ask(page, &format!("GET {path}"), "localhost")
}

pub(crate) fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    for _ in 0..3000 {
        if holds() {
            return;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    panic!("it never came about that {what}");
}

pub(crate) fn noise(seed: usize, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Everything under `root`, by relative path: a file's bytes, or `None` for anything else.
pub(crate) fn tree(root: &Path) -> Vec<(PathBuf, Option<Vec<u8>>)> {
    let entries = walkdir::WalkDir::new(root).sort_by_file_name().into_iter().map(Result::unwrap);
    let contents = |entry: &walkdir::DirEntry| {
        entry.file_type().is_file().then(|| fs::read(entry.path()).unwrap())
    };
    entries
        .map(|entry| (entry.path().strip_prefix(root).unwrap().into(), contents(&entry)))
        .collect()
}
