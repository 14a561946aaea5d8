//! `access`, `link` and `bucket --public`, on a laptop.

use std::fs;

use serde_json::json;

use crate::home::Home;

#[test]
fn keys_are_made_listed_and_revoked_and_their_bucket_is_never_shown() {
    let home = Home::new();
    assert_eq!(home.json(&["access", "ls"]), json!([]));
    let made = home.json(&[
        "access",
        "create",
        "a",
        "--bucket",
        "b/p",
        "--bucket",
        "c",
        "--read-only",
        "--expires",
        "1d",
    ]);
    assert_eq!((&made["buckets"], &made["rights"]), (&json!(["b/p/", "c/"]), &json!("read-only")));
    home.fails(&["access", "create", "a"], 1, "called a already");
    home.fails(&["access", "create", "my key"], 1, "like photo-backup");
    home.fails(&["access", "create", "b", "--bucket", "b/p/*"], 2, "no wildcard");
    home.fails(
        &["access", "create", "b", "--read-only", "--append-only"],
        2,
        "cannot be used with",
    );
    let listed = home.json(&["access", "ls"]);
    assert!(listed[0]["access_key"] == made["access_key"] && listed[0].get("secret_key").is_none());
    assert_eq!((home.json(&["ls"]), &home.json(&["du"])["objects"]), (json!([]), &json!(0)));
    assert_eq!(home.json(&["access", "rm", made["access_key"].as_str().unwrap()])["name"], "a");
    home.fails(&["access", "rm", "a"], 1, "no access key called a");
}

#[test]
fn a_key_for_what_is_an_object_and_no_folder_comes_with_a_warning() {
    let home = Home::new();
    home.put("b/folder/file", b"");
    for (name, scope, warns) in [("a", "b/folder/file", true), ("b", "b/folder", false)] {
        let said = home.output(&["access", "create", name, "--bucket", scope], b"").stderr;
        assert_eq!(String::from_utf8_lossy(&said).contains("is an object"), warns, "{scope}");
    }
}

#[test]
fn a_link_is_made_only_to_what_exists_and_names_the_last_gateway() {
    let home = Home::new();
    home.put("b/folder/é", b"");
    home.fails(&["link", "b/folder"], 1, "add a /");
    home.fails(&["link", "b/other/"], 1, "nothing in that folder");
    home.fails(&["link", "b/other"], 1, "cannot make a link to b/other");
    home.fails(&["link", "b/", "--endpoint", "s3.example.org"], 2, "a scheme and a host");
    assert!(home.ok(&["link", "b/"]).starts_with("http://127.0.0.1:7480/.link/"));
    fs::write(home.path("home/s3.endpoint"), "HTTPS://s3.example.org/\r\n").unwrap();
    let url = home.ok(&["link", "b/folder/é"]);
    assert!(url.starts_with("https://s3.example.org/.link/") && url.ends_with("/%C3%A9"), "{url}");
    home.ok(&["link", "--revoke", &url]);
    home.fails(&["link", "--revoke", &url], 1, "no such link");
    assert_eq!(home.json(&["link", "--list"]).as_array().unwrap().len(), 1);
}

#[test]
fn a_bucket_is_made_public_and_private_again() {
    let home = Home::new();
    home.put("b/k", b"");
    for (switch, is_public) in [("on", true), ("off", false), ("on", true)] {
        assert_eq!(home.json(&["bucket", "b", "--public", switch])["public"], is_public);
        assert_eq!(
            [&home.json(&["ls"])[0]["public"], &home.json(&["ls", "b"])[0]["public"]],
            [is_public; 2]
        );
    }
    home.fails(&["bucket", "missing", "--public", "off"], 1, "cannot look up missing");
}
