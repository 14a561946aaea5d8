//! The planner's commands.

use std::fs;

use serde_json::json;

use crate::home::Home;

#[test]
fn redundancy_is_by_the_exact_tail() {
    let home = Home::new();
    let plan = home.json(&["plan", "redundancy", "--availability", "85%", "--nines", "4"]);
    assert_eq!(
        [&plan["copies"], &plan["shards"], &plan["recommended"]],
        [&json!(5), &json!(15), &json!("archive")]
    );
    assert!(
        home.ok(&["plan", "redundancy", "--availability", "0.999", "--nines", "4"])
            .contains("recommended: erasure")
    );
    home.fails(&["plan", "redundancy", "--availability", "85", "--nines", "4"], 2, "like 0.999");
    home.fails(&["plan", "redundancy", "--availability", "0"], 2, "never up");
    assert_eq!(home.json(&["plan", "attack"])["stretch"], 16.72);
    let upkeep = [
        "plan",
        "upkeep",
        "--data",
        "1000TB",
        "--redundancy",
        "24",
        "--nodes",
        "1000000",
        "--lifetime",
        "30d",
    ];
    assert_eq!(home.json(&upkeep)["bytes_per_second"].as_f64().unwrap().round(), 18_519.0);
    assert_eq!(
        home.json(&["plan", "peer", "--stayed", "3h", "--wanted", "1h"])["availability"],
        0.75
    );
    assert!(!home.path("home").exists());
}

#[test]
fn an_upload_is_planned_from_a_table_as_a_spreadsheet_saves_it() {
    let home = Home::new();
    let rows = [
        "Cloud;51,21;99,9999%",
        "é;51,31;99,89%",
        ";;",
        "b;47,81;0,9992",
        "c;52,01;0,9988",
        "d;52,54;0,9987",
        "e;48,33;0,999",
    ];
    let text =
        format!("\u{feff}Our nodes;;\r\nNAME;Bandwidth_Mbps;Availability\r\n{}", rows.join("\r\n"));
    fs::write(
        home.path("nodes.csv"),
        Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)),
    )
    .unwrap();
    let upload = |target| ["plan", "upload", "nodes.csv", "--target", target, "--uplink", "100"];
    let plan = home.json(&upload("0.999999"));
    assert_eq!(plan["packets"], json!([14, 7, 7, 7, 7, 7]));
    assert!(
        plan["milliseconds"].as_f64().unwrap() < 4.015
            && plan["retrievability"].as_f64().unwrap() >= 0.999_999
    );
    home.fails(&upload("1"), 1, "achievable is 0.99999999");
    fs::write(home.path("nodes.csv"), "name,availability,bandwidth_mbps\n\na,high,5").unwrap();
    home.fails(&upload("0.9"), 1, "line 3: its availability is \"high\"");
}

#[test]
fn a_live_plan_is_printed_although_the_command_runs_the_only_node() {
    let home = Home::new();
    home.put("b/k", b"starts a network");
    assert!(home.json(&["plan", "redundancy", "--live"])["recommended"].is_string());
}
