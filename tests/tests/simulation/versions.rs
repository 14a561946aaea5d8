//! Versions, locks and lifecycle rules, on the library's side.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use datacube_node::{
    BucketName, BucketRules, Class, Client, DeleteOptions, Error, LifecycleRule, ObjectName,
    Refusal, Retention, RetentionMode, TAG_PREFIX, Versioning, Which,
};
use datacube_rig::workload::{get, name, options, put};
use datacube_rig::{Rig, Setup, eventually, for_each_seed, simulate, simulate_with};
use datacube_storage::{Batch, Reader, Store};
use datacube_tests::scenario::{Counts, versions};
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::collection::{outlast_read_grace, segments_held};
use crate::failover::{TIMEOUT, simulate_settled};
use crate::merges::{heal, two_sides};

const MINUTE: Duration = Duration::from_secs(60);

fn bucket() -> BucketName {
    name("any").bucket().clone()
}

pub(crate) async fn change_rules(client: &Client, change: impl Fn(&mut BucketRules) + Sync) {
    client
        .create_bucket(&bucket(), &client.new_bucket_settings(&bucket()).await, "")
        .await
        .unwrap();
    let change = |rules: &mut BucketRules| {
        change(rules);
        Ok(())
    };
    client.change_bucket_rules(&bucket(), change).await.unwrap();
}

async fn allow_locks(client: &Client) {
    change_rules(client, |rules| {
        (rules.versioning, rules.allows_locks) = (Versioning::Enabled, true)
    })
    .await;
}

pub(crate) async fn remove(client: &Client, name: &ObjectName, id: &str) -> Result<(), Error> {
    let mut options = DeleteOptions::default();
    options.version_id = Some(id.into());
    client.delete_with(name, &options, None).await.map(drop)
}

pub(crate) async fn restore_at(client: &Client, prefix: &str, time: SystemTime) {
    for past in client.list_at(&bucket(), prefix, time, None).await.unwrap().keys {
        client.restore(&past).await.unwrap();
    }
}

/// The first byte of each version of `key`, newest first. A delete marker gives 0.
async fn history(client: &Client, key: &str) -> Vec<u8> {
    let mut firsts = Vec::new();
    for version in client.list_versions(&bucket(), key, "", None, 999).await.unwrap().versions {
        let mut bytes = Vec::new();
        if version.entry.is_some() {
            let object =
                client.open_version(&name(&version.key), Which::Id(&version.id)).await.unwrap();
            client.read(&object, .., &mut bytes).await.unwrap();
        }
        firsts.push(bytes.first().copied().unwrap_or(0));
    }
    firsts
}

fn compliance(rig: &Rig, period: Duration) -> Option<Retention> {
    Some(Retention::new(RetentionMode::Compliance, rig.wall_clock().now() + period))
}

#[test]
fn versions_and_locks_last_through_splits_failovers_merges_and_wrong_clocks() {
    let mut total = Counts::default();
    for_each_seed(0..6, |seed| {
        versions::run(seed).0.into_iter().for_each(|(what, times)| total.add(what, times))
    });
    for what in [
        "splits",
        "failovers",
        "locks extended",
        "removals refused",
        "versions removed",
        "versions restored",
    ] {
        assert!(total.0.get(what).is_some_and(|times| *times > 0), "there were no {what}: {total}");
    }
}

#[test]
fn a_restore_sends_no_data_and_its_data_lasts_until_the_last_version_of_it_goes() {
    simulate_settled(1, 8, async |rig| {
        let (client, key) = (rig.client(), name("key"));
        put(&client, &key, &[1; 90_000]).await.unwrap();
        change_rules(&client, |rules| rules.versioning = Versioning::Enabled).await;
        let then = rig.wall_clock().now();
        sleep(MINUTE).await;
        client.delete(&key).await.unwrap();

        let held = segments_held(rig);
        for _ in 0..2 {
            restore_at(&client, "", then).await;
        }
        assert_eq!((history(&client, "key").await, segments_held(rig)), (vec![1, 0, 1], held));
        let usage = client.usage(&bucket(), "").await.unwrap();
        assert_eq!(
            (usage.objects, usage.size, usage.old_versions, usage.old_size),
            (1, 90_000, 1, 0)
        );

        remove(&client, &key, "null").await.unwrap();
        outlast_read_grace().await;
        assert!(get(&client, &key).await.unwrap() == [1; 90_000]);
        remove(&client, &key, &client.open(&key).await.unwrap().version_id().unwrap())
            .await
            .unwrap();
        outlast_read_grace().await;
        eventually("the space came back", async || segments_held(rig) == 0).await;
    });
}

