//! Shard files.

use std::fs;

use crate::home::{Home, SEGMENT, noise, tree};

#[test]
fn a_file_comes_back_from_shards_that_are_missing_renamed_or_damaged() {
    for size in [0, 1, SEGMENT, 2 * SEGMENT + 5] {
        let home = Home::new();
        fs::write(home.path("in"), noise(size, size)).unwrap();
        assert_eq!(home.json(&["codec", "encode", "in", "shards", "--stretch", "2"])["shards"], 32);
        assert!(tree(&home.path("shards")).len() == 33 && !home.path("home").exists());
        home.fails(&["codec", "encode", "in", "shards"], 1, "has shards in it already");

        let shard = |index: usize| home.path(format!("shards/{index:03}.shard"));
        (0..4).for_each(|index| fs::remove_file(shard(index)).unwrap());
        fs::rename(shard(4), home.path("shards/renamed")).unwrap();
        fs::write(home.path("shards/README"), "not a shard").unwrap();
        for (index, at) in [(5, 0), (6, 200)] {
            let mut bytes = fs::read(shard(index)).unwrap();
            bytes[at] ^= 1;
            fs::write(shard(index), bytes).unwrap();
        }
        let said = home.output(&["codec", "decode", "shards", "out"], b"").stderr;
        assert!(String::from_utf8_lossy(&said).contains("006.shard is damaged"));
        assert!(fs::read(home.path("out")).unwrap() == noise(size, size));

        (7..20).for_each(|index| fs::remove_file(shard(index)).unwrap());
        home.fails(&["codec", "decode", "shards", "short"], 1, "too few shards");
        assert!(!home.path("short").exists());
    }
}

#[test]
fn the_other_codes_decode_from_their_last_shards_alone() {
    for (code, shards, kept, too_few) in [("lt", 50, 36, 32), ("regenerating", 14, 7, 6)] {
        let home = Home::new();
        fs::write(home.path("in"), noise(1, SEGMENT + 5)).unwrap();
        assert_eq!(
            home.json(&["codec", "encode", "in", "shards", "--code", code])["shards"],
            shards
        );
        let keep = |count| {
            (0..shards - count).for_each(|index| {
                _ = fs::remove_file(home.path(format!("shards/{index:03}.shard")))
            })
        };
        keep(kept);
        home.ok(&["codec", "decode", "shards", "out"]);
        assert!(fs::read(home.path("out")).unwrap() == noise(1, SEGMENT + 5));
        keep(too_few);
        home.fails(&["codec", "decode", "shards", "short"], 1, "too few shards");
    }
}
