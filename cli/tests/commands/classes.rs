//! Storage classes on node processes, and a cloud.

use std::fs;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::Value;

use crate::home::{Home, SEGMENT, eventually, noise, tree};
use crate::s3;

fn set_up_cloud(home: &Home, endpoint: &str, bucket: &str, secret: &str) -> Result<(), String> {
    let mut command = home.command(&["cloud", "--endpoint", endpoint, "--bucket", bucket]);
    command
        .env("DATACUBE_CLOUD_ACCESS_KEY", s3::ACCESS_KEY)
        .env("DATACUBE_CLOUD_SECRET_KEY", secret);
    let output = command.output().unwrap();
    output.status.success().then_some(()).ok_or(String::from_utf8(output.stderr).unwrap())
}

fn holders(stat: &Value) -> Vec<Value> {
    let shards = stat["segments"][0]["shards"].as_array().unwrap();
    shards.iter().flat_map(|shard| shard["holders"].as_array().unwrap().clone()).collect()
}

#[test]
fn classes_are_chosen_by_the_write_or_the_bucket_and_objects_are_converted() {
    let (home, bytes) = (Home::new(), noise(1, SEGMENT + 1));
    fs::write(home.path("in"), &bytes).unwrap();
    home.fails(&["put", "in", "b/k", "--class", "cheap"], 2, "the classes are hybrid, lean");
    home.fails(&["put", "in", "b/k", "--class", "lean", "--copies", "2"], 2, "--copies is for");
    home.ok(&["dev", "up", "--nodes", "8", "--membership-timeout", "5s"]);

    let auto = home.output(&["put", "in", "b/auto", "--class", "auto", "--nines", "4"], b"");
    assert!(
        String::from_utf8_lossy(&auto.stderr).contains("auto chose archive: any 4 of 8 shards")
    );
    assert_eq!(
        home.json(&["put", "in", "b/t/archive", "--class", "archive"])["shortfalls"][0],
        "nodes"
    );
    assert_eq!(home.json(&["bucket", "b", "--class", "replicated", "--copies", "2"])["copies"], 2);
    home.put("b/t/default", &bytes);
    assert_eq!(
        home.json(&["stat", "b/t/default"])["segments"][0]["copies"].as_array().unwrap().len(),
        2
    );
    assert_eq!(home.json(&["convert", "-r", "b/t"])["objects"], 1);
    assert_eq!(home.json(&["convert", "b/t/default", "--class", "lean"])["class"], "lean");
    assert_eq!(home.json(&["stat", "b/t/archive"])["class"], "replicated");
    assert!(["b/auto", "b/t/archive", "b/t/default"].iter().all(|name| home.get(name) == bytes));
    assert!(home.json(&["plan", "redundancy", "--live"])["availability"].as_f64().unwrap() > 0.9);

    let lost = holders(&home.json(&["stat", "b/auto"]))[7].clone();
    home.kill(|node| node["id"] == lost);
    assert!(home.get("b/auto") == bytes);
    eventually("everything was verified", || home.run(&["verify"], b"").status.success());
}