#[test]
fn the_body_of_a_small_version_is_erased_with_it_also_on_a_node_that_was_away() {
    let mut setup = Setup::of(4).with_timeout(TIMEOUT);
    setup.options.kept_decisions = 2;
    simulate_with(8, setup, async |rig| {
        let (client, key) = (rig.client(), name("key"));
        put(&client, &key, &[1; 100]).await.unwrap();
        change_rules(&client, |rules| rules.versioning = Versioning::Enabled).await;
        let id = put(&client, &key, &[2; 100]).await.unwrap().version_id.unwrap();
        let is_held = |rig: &Rig, node| !rig.store(node).keys(b"b", None, 1).unwrap().is_empty();
        sleep(MINUTE).await;
        let away =
            rig.numbers(rig.view(0).core()).into_iter().find(|it| is_held(rig, *it)).unwrap();
        rig.crash(away).await;
        for id in ["null", &id] {
            remove(&client, &key, id).await.unwrap();
        }
        // So that it catches up by a snapshot, which says nothing of what to erase.
        let mut marking = DeleteOptions::default();
        marking.marks_missing = true;
        for _ in 0..40 {
            client.delete_with(&name("other"), &marking, None).await.unwrap();
        }
        rig.restart(away).await;
        outlast_read_grace().await;
        eventually("the bodies had gone", async || (0..4).all(|node| !is_held(rig, node))).await;
    });
}

/// A loss makes nodes keep what is left of a removed version for ten timeouts, in case the lost nodes have locked it.
#[test]
fn a_node_can_leave_although_it_has_shards_of_a_removed_version_that_cannot_be_rebuilt() {
    let setup = Setup::of(7).with_class(Class::Lean).with_timeout(600);
    simulate_with(9, setup, async |rig| {
        let client = rig.client();
        allow_locks(&client).await;
        let id = put(&client, &name("key"), &[1; 9000]).await.unwrap().version_id.unwrap();
        let shards = |rig: &Rig, node| rig.store(node).keys(b"s", None, usize::MAX).unwrap();
        let [leaver, lost, ..] = rig.numbers(rig.view(0).spares())[..] else {
            panic!("there are three spares")
        };
        rig.destroy(&[lost]).await;
        client.declare_dead(&rig.admission(), &[rig.id(lost)], false).await.unwrap();
        rig.until_healthy(&[name("key")]).await;
        remove(&client, &name("key"), &id).await.unwrap();
        // As if the holders had begun to erase it just before the loss.
        for node in (0..7).filter(|node| *node != lost) {
            let mut batch = Batch::new();
            shards(rig, node)
                .into_iter()
                .skip(if node == leaver { 2 } else { 0 })
                .for_each(|key| _ = batch.delete(key));
            rig.store(node).write(batch).unwrap();
        }
        assert!(!shards(rig, leaver).is_empty());
        rig.retire(leaver).await.unwrap();
        sleep(MINUTE).await;
        assert!(rig.has_left(leaver));
    });
}

#[test]
fn concurrent_writes_all_become_versions_and_conditional_ones_take_turns() {
    simulate(2, 4, async |rig| {
        let clients = Vec::from_iter((0..8).map(|_| rig.client()));
        change_rules(&clients[0], |rules| rules.versioning = Versioning::Enabled).await;
        let write = async |(client, byte): (&Client, u8)| {
            put(client, &name("blind"), &[byte]).await.unwrap()
        };
        join_all(clients.iter().zip(1..).map(write)).await;
        assert_eq!(BTreeSet::from_iter(history(&clients[0], "blind").await), (1..=8).collect());

        let create = async |client: &Client| {
            let staged = client.stage(&name("once"), &[1][..], &options()).await.unwrap();
            staged.commit_if(|old| old.is_none()).await.is_ok()
        };
        assert_eq!(
            join_all(clients.iter().map(create)).await.iter().filter(|won| **won).count(),
            1
        );
    });
}

