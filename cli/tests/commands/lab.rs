//! The experiments, as commands. Their figures are tested beside them.

use std::fs;

use crate::home::Home;

#[test]
fn each_experiment_writes_a_plot_and_tables_that_its_seed_settles() {
    let home = Home::new();
    let list = home.json(&["lab", "list"]);
    let names =
        Vec::from_iter(list.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap()));
    assert_eq!(
        names.join(" "),
        "decoding availability overhead attack coding-vs-replication timeout cache upload"
    );
    for name in names {
        let run = |out| home.json(&["lab", "run", name, "--quick", "--seed", "7", "--out", out]);
        let (report, _) = (run("one"), run("two"));
        assert!(
            report["claims"][0]["paper"].is_string() && report["claims"][0]["ours"].is_string()
        );
        assert!(
            fs::read_to_string(home.path(format!("one/{name}.svg"))).unwrap().contains("<text")
        );
        assert!(
            fs::read_to_string(home.path(format!("one/{name}.csv"))).unwrap().lines().count() > 4
        );
    }
    for file in fs::read_dir(home.path("one")).unwrap().map(|file| file.unwrap().file_name()) {
        let [one, two] = ["one", "two"].map(|out| fs::read(home.path(out).join(&file)).unwrap());
        let is_timed = file == "decoding-times.csv" || file == "decoding.svg";
        assert!(one == two || is_timed, "{file:?}");
    }
    home.ok(&["lab", "run", "timeout", "--quick", "--seed", "8", "--out", "two"]);
    assert!(
        fs::read(home.path("one/timeout.csv")).unwrap()
            != fs::read(home.path("two/timeout.csv")).unwrap()
    );
    assert!(!home.path("home").exists());
}

#[test]
fn the_timeout_experiment_takes_a_trace_of_ones_own() {
    let home = Home::new();
    let days = (0..10).map(|day| format!("desk;{};{}\r\n", day * 86_400, day * 86_400 + 43_200));
    let text = format!("\u{feff}Node;Start;End\r\n{}", String::from_iter(days));
    fs::write(home.path("up.csv"), Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)))
        .unwrap();
    home.ok(&["lab", "run", "timeout", "--trace", "up.csv"]);
    let table = fs::read_to_string(home.path("lab-results/timeout.csv")).unwrap();
    // From the first noon on, it is up for half the time and never away for long enough to leave.
    assert!(table.contains("\nyour trace,12,0,0.5,14,"), "{table}");

    home.fails(
        &["lab", "run", "timeout", "--trace", "lab-results/timeout.csv"],
        2,
        "replace the trace",
    );
    home.fails(&["lab", "run", "cache", "--trace", "up.csv"], 2, "only `datacube lab run timeout`");
    home.fails(&["lab", "run", "timeout", "--trace", "none.csv"], 1, "cannot use none.csv");
    home.fails(&["lab", "run", "attack", "--out", "up.csv"], 1, "choose another --out");
    home.fails(&["lab", "run", "cash"], 2, "cache");
}