#[test]
fn a_private_object_outlives_the_cloud_or_its_peers_and_its_owner_repairs_it() {
    let (home, bytes) = (Home::new(), noise(1, SEGMENT + 1));
    fs::write(home.path("in"), &bytes).unwrap();
    let nodes = home.json(&["dev", "up", "--nodes", "10", "--membership-timeout", "5s"]);
    let (server, put) =
        (s3::Server::start(&home.path("cloud")), ["put", "in", "b/k", "--class", "private"]);
    home.fails(&put, 1, "needs a cloud bucket");
    set_up_cloud(&home, &server.endpoint, s3::BUCKET, s3::SECRET_KEY).unwrap();
    home.fails(&[&put[..], &["--nines", "9"]].concat(), 1, "the best that they give is");
    for (status, words) in [(503, "throttling"), (500, "the cloud failed (InternalError)")] {
        server.status.store(status, SeqCst);
        home.fails(&put, 1, words);
    }
    server.status.store(0, SeqCst);
    home.ok(&put);

    let stat = home.json(&["stat", "b/k"]);
    let (holders, in_cloud) =
        (holders(&stat), stat["segments"][0]["shards_in_cloud"].as_array().unwrap().len());
    // It takes 33 shards to be as long as the data.
    assert!(
        (1..33).contains(&in_cloud)
            && holders.iter().all(|one| holders.iter().filter(|other| one == *other).count() < 33)
    );
    assert!(stat["healthy"] == true && stat["survives"]["cloud"] == true, "{stat}");
    server.status.store(500, SeqCst);
    assert!(home.get("b/k") == bytes);
    server.status.store(0, SeqCst);

    // As many as it says that it survives, and enough that the peers alone are too few.
    let (status, mut lost) = (home.json(&["status"]), holders.clone());
    lost.dedup();
    lost.sort_by_key(|id| status["clusters"][0]["core"].as_array().unwrap().contains(id));
    lost.truncate(stat["survives"]["nodes"].as_u64().unwrap() as usize);
    assert!(holders.iter().filter(|id| !lost.contains(id)).count() < 33, "{stat}");
    home.kill(|node| lost.contains(&node["id"]));
    assert!(home.get("b/k") == bytes);
    server.status.store(500, SeqCst);
    home.fails(&["get", "b/k", "out"], 1, "the cloud failed");
    server.status.store(0, SeqCst);

    eventually("status said so", || {
        home.ok(&["status"]).contains("repair is due: 2 private segments")
    });
    home.fails(&["verify"], 1, "short of full redundancy");
    home.ok(&["dev", "add", "--nodes", &(nodes.as_array().unwrap().len() / 2).to_string()]);
    home.ok(&["repair"]);
    eventually("it no longer did", || home.json(&["status"])["private_repairs_due"] == 0);
    // The exported key is all that a new machine needs, for the cloud too.
    let laptop = Home::new();
    laptop.output(&["key", "import"], home.ok(&["key", "export"]).as_bytes());
    assert!(laptop.get("b/k") == bytes && laptop.json(&["cloud"]) == home.json(&["cloud"]));
    home.ok(&["rm", "b/k"]);
    assert!(tree(&home.path("cloud/remote")).iter().all(|(_, file)| file.is_none()));
    let endpoint = server.endpoint.clone();
    drop(server);
    assert!(
        set_up_cloud(&home, &endpoint, s3::BUCKET, s3::SECRET_KEY)
            .unwrap_err()
            .contains("cannot be reached")
    );
}

#[test]
fn a_cloud_is_checked_before_it_is_saved_and_is_not_called_without_keys() {
    let home = Home::new();
    let server = s3::Server::start(&home.path("cloud"));
    assert!(
        set_up_cloud(&home, &server.endpoint, s3::BUCKET, " ")
            .unwrap_err()
            .contains("keys are missing")
    );
    home.put("b/first", b"starts the network");
    fs::write(
        home.path("home/cloud.toml"),
        format!("endpoint = '{}'\nbucket = 'remote'", server.endpoint),
    )
    .unwrap();
    fs::write(home.path("in"), "secret").unwrap();
    home.fails(&["put", "in", "b/k", "--class", "private"], 1, "secret key is missing");
    assert_eq!((server.connections.load(SeqCst), home.get("b/first").len()), (0, 18));

    assert!(
        set_up_cloud(&home, &server.endpoint, s3::BUCKET, "wrong")
            .unwrap_err()
            .contains("refused the keys")
    );
    assert!(!fs::read_to_string(home.path("home/cloud.toml")).unwrap().contains("wrong"));
    set_up_cloud(&home, &server.endpoint, s3::BUCKET, s3::SECRET_KEY).unwrap();
    assert!(!home.ok(&["cloud", "--json"]).contains(s3::SECRET_KEY));
    home.fails(&["put", "in", "b/k", "--class", "private"], 1, "add nodes");
}
