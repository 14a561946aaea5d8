//! Two gateways of one owner, at once.

use datacube_rig::Rig;
use futures_util::future::{join, join_all};

use crate::{gateway, upload_one_part};

#[tokio::test(flavor = "multi_thread")]
async fn of_sixteen_racing_conditional_writes_through_two_gateways_exactly_one_wins() {
    let mut rig = Rig::over_quic(5, 4).await;
    let gateways = [gateway(&mut rig).await, gateway(&mut rig).await];
    for round in 0..6 {
        let (path, mut condition) =
            (&format!("box/lock-{round}"), ("if-none-match", "*".to_owned()));
        for generation in 0..2 {
            // Inline, and then in segments.
            let body =
                |writer: usize| format!("{generation} {writer} ").repeat([1, 2000][round % 2]);
            let writes = (0..16).map(|writer| {
                gateways[writer % 2]
                    .request("PUT", path)
                    .header(condition.0, &condition.1)
                    .send(body(writer))
            });
            let outcomes =
                Vec::from_iter(join_all(writes).await.iter().map(|reply| reply.outcome()));
            assert_eq!(
                outcomes.iter().filter(|it| *it == "412 PreconditionFailed").count(),
                15,
                "{outcomes:?}"
            );
            let winner = outcomes.iter().position(|it| it == "200").unwrap();
            let found = gateways[(winner + 1) % 2].request("GET", path).send("").await;
            assert_eq!(found.body, body(winner));
            condition = ("if-match", found.header("etag").into());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_is_completed_twice_and_aborted_at_once_is_whole_or_gone_as_each_was_told() {
    let mut rig = Rig::over_quic(6, 4).await;
    let gateways = [gateway(&mut rig).await, gateway(&mut rig).await];
    for round in 0..8 {
        let (path, bytes) = (&format!("box/{round}"), rig.rng.bytes(9000));
        let (id, xml) = upload_one_part(&gateways[0], path, bytes.clone()).await;
        let completions = join_all(
            gateways
                .iter()
                .map(|s3| s3.request("POST", path).query("uploadId", &id).send(xml.clone())),
        );
        let abort = async {
            for _ in 0..round {
                gateways[1].request("HEAD", "box").send("").await;
            }
            gateways[1].request("DELETE", path).query("uploadId", &id).send("").await
        };
        let (completions, abort) = join(completions, abort).await;
        let found = gateways[0].request("GET", path).send("").await;
        let expected = if found.body == bytes {
            ["200", "200", "404 NoSuchUpload", "200"]
        } else {
            ["404 NoSuchUpload", "404 NoSuchUpload", "204", "404 NoSuchKey"]
        };
        assert_eq!(
            [&completions[0], &completions[1], &abort, &found].map(|it| it.outcome()),
            expected
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bucket_is_never_deleted_from_under_a_write_that_succeeds() {
    let mut rig = Rig::over_quic(7, 4).await;
    let (one, other) = (gateway(&mut rig).await, gateway(&mut rig).await);
    for round in 0..8 {
        one.request("PUT", "box").send("").await.ok();
        let put = async {
            for _ in 0..round {
                one.request("HEAD", "box").send("").await;
            }
            one.request("PUT", "box/key").send("data").await
        };
        let (put, deletion) = join(put, other.request("DELETE", "box").send("")).await;
        let outcomes = [put, deletion, other.request("DELETE", "box/key").send("").await]
            .map(|it| it.outcome());
        assert!(
            outcomes == ["200", "409 BucketNotEmpty", "204"]
                || outcomes == ["404 NoSuchBucket", "204", "404 NoSuchBucket"],
            "{outcomes:?}"
        );
    }
}
