//! Whether many access keys and a large policy slow small requests.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use datacube_bench::s3::S3;
use serde_json::json;

use crate::cube::Cube;
use crate::figures::{Table, in_turns};
use crate::load::{SMALL_AT_ONCE, noise, whole};

const NODES: usize = 4;
const OBJECT_BYTES: usize = 4096;
const POLICY_BYTES: usize = 20_000;
/// Enough for a round to last through more than one re-reading of the keys.
const PUTS: usize = 4000;
const GETS: usize = 3 * PUTS;

/// The requests of one row take turns among all the keys, and are decided by the policy. Those of the other go to
/// another gateway with its own keys, and to a bucket with no settings. That the rows take turns counts against the
/// keys: their gateway re-reads them as often as if it had all the time to itself.
pub(crate) async fn run(directory: &Path, keys: usize, rounds: usize) -> Result<()> {
    let cube = Cube::start(directory, NODES)?;
    let ((_plain, owner), (_ruled, other)) = (cube.gateway()?, cube.gateway()?);
    for bucket in ["plain", "ruled"] {
        whole(owner.request("PUT", bucket).send("").await)?;
    }
    let policy = policy();
    let reply = other.request("PUT", "ruled").query("policy", "").send(policy.clone()).await;
    ensure!(reply.status == 204, "the policy was refused: {reply:?}");
    let key = |number: usize| {
        let made =
            cube.run(&["access", "create", &format!("key-{number}"), "--bucket", "ruled"])?;
        let mut s3 = other.clone();
        let [id, secret] =
            ["access_key", "secret_key"].map(|field| made[field].as_str().map(String::from));
        s3.keys = id.zip(secret).context("no key was printed")?;
        Ok(s3)
    };
    let signers = (0..keys).map(key).collect::<Result<Vec<S3>>>()?;
    let denied = signers[0].request("PUT", "ruled/7/closed").send("").await;
    ensure!(denied.status == 403, "the policy is not in force: {denied:?}");

    let [mut puts, mut gets] = ["Puts of 4 KiB a second", "Gets of 4 KiB a second"].map(Table::new);
    let name = format!("{keys} keys, policy of {} bytes", policy.len());
    let rows =
        [("one key, no policy", "plain", std::slice::from_ref(&owner)), (&name, "ruled", &signers)];
    for round in 0..rounds {
        let request = |row: usize, method, number: usize| {
            let (_, bucket, signers) = rows[row];
            signers[number % signers.len()]
                .request(method, &format!("{bucket}/{round}/{}", number % PUTS))
        };
        let put = async |row, number| {
            whole(request(row, "PUT", number).send(noise(number, OBJECT_BYTES)).await).map(drop)
        };
        let get = async |row, number| {
            let body = whole(request(row, "GET", number).send("").await)?.body;
            ensure!(body == noise(number % PUTS, OBJECT_BYTES), "a get gave wrong bytes");
            Ok(())
        };
        for (table, rates) in [
            (&mut puts, in_turns(PUTS, SMALL_AT_ONCE, put).await?),
            (&mut gets, in_turns(GETS, SMALL_AT_ONCE, get).await?),
        ] {
            rows.iter().zip(rates).for_each(|((name, ..), rate)| table.add(name, rate));
        }
    }
    [puts, gets].iter().for_each(Table::print);
    Ok(())
}

/// Each statement is about every caller and every action on objects, so each must be looked at for each request.
fn policy() -> String {
    let statement = |number: usize| match number % 2 {
        0 => {
            json!({ "Effect": "Deny", "Principal": "*", "Action": "s3:*", "Resource": "arn:aws:s3:::ruled/*",
            "Condition": { "IpAddress": { "aws:SourceIp": format!("192.0.2.{number}") } } })
        }
        _ => {
            json!({ "Effect": "Deny", "Principal": "*", "Action": "s3:*", "Resource": format!("arn:aws:s3:::ruled/*{number}/closed*") })
        }
    };
    let of = |count| {
        json!({ "Version": "2012-10-17", "Statement": Vec::from_iter((0..count).map(statement)) })
            .to_string()
    };
    (1..).map(of).find(|it| it.len() >= POLICY_BYTES).unwrap_or_default()
}
