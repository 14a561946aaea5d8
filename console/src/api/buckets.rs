//! Buckets and their settings.

use std::time::Duration;

use datacube_client::simple_rules::{Lifecycle, RuleChange};
use datacube_client::{BucketName, BucketRules, Error, RetentionMode, Versioning};
use datacube_gateway::Access;
use datacube_gateway::embedded::Operation;
use futures_util::future::try_join4;
use http::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Place, Visit, millis};
use crate::Shared;
use crate::reply::{Result, invalid};

#[derive(Deserialize)]
pub(super) struct NewBucket {
    bucket: String,
    keeps_versions: bool,
}

/// What is left out stays as it is. A period of zero seconds ends its rule.
#[derive(Deserialize)]
pub(super) struct Change {
    bucket: BucketName,
    class: Option<String>,
    keeps_versions: Option<bool>,
    lock_seconds: Option<u64>,
    expire_seconds: Option<u64>,
    keep_seconds: Option<u64>,
}

pub(super) async fn list(visit: &Visit) -> Result<Value> {
    let buckets = visit.shared.client.buckets().await?;
    let seen = buckets.iter().filter(|it| visit.session.user.sees_bucket(it.name.as_str()));
    Ok(Value::from_iter(seen.map(|it| json!({ "name": it.name, "created": millis(it.created) }))))
}

pub(super) async fn describe(shared: &Shared, Place { bucket: name, .. }: Place) -> Result<Value> {
    let client = &shared.client;
    let access = Access::new(client.clone());
    let (bucket, rules, usage, exposure) = try_join4(
        client.bucket(&name),
        client.bucket_rules(&name),
        client.usage(&name, ""),
        access.exposure(&name),
    )
    .await?;
    let lifecycle = Lifecycle::of(&rules);
    let seconds = |period: Option<Duration>| period.unwrap_or_default().as_secs();
    Ok(json!({
        "class": bucket.settings.class.to_string(),
        "keeps_versions": rules.versioning == Versioning::Enabled,
        "allows_locks": rules.allows_locks,
        "lock_seconds": seconds(rules.default_retention.map(|it| it.period)),
        "is_governance": rules.default_retention.is_some_and(|it| it.mode == RetentionMode::Governance),
        "expire_seconds": seconds(lifecycle.expire),
        "keep_seconds": seconds(lifecycle.keep_versions),
        "other_rules": lifecycle.others,
        "objects": usage.objects,
        "size": usage.size,
        "old_size": usage.old_size,
        "anyone_can": exposure.in_words(),
        "lock_advice": shared.home.admission_key_advice(),
    }))
}

/// This holds a name to S3's rules, so that every tool can use the bucket.
pub(super) async fn make(
    visit: &Visit,
    NewBucket { bucket, keeps_versions }: NewBucket,
) -> Result<Value> {
    let client = &visit.shared.client;
    if let Ok(name) = bucket.parse()
        && client.bucket(&name).await.is_ok()
    {
        return Err(invalid("you have a bucket of that name already"));
    }
    if bucket.is_empty() {
        return Err(invalid("a bucket needs a name"));
    }
    if keeps_versions {
        client.require_rules().await?;
    }
    visit.perform(Operation::new(Method::PUT, &bucket, "")).await?;
    if keeps_versions {
        let change =
            RuleChange { versioning: Some(true), lock: None, expire: None, keep_versions: None };
        change_rules(&visit.shared, &bucket.parse()?, change).await?;
    }
    Ok(json!({}))
}

pub(super) async fn change(shared: &Shared, change: Change) -> Result<Value> {
    let Change { bucket, class, keeps_versions, lock_seconds, expire_seconds, keep_seconds } =
        change;
    let mut settings = shared.client.bucket(&bucket).await?.settings;
    if let Some(class) = class {
        settings.class = class.parse()?;
        shared.client.configure_bucket(&bucket, &settings).await?;
    }
    let periods = [lock_seconds, expire_seconds, keep_seconds];
    if keeps_versions.is_some() || periods.iter().any(Option::is_some) {
        let [lock, expire, keep_versions] =
            periods.map(|it| it.map(|it| (it > 0).then(|| Duration::from_secs(it))));
        change_rules(
            shared,
            &bucket,
            RuleChange { versioning: keeps_versions, lock, expire, keep_versions },
        )
        .await?;
    }
    Ok(json!({}))
}

async fn change_rules(shared: &Shared, bucket: &BucketName, change: RuleChange) -> Result<()> {
    let apply = |rules: &mut BucketRules| {
        change.apply_to(rules);
        Ok::<_, Error>(())
    };
    Ok(shared.client.change_bucket_rules(bucket, apply).await.map(drop)?)
}

pub(super) async fn remove(visit: &Visit, Place { bucket, .. }: Place) -> Result<Value> {
    visit.perform(Operation::new(Method::DELETE, bucket.as_str(), "")).await?;
    Ok(json!({}))
}
