//! `kill -9` at random moments under load, for `DATACUBE_ROUNDS` rounds.

use std::fs;
use std::path::Path;
use std::sync::atomic::AtomicBool;

use crate::home::{Home, Server, eventually};
use crate::ledger::{Ending, Frontend, Ledger};
use crate::{pause_up_to, roll, setting};

const NODES: usize = 8;
const BUCKETS: [&str; 2] = ["first", "second"];

/// Leaves the index of a store alone, or deletes it, or damages it. Returns whether it did either.
fn maybe_spoil_index(store: &Path) -> bool {
    let index = store.join("index.redb");
    let Ok(mut bytes) = fs::read(&index) else { return false };
    match roll(8) {
        0 => fs::remove_file(index).unwrap(),
        1 => {
            bytes.iter_mut().skip(roll(8192)).step_by(61).for_each(|byte| *byte ^= 0x55);
            fs::write(index, bytes).unwrap();
        }
        _ => return false,
    }
    true
}

#[test]
fn nodes_that_are_killed_lose_no_acknowledged_write_and_need_only_starting() {
    let (home, is_over) = (&Home::new(), &AtomicBool::new(false));
    home.ok(&["dev", "up", "--nodes", &NODES.to_string()]);
    let (nodes, mut kills, mut spoilt) = (home.dev_nodes(), 0, 0);
    let ledgers = std::thread::scope(|scope| {
        let ending = Ending(is_over);
        let writers =
            BUCKETS.map(|bucket| scope.spawn(move || Ledger::keep(home, bucket, 300, is_over)));
        for _ in 0..setting("DATACUBE_ROUNDS", 10) {
            pause_up_to(1000);
            let (first, count) = (roll(NODES), [1, 1, 1, 2, 3, NODES][roll(6)]);
            let victims = Vec::from_iter(nodes.iter().cycle().skip(first).take(count));
            let names = home.kill(|node| victims.iter().any(|it| it["id"] == node["id"]));
            let stores =
                victims.iter().map(|node| Path::new(node["dir"].as_str().unwrap()).join("store"));
            (kills, spoilt) =
                (kills + names.len(), spoilt + stores.filter(|it| maybe_spoil_index(it)).count());
            home.ok(&Vec::from_iter(
                ["dev", "start"].into_iter().chain(names.iter().map(String::as_str)),
            ));
        }
        drop(ending);
        writers.map(|writer| writer.join().unwrap())
    });
    println!("{kills} processes were killed, and {spoilt} indexes deleted or damaged");
    ledgers.iter().zip(BUCKETS).for_each(|(ledger, bucket)| ledger.audit(home, bucket));
    eventually("every holder had its share", || home.run(&["verify"], b"").status.success());
}

/// Kills each command after a random wait, unless it has finished. The command runs the node too.
struct Interrupted<'a>(&'a Home);

impl Interrupted<'_> {
    fn run(&self, args: &[&str]) -> bool {
        let mut command = Server(self.0.command(args).spawn().unwrap());
        pause_up_to(250);
        command.0.try_wait().unwrap().is_some_and(|status| status.success())
    }
}

impl Frontend for Interrupted<'_> {
    fn store(&self, name: &str, class: &str, bytes: &[u8]) -> bool {
        fs::write(self.0.path("in"), bytes).unwrap();
        // One node is too few for that class.
        self.run(&["put", "in", name, "--class", if class == "archive" { "hybrid" } else { class }])
    }

    fn delete(&self, name: &str) -> bool {
        self.run(&["rm", name])
    }

    fn fetch(&self, name: &str) -> Option<Vec<u8>> {
        self.0.fetch(name)
    }
}

#[test]
fn a_command_that_is_killed_with_its_own_node_loses_no_acknowledged_write() {
    let (home, mut ledger) = (Home::new(), Ledger::default());
    while ledger.acknowledged == 0 {
        ledger.write(&home, "lone/first".into());
    }
    while (ledger.failed as u64) < setting("DATACUBE_ROUNDS", 10) {
        ledger.write(&Interrupted(&home), format!("lone/{}", roll(100)));
        maybe_spoil_index(&home.path("home/store"));
    }
    ledger.audit(&home, "lone");
}
