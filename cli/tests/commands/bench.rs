//! `bench` reports what it did, and leaves nothing behind.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::home::{Home, eventually};

#[test]
fn it_measures_each_load_and_takes_its_bucket_away_again() {
    let home = Home::new();
    let figures =
        home.json(&["bench", "--size", "5MiB", "--objects", "20", "--object-size", "100"]);
    for (load, objects, size) in [("large", 1, 5 << 20), ("small", 20, 100)] {
        assert_eq!(
            (&figures[load]["objects"], &figures[load]["size"]),
            (&json!(objects), &json!(size))
        );
        for timing in [&figures[load]["put"], &figures[load]["get"]] {
            let [rate, seconds] =
                ["objects_per_second", "seconds"].map(|it| timing[it].as_f64().unwrap());
            assert!((rate * seconds - f64::from(objects)).abs() < 1e-6);
        }
    }
    assert_eq!(home.json(&["ls"]), json!([]));
    home.fails(&["bench", "--size", "0", "--objects", "0"], 2, "nothing to measure");
    home.fails(&["bench", "--bucket", "absent"], 1, "cannot use the bucket absent");
}

#[test]
fn interrupted_it_deletes_its_own_objects_and_no_other() {
    let home = Home::new();
    home.put("mine/kept", b"kept");
    let _server = home.serve();
    let arguments = ["bench", "--bucket", "mine", "--size", "0", "--objects", "1000000"];
    let bench = home.command(&arguments).spawn().unwrap();
    eventually("it had stored some", || home.keys("mine").len() > 20);
    kill_process(Pid::from_child(&bench), Signal::INT).unwrap();
    assert_eq!(bench.wait_with_output().unwrap().status.code(), Some(1));
    assert_eq!(home.keys("mine"), ["kept"]);
}
