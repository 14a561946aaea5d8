//! A thief with the owner's key, a client of its own making and nodes that help, against locked versions.

use std::time::{Duration, SystemTime};

use datacube_node::{
    Class, Client, DefaultRetention, DeleteOptions, Error, LifecycleRule, ObjectName, Refusal,
    Retention, RetentionMode, Versioning,
};
use datacube_overlay::Signed;
use datacube_protocol::catalog::{Answer, Operation, Query, Selector};
use datacube_protocol::messages::GetUploadOutcomes;
use datacube_protocol::records::{Clock, KeptVersion, Release, Removal, UploadOutcome, VersionId};
use datacube_rig::peers::Abettor;
use datacube_rig::workload::{SEGMENT_BYTES, get, name, options, put, put_as};
use datacube_rig::{Rig, eventually, simulate};
use tokio::time::sleep;

use crate::collection::{outlast_read_grace, segments_held};
use crate::failover::{TIMEOUT, failovers, simulate_settled, views};
use crate::partitions::{part, until_merged};
use crate::thief::{Thief, bucket, removal, session};
use crate::versions::{change_rules, remove, restore_at};

const LOCK: Duration = Duration::from_secs(1800);

type Files = Vec<(ObjectName, Vec<u8>)>;

/// Stores an object of each kind under a lock. The first two are from before the bucket had rules.
async fn store_locked(rig: &mut Rig) -> Files {
    let client = rig.client();
    let sizes = [100, 9000, 200, 2 * SEGMENT_BYTES + 1, 9000, 9000, 9000, 18_000];
    let files = Files::from_iter(
        (0..).zip(sizes).map(|(at, size)| (name(&format!("tree/{at}")), rig.rng.bytes(size))),
    );
    for (name, bytes) in &files[..2] {
        put(&client, name, bytes).await.unwrap();
    }
    change_rules(&client, |rules| {
        (rules.versioning, rules.allows_locks) = (Versioning::Enabled, true);
        rules.default_retention = Some(DefaultRetention::new(RetentionMode::Compliance, LOCK));
    })
    .await;
    for (name, _) in &files[..2] {
        let retention = Retention::new(RetentionMode::Compliance, rig.wall_clock().now() + LOCK);
        client
            .set_retention(&client.open(name).await.unwrap(), Some(retention), false)
            .await
            .unwrap();
    }
    let classes = [Class::Erasure, Class::Erasure, Class::Hybrid, Class::Lean, Class::Replicated];
    for ((name, bytes), class) in files[2..].iter().zip(classes) {
        put_as(&client, class, name, bytes).await.unwrap();
    }
    let ((name, bytes), mut options) = (&files[7], options());
    options.class = Some(Class::Erasure);
    let upload = client.begin_multipart(name, &options).await.unwrap();
    for (number, part) in (1..).zip(bytes.chunks(9000)) {
        client.stage_part(&upload, number, part).await.unwrap().commit().await.unwrap();
    }
    let (thief, owner) = (session(rig, None), rig.owner());
    let query = Query::Multiparts { bucket: bucket(), prefix: String::new(), after: None };
    let Ok((Answer::Multiparts { records, .. }, _)) =
        thief.ask(&owner.public_key(), query, false).await
    else {
        panic!("an upload is open")
    };
    let release = Release { part: 7, ..Release::of(name, records[0].unverified().object) };
    let release = Operation::Release(Signed::new(release, &owner, rig.network().id()));
    assert!(matches!(thief.submit(&release).await, Err(Error::Refused(Refusal::OutOfStep))));
    let parts = client.parts(&upload, 0, 9).await.unwrap();
    client.stage_whole(&upload, &parts).await.unwrap().commit().await.unwrap();
    files
}

