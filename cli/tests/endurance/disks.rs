//! Every disk of twelve nodes replaced in turn, at the default membership timeout.

use std::fs;
use std::time::Instant;

use crate::home::{Home, SEGMENT, eventually, get, noise, tree};
use crate::s3;

/// Each class, with how many objects of 5,000 bytes it gets.
const CLASSES: [(&str, usize); 5] =
    [("replicated", 600), ("hybrid", 60), ("lean", 30), ("archive", 30), ("private", 10)];

#[test]
fn nothing_is_lost_when_each_disk_is_replaced_as_soon_as_the_last_is_ready() {
    let home = Home::new();
    let nodes = home.json(&["dev", "up", "--nodes", "12"]);
    let cloud = s3::Server::start(&home.path("cloud"));
    let mut command =
        home.command(&["cloud", "--endpoint", &cloud.endpoint, "--bucket", s3::BUCKET]);
    command.env("DATACUBE_CLOUD_ACCESS_KEY", s3::ACCESS_KEY);
    command.env("DATACUBE_CLOUD_SECRET_KEY", s3::SECRET_KEY);
    assert!(command.output().unwrap().status.success());
    for (class, count) in CLASSES {
        fs::create_dir(home.path(class)).unwrap();
        for (number, bytes) in [SEGMENT + 1, 100].into_iter().chain(vec![5000; count]).enumerate() {
            fs::write(home.path(format!("{class}/{number}")), noise(number, bytes)).unwrap();
        }
        home.ok(&["put", "-r", class, class, "--class", class]);
    }

    let (mut waits, mut repairs) = (Vec::new(), 0);
    for node in nodes.as_array().unwrap() {
        let directory = node["dir"].as_str().unwrap();
        let names = home.kill(|other| other["id"] == node["id"]);
        fs::remove_dir_all(format!("{directory}/store")).unwrap();
        let started = Instant::now();
        home.ok(&["dev", "start", &names[0]]);
        // Not from `status`, whose count would have the other nodes help with the refill.
        let log = fs::read_to_string(format!("{directory}/node.log")).unwrap();
        let page = log.rsplit("url=").next().unwrap().lines().next().unwrap().into();
        eventually("it was ready", || get(&page, "/ready").0 == 200);
        waits.push(started.elapsed());
        if home.ok(&["status"]).contains("repair is due") {
            home.ok(&["repair", "private"]);
            repairs += 1;
        }
    }
    println!("the nodes were ready after {waits:.1?}, and status asked for {repairs} repairs");
    assert!(repairs > 0);

    home.ok(&["verify"]);
    for (class, _) in CLASSES {
        let copy = format!("{class}-copy");
        home.ok(&["get", "-r", class, &copy]);
        assert!(tree(&home.path(copy)) == tree(&home.path(class)), "{class}");
    }
}
