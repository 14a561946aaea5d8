//! Access keys, links and public access, and copies that share their data.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use datacube_client::shared_settings::SharedSettings;
use datacube_gateway::{Access, KeyOptions};
use datacube_node::Versioning;
use datacube_rig::peers::wire;
use datacube_rig::workload::{get, name, put};
use datacube_rig::{FaultProfile, eventually, for_each_seed, simulate};
use datacube_tests::scenario::{Counts, access};
use tokio::time::{Instant, sleep_until};

use crate::collection::{outlast_read_grace, segments_held};
use crate::failover::{TIMEOUT, simulate_settled};
use crate::merges::{heal, two_sides};
use crate::versions::{change_rules, remove};

#[test]
fn a_revocation_reaches_every_gateway_within_ten_seconds_also_one_that_is_cut_off() {
    let mut total = Counts::default();
    for_each_seed(0..3, |seed| {
        access::run(seed).0.into_iter().for_each(|(what, times)| total.add(what, times))
    });
    for what in
        ["reads served", "reads denied after a revocation", "reads refused for want of settings"]
    {
        assert!(total.0.get(what).is_some_and(|times| *times > 0), "there were no {what}: {total}");
    }
}

#[test]
fn a_merge_keeps_the_keys_that_either_side_made_and_none_that_either_revoked() {
    simulate_settled(1, 12, async |rig| {
        let (access, options) = (Access::new(rig.client()), KeyOptions::default());
        for name in ["kept", "old-0", "old-1"] {
            access.create_key(name, &options).await.unwrap();
        }
        for (number, side) in two_sides(rig).await.map(Access::new).iter().enumerate() {
            side.revoke_key(&format!("old-{number}")).await.unwrap();
            side.create_key(&format!("new-{number}"), &options).await.unwrap();
        }
        let keys = Access::new(heal(rig).await).keys().await.unwrap();
        assert_eq!(Vec::from_iter(keys.iter().map(|it| &it.name)), ["kept", "new-0", "new-1"]);
    });
}

#[test]
fn another_owner_who_takes_the_name_of_the_settings_bucket_gains_nothing() {
    simulate(2, 4, async |rig| {
        let client = rig.client();
        let suffix =
            data_encoding::HEXLOWER.encode(&SharedSettings(&client).digest("bucket 0")[..12]);
        let squatter = rig.owner_beside(1).await;
        let squatter = rig.client_of(squatter, rig.network());
        put(
            &squatter,
            &format!("zz-datacube-settings-{suffix}/keys/A").parse().unwrap(),
            b"planted",
        )
        .await
        .unwrap();
        Access::new(client).create_key("mine", &KeyOptions::default()).await.unwrap();
        let later = rig.client();
        assert_eq!(Access::new(later.clone()).keys().await.unwrap().len(), 1);
        assert!(later.buckets().await.unwrap().is_empty());
    });
}

#[test]
fn a_copy_shares_data_only_where_that_is_counted_and_it_lasts_until_the_last_copy_goes() {
    simulate_settled(3, 12, async |rig| {
        let client = rig.client();
        let copy = async |from, to| {
            client.stage_copy(&client.open(&name(from)).await.unwrap(), &name(to)).await.unwrap()
        };
        put(&client, &name("source"), &[1; 9000]).await.unwrap();
        assert!(copy("source", "copy").await.is_none());
        change_rules(&client, |rules| rules.versioning = Versioning::Suspended).await;
        put(&client, &name("source"), &[1; 9000]).await.unwrap();
        assert!(copy("source", "copy").await.is_none());
        remove(&client, &name("source"), "null").await.unwrap();

        change_rules(&client, |rules| rules.versioning = Versioning::Enabled).await;
        let first = put(&client, &name("source"), &[2; 90_000]).await.unwrap().version_id.unwrap();
        let held = segments_held(rig);
        let second =
            copy("source", "copy").await.unwrap().commit().await.unwrap().version_id.unwrap();
        assert!(segments_held(rig) <= held);
        remove(&client, &name("source"), &first).await.unwrap();
        outlast_read_grace().await;
        assert!(get(&client, &name("copy")).await.unwrap() == [2; 90_000]);

        let late = copy("copy", "late").await.unwrap();
        remove(&client, &name("copy"), &second).await.unwrap();
        assert!(matches!(late.commit().await, Err(datacube_node::Error::Replaced)));
        outlast_read_grace().await;
        eventually("the space came back", async || segments_held(rig) == 0).await;
    });
}

#[test]
fn a_rename_on_one_side_of_a_partition_keeps_its_data_although_the_copy_is_slow_to_merge() {
    let blocked = Arc::new(AtomicUsize::new(0));
    for turn in 0..2 {
        simulate_settled(4, 12, async |rig| {
            let client = rig.client();
            change_rules(&client, |rules| rules.versioning = Versioning::Enabled).await;
            let id = put(&client, &name("source"), &[1; 9000]).await.unwrap().version_id.unwrap();
            let side = &two_sides(rig).await[turn];
            let copy =
                side.stage_copy(&side.open(&name("source")).await.unwrap(), &name("renamed")).await;
            copy.unwrap().unwrap().commit().await.unwrap();
            remove(side, &name("source"), &id).await.unwrap();

            let (blocked, until) =
                (blocked.clone(), Instant::now() + Duration::from_secs(20 * TIMEOUT));
            rig.sim_network().block(move |_, frame| {
                let is_copy = wire::kind(&frame.head) == Some(wire::SUBMIT)
                    && frame.head.windows(7).any(|it| it == b"renamed");
                let is_blocked = is_copy && Instant::now() < until;
                blocked.fetch_add(is_blocked.into(), Relaxed);
                is_blocked
            });
            rig.sim_network().set_faults(FaultProfile::default());
            sleep_until(until).await;
            assert!(get(&heal(rig).await, &name("renamed")).await.unwrap() == [1; 9000]);
        });
    }
    assert!(blocked.load(Relaxed) > 0);
}