/// What the owner's own client can be made to do.
async fn attack_with_client(client: &Client, name: &ObjectName, now: SystemTime) {
    let object = client.open(name).await.unwrap();
    let is_locked = |outcome| matches!(outcome, Err(Error::Refused(Refusal::Locked)));
    let mut options = DeleteOptions::default();
    (options.version_id, options.bypasses_governance) = (object.version_id(), true);
    assert!(is_locked(client.delete_with(name, &options, None).await.map(drop)));
    let weaker = [(RetentionMode::Compliance, now), (RetentionMode::Governance, now + 9 * LOCK)];
    for retention in
        weaker.map(|(mode, until)| Some(Retention::new(mode, until))).into_iter().chain([None])
    {
        assert!(is_locked(client.set_retention(&object, retention, true).await));
    }
    // A version that shares the data, and is then removed.
    let mut twin = client.stage_again(&object).await.unwrap();
    twin.lock_mut().retention = Some(Retention::new(RetentionMode::Governance, now + LOCK));
    options.version_id = twin.commit().await.unwrap().version_id;
    client.delete_with(name, &options, None).await.unwrap();
    let mut options = datacube_rig::workload::options();
    options.class = Some(Class::Replicated);
    client.convert(&object, &options).await.unwrap();
    put(client, name, b"pay up").await.unwrap();
}

async fn withstand(rig: &mut Rig, helpers: Vec<usize>) {
    let (client, clock) = (rig.client(), rig.wall_clock());
    let files = store_locked(rig).await;
    sleep(Duration::from_secs(5)).await;
    let before = clock.now();
    sleep(Duration::from_secs(5)).await;

    let (owner, network) = (rig.owner(), *rig.network().id());
    let corrupt = |shows_release| {
        let abettor = |node: usize| Abettor {
            network,
            node: rig.secret(node),
            owner: owner.clone(),
            name: name("any"),
            shows_release,
        };
        Vec::from_iter(helpers.iter().map(|node| rig.corrupt_node(*node, abettor(*node))))
    };
    let thief = Thief {
        owner: owner.clone(),
        network,
        session: session(rig, None),
        helpers: helpers
            .iter()
            .map(|node| (rig.secret(*node), session(rig, Some(*node))))
            .collect(),
        era: rig.network().owner(&bucket().position()).view().era(),
    };
    let conducts = corrupt(true);
    let mut versions = Vec::new();
    for (name, _) in &files {
        versions.push(thief.current(name).await);
        thief.backdate(versions.last().unwrap()).await;
        attack_with_client(&client, name, clock.now()).await;
    }
    put(&client, &name("tree/ransom note"), b"pay up").await.unwrap();
    change_rules(&client, |rules| {
        let mut rule = LifecycleRule::default();
        (rule.expire_after, rule.keep_versions_for) =
            (Some(Duration::from_secs(1)), Some(Duration::from_secs(1)));
        (rules.lifecycle, rules.default_retention) = (vec![rule], None);
    })
    .await;
    assert!(matches!(
        client.delete_bucket(&bucket()).await,
        Err(Error::Refused(Refusal::NotEmpty))
    ));
    let rules = thief.attack_bucket().await;
    for shows_release in [true, false] {
        corrupt(shows_release);
        for version in &versions {
            thief.attack_as_name(version).await;
            thief.attack_lock(version, &rules).await;
            thief.attack_parts(version).await;
        }
        outlast_read_grace().await;
    }
    // No one asks a cluster that is neither the bucket's home nor a guardian.
    let known = rig.network();
    for cluster in known.near(known.owner(&bucket().position()).view().span()) {
        let voters = rig.numbers(cluster.view().voters());
        let mut asked = helpers.iter().zip(&conducts).filter(|(node, _)| voters.contains(node));
        assert!(asked.all(|(_, conduct)| conduct.offences() > 0));
    }
    assert!(
        client.list(&bucket(), "tree/", None, 9).await.unwrap().entries.is_empty(),
        "the rule has hidden all"
    );
    assert!(clock.now() < before + LOCK - Duration::from_secs(60), "the attack outlasted the lock");

    change_rules(&client, |rules| rules.lifecycle.clear()).await;
    restore_at(&client, "tree/", before).await;
    let listed = client.list(&bucket(), "tree/", None, 99).await.unwrap().entries;
    assert!(listed.iter().map(|it| &it.key[..]).eq(files.iter().map(|(name, _)| name.key())));
    for (name, bytes) in &files {
        assert!(get(&client, name).await.unwrap() == *bytes, "{name}");
        assert!(
            client.verify(&client.open(name).await.unwrap()).await.unwrap().is_healthy(),
            "{name}"
        );
    }

    conducts.iter().for_each(|conduct| conduct.reform());
    sleep(LOCK).await;
    for version in client.list_versions(&bucket(), "", "", None, 999).await.unwrap().versions {
        remove(&client, &name(&version.key), &version.id).await.unwrap();
    }
    client.delete_bucket(&bucket()).await.unwrap();
    outlast_read_grace().await;
    eventually("the space came back", async || segments_held(rig) == 0).await;
}