/// With the default timeout, and no client connected.
#[test]
fn lifecycle_rules_go_by_prefix_tag_and_size_and_wait_for_locks() {
    simulate_with(3, Setup::of(5).with_class(Class::Erasure), async |rig| {
        let client = rig.client();
        let mut tagged = options();
        tagged.attributes.insert(format!("{TAG_PREFIX}kind"), "scratch".into());
        client.put(&name("tag/earlier"), &[1][..], &tagged).await.unwrap();
        allow_locks(&client).await;
        client.put(&name("tag/later"), &[1][..], &tagged).await.unwrap();
        for (key, size) in
            [("tag/none", 1), ("size/small", 10), ("size/large", 9000), ("gone/a", 9000)]
        {
            put(&client, &name(key), &vec![1; size]).await.unwrap();
        }
        for byte in 1..=5 {
            let mut options = options();
            options.lock.retention = compliance(rig, 10 * MINUTE).filter(|_| byte == 1);
            options.lock.is_held = byte == 2;
            client.put(&name("old/a"), &[byte][..], &options).await.unwrap();
        }
        for key in ["gone/upload", "kept/upload"] {
            let upload = client.begin_multipart(&name(key), &options()).await.unwrap();
            client.stage_part(&upload, 1, &[1; 9000][..]).await.unwrap().commit().await.unwrap();
        }
        change_rules(&client, |rules| {
            let [mut tag, mut size, mut gone, mut old] = [(); 4].map(|()| LifecycleRule::default());
            (tag.tags, tag.expire_after) =
                ([("kind".into(), "scratch".into())].into(), Some(MINUTE));
            (size.prefix, size.larger_than, size.expire_after) =
                ("size/".into(), Some(10), Some(MINUTE));
            (gone.prefix, gone.expire_after, gone.keep_versions_for) =
                ("gone/".into(), Some(MINUTE), Some(MINUTE));
            (gone.removes_lone_markers, gone.abort_uploads_after) = (true, Some(MINUTE));
            (old.prefix, old.keep_versions_for, old.keep_versions) =
                ("old/".into(), Some(MINUTE), 1);
            rules.lifecycle = vec![tag, size, gone, old];
        })
        .await;
        sleep(MINUTE / 2).await;
        assert_eq!(client.list(&bucket(), "", None, 99).await.unwrap().entries.len(), 7);
        client.disconnect().await;

        sleep(4 * MINUTE).await;
        let client = rig.client();
        let listed = client.list(&bucket(), "", None, 99).await.unwrap().entries;
        assert_eq!(
            Vec::from_iter(listed.iter().map(|it| &it.key[..])),
            ["old/a", "size/small", "tag/none"]
        );
        assert_eq!(
            (history(&client, "gone/").await, history(&client, "old/").await),
            (vec![], vec![5, 4, 2, 1])
        );
        let uploads = client.multiparts(&bucket(), "", None).await.unwrap();
        assert!(uploads.iter().map(|it| it.name().key()).eq(["kept/upload"]));
        sleep(7 * MINUTE).await;
        assert_eq!(history(&client, "old/").await, [5, 4, 2]);
    });
}

#[test]
fn without_versioning_an_expired_object_goes_for_good_and_its_space_returns() {
    simulate_settled(4, 12, async |rig| {
        let client = rig.client();
        put(&client, &name("earlier"), &[1; 9000]).await.unwrap();
        let mut rule = LifecycleRule::default();
        rule.expire_after = Some(MINUTE);
        change_rules(&client, |rules| rules.lifecycle = vec![rule.clone()]).await;
        for size in [9000, 100, 9000] {
            assert_eq!(
                put(&client, &name("later"), &vec![2; size]).await.unwrap().version_id,
                None
            );
        }
        assert_eq!(history(&client, "").await, [1, 2]);
        sleep(2 * MINUTE).await;
        outlast_read_grace().await;
        assert!(history(&client, "").await.is_empty());
        eventually("the space came back", async || segments_held(rig) == 0).await;
    });
}

