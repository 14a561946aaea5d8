//! Who is let in, and what owners can do to each other.

use std::time::Duration;

use datacube_node::{Error, Refusal};
use datacube_overlay::Guest;
use datacube_rig::simulate;
use datacube_rig::workload::{get, name, put};

const HOUR: Duration = Duration::from_secs(3600);

#[track_caller]
fn assert_refused<T>(outcome: Result<T, Error>, expected: Refusal, words: &str) {
    let error = outcome.err().expect("it should be refused");
    assert!(matches!(&error, Error::Refused(refusal) if *refusal == expected), "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

#[test]
fn an_invitation_works_once_and_only_in_time() {
    simulate(1, 5, async |rig| {
        let (used, late) =
            (rig.invite(Guest::Owner, HOUR), rig.invite(Guest::Owner, Duration::from_secs(5)));
        put(&rig.join(&used).await.unwrap(), &name("key"), b"value").await.unwrap();
        assert_refused(rig.join(&used).await, Refusal::UsedInvitation, "already been used");
        tokio::time::sleep(Duration::from_secs(6)).await;
        assert_refused(
            rig.join(&late).await,
            datacube_overlay::Error::ExpiredInvitation.into(),
            "expired",
        );
    });
}

#[test]
fn a_stranger_is_refused() {
    simulate(1, 4, async |rig| {
        put(&rig.client(), &name("key"), b"value").await.unwrap();
        let (key, network) = (rig.identity(), rig.network());
        let stranger = rig.client_of(key, network);
        assert_refused(
            put(&stranger, &name("mine"), &[0; 9000]).await,
            Refusal::Stranger,
            "not a member",
        );
        assert_refused(get(&stranger, &name("key")).await, Refusal::Stranger, "invitation");
        assert_refused(stranger.reports().await, Refusal::Stranger, "not a member");
    });
}

#[test]
fn an_owner_can_touch_anothers_bucket_only_through_a_token() {
    simulate(1, 4, async |rig| {
        let (first, invitation) = (rig.client(), rig.invite(Guest::Owner, HOUR));
        let second = rig.join(&invitation).await.unwrap();
        for bytes in [&b"small"[..], &[7; 9000]] {
            put(&first, &name("key"), bytes).await.unwrap();
            assert_refused(
                put(&second, &name("key"), bytes).await,
                Refusal::NotOwner,
                "another owner",
            );
            assert_refused(second.delete(&name("key")).await, Refusal::NotOwner, "another owner");
            assert_refused(get(&second, &name("key")).await, Refusal::NotOwner, "another owner");
            assert_refused(
                second.list(name("key").bucket(), "", None, 9).await,
                Refusal::NotOwner,
                "another owner",
            );

            let token =
                first.open(&name("key")).await.unwrap().share().to_string().parse().unwrap();
            let mut shared = Vec::new();
            second.read(&second.open_shared(&token).await.unwrap(), .., &mut shared).await.unwrap();
            assert_eq!(shared, bytes);
            put(&first, &name("key"), b"newer").await.unwrap();
            assert!(matches!(second.open_shared(&token).await, Err(Error::NotFound)));
        }
        assert_eq!(second.buckets().await.unwrap(), []);
    });
}