#[test]
fn locks_outlast_the_owners_key_and_a_voter_of_every_cluster() {
    simulate_settled(1, 24, async |rig| {
        let helpers = views(rig).iter().map(|view| rig.numbers(view.voters())[0]).collect();
        withstand(rig, helpers).await;
    });
}

#[test]
fn locks_outlast_the_owners_key_and_a_guardians_whole_core() {
    for nodes in [12, 24] {
        simulate_settled(2, nodes, async |rig| {
            let network = rig.network();
            let home = network.owner(&bucket().position()).view();
            let mut helpers = rig.numbers(network.guardians(home.span())[0].view().core());
            helpers.push(rig.numbers(home.voters())[0]);
            withstand(rig, helpers).await;
        });
    }
}

/// After a failover, a stolen key can sign whatever it likes in the name of the earlier era.
#[test]
fn locks_outlast_forged_merges() {
    simulate_settled(3, 12, async |rig| {
        part(rig, &rig.numbers(views(rig)[0].members())).await;
        rig.sim_network().set_faults(Default::default());
        until_merged(rig).await;
        eventually("it had split again", async || views(rig).len() == 2).await;
        sleep(Duration::from_secs(TIMEOUT)).await;
        assert!(failovers(rig) > 0);
        let helpers = views(rig).iter().map(|view| rig.numbers(view.voters())[0]).collect();
        withstand(rig, helpers).await;
    });
}

async fn current_version(rig: &Rig, name: &ObjectName) -> KeptVersion {
    let query = Query::Version(name.clone(), Selector::Current);
    match session(rig, None).ask(&rig.owner().public_key(), query, false).await {
        Ok((Answer::Head(head), _)) => head.version.unwrap(),
        _ => panic!("{name} cannot be read"),
    }
}

/// A write with versioning off carries the removal of what it replaces, and any voter can keep that.
#[test]
fn the_removal_in_a_write_that_failed_deletes_nothing() {
    simulate(4, 4, async |rig| {
        let (client, key) = (rig.client(), name("key"));
        put(&client, &key, b"first").await.unwrap();
        let id = current_version(rig, &key).await.id();
        change_rules(&client, |rules| rules.versioning = Versioning::Enabled).await;
        put(&client, &key, b"second").await.unwrap();

        let kept = Removal { successor: Some(VersionId(id.0 + 1)), ..removal(&key, id) };
        let removal = Signed::new(kept, &rig.owner(), rig.network().id());
        let outcome = session(rig, Some(0))
            .submit(&Operation::Remove { removal, clock: Clock::UNREAD })
            .await;
        assert!(matches!(outcome, Err(Error::Refused(Refusal::Superseded))), "{outcome:?}");
    });
}

/// The other side of a partition may have locked the earliest of the versions that shared the upload.
#[test]
fn a_restore_does_not_make_an_upload_seem_younger_than_a_partition() {
    simulate(5, 4, async |rig| {
        let (client, key) = (rig.client(), name("key"));
        change_rules(&client, |rules| {
            (rules.versioning, rules.allows_locks) = (Versioning::Enabled, true)
        })
        .await;
        let first = put(&client, &key, &[1; 9000]).await.unwrap().version_id.unwrap();
        let version = current_version(rig, &key).await;
        sleep(Duration::from_secs(5)).await;
        let again = client.stage_again(&client.open(&key).await.unwrap()).await.unwrap();
        for id in [first, again.commit().await.unwrap().version_id.unwrap()] {
            remove(&client, &key, &id).await.unwrap();
        }
        sleep(Duration::from_secs(1)).await;

        let voter = rig.network().members().next().unwrap().contact.clone();
        let asked = GetUploadOutcomes(Vec::from_iter(version.upload()));
        let (outcomes, _) = session(rig, None).0.call(&voter, asked).await.unwrap();
        let revivable_from = Some(version.created_millis());
        assert_eq!(outcomes, [Some(UploadOutcome::Removed { locked_until: 0, revivable_from })]);
    });
}