#[test]
fn a_minority_of_wrong_clocks_neither_ends_a_lock_nor_keeps_it_from_ending() {
    let mut setup = Setup::of(7);
    setup.settings.core_size = 7;
    simulate_with(5, setup, async |rig| {
        let client = rig.client();
        allow_locks(&client).await;
        let mut options = options();
        options.lock.retention = compliance(rig, MINUTE);
        let id = client.put(&name("key"), &[1][..], &options).await.unwrap().version_id.unwrap();
        (0..3).for_each(|node| rig.skew_clock(node, 1 << 40));
        assert!(matches!(
            remove(&client, &name("key"), &id).await,
            Err(Error::Refused(Refusal::Locked))
        ));
        sleep(MINUTE).await;
        (0..2).for_each(|node| rig.skew_clock(node, -(1 << 40)));
        remove(&client, &name("key"), &id).await.unwrap();
    });
}

#[test]
fn a_merge_keeps_both_sides_versions_and_a_version_that_one_side_locked_and_the_other_removed() {
    simulate_settled(6, 12, async |rig| {
        let client = rig.client();
        allow_locks(&client).await;
        let mut ids = Vec::new();
        let keys = ["inline-0", "inline-1", "large-0", "large-1", "longer-0", "longer-1"];
        for key in keys {
            let size = if key.starts_with("large") { 9000 } else { 100 };
            ids.push(put(&client, &name(key), &vec![1; size]).await.unwrap().version_id.unwrap());
        }
        let unlocked =
            put(&client, &name("unlocked"), &[1; 9000]).await.unwrap().version_id.unwrap();
        let sides = two_sides(rig).await;
        let long = compliance(rig, 600 * MINUTE);
        for (turn, (key, id)) in keys.into_iter().zip(&ids).enumerate() {
            let (one, other) = (&sides[turn % 2], &sides[1 - turn % 2]);
            one.set_retention(&one.open(&name(key)).await.unwrap(), long, false).await.unwrap();
            match key.starts_with("longer") {
                true => {
                    other
                        .set_retention(
                            &other.open(&name(key)).await.unwrap(),
                            compliance(rig, 60 * MINUTE),
                            false,
                        )
                        .await
                }
                false => remove(other, &name(key), id).await,
            }
            .unwrap();
        }
        for (side, byte) in sides.iter().zip([2, 3]) {
            put(side, &name("both"), &[byte; 9000]).await.unwrap();
        }
        remove(&sides[0], &name("unlocked"), &unlocked).await.unwrap();

        let client = heal(rig).await;
        for key in keys {
            assert_eq!(history(&client, key).await, [1], "{key}");
            assert_eq!(
                client.open(&name(key)).await.unwrap().lock().unwrap().retention,
                long,
                "{key}"
            );
        }
        assert_eq!(
            (history(&client, "both").await, history(&client, "unlocked").await),
            (vec![3, 2], vec![])
        );
        assert!(client.conflicts(None, "").await.unwrap().is_empty());
    });
}

#[test]
fn a_side_that_had_no_rules_loses_no_write_to_the_side_that_turned_versioning_on() {
    for turn in 0..2 {
        simulate_settled(7, 12, async |rig| {
            put(&rig.client(), &name("key"), &[1; 100]).await.unwrap();
            let sides = two_sides(rig).await;
            change_rules(&sides[turn], |rules| rules.versioning = Versioning::Enabled).await;
            put(&sides[turn], &name("key"), &[2; 9000]).await.unwrap();
            for key in ["key", "other"] {
                put(&sides[1 - turn], &name(key), &[3; 9000]).await.unwrap();
            }
            let client = heal(rig).await;
            assert_eq!(
                client.bucket_rules(&bucket()).await.unwrap().versioning,
                Versioning::Enabled
            );
            assert!(history(&client, "key").await.starts_with(&[2, 3]));
            assert_eq!(history(&client, "other").await, [3]);
        });
    }
}
