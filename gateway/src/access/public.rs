//! Telling an owner what is public, and making a bucket public or private in one step.

use datacube_client::{Attributes, BucketName, Entry, Error};
use s3s::dto::PublicAccessBlockConfiguration;
use serde_json::{Value, json};

use super::Access;
use super::action::Action;
use super::decision::{Caller, Decision, Question, decide};
use crate::policy::{AnyRequest, Policy};
use crate::settings::{self, BucketConfig, Kind, to_xml};

/// The id of the statement that [`Access::set_public`] keeps in a bucket's policy.
const STATEMENT: &str = "DatacubePublicRead";

/// What anyone can do in a bucket through a gateway, with no key and no link. Where a policy has conditions on the
/// request, such as on its address, this takes them to be met.
pub struct Exposure {
    bucket: BucketName,
    config: BucketConfig,
}

impl Exposure {
    /// Whether anyone can read this object.
    pub fn can_read(&self, entry: &Entry) -> bool {
        self.allows(Action::GetObject, &entry.key, &entry.attributes)
    }

    /// What is public, as phrases that can follow "anyone can". There are none if the bucket is private.
    pub fn in_words(&self) -> Vec<&'static str> {
        let config = &self.config;
        let policy = config.policy.as_ref().filter(|_| !config.restricts_policy());
        let opens = |action| {
            policy.is_some_and(|it| it.may_let_anyone(action))
                || self.allows(action, "", &Attributes::new())
        };
        // No narrower pattern matches a key that is one control character.
        let reads_all = self.allows(Action::GetObject, "\0", &Attributes::new());
        let phrases = [
            (reads_all, "read its objects"),
            (
                !reads_all && [Action::GetObject, Action::GetObjectVersion].into_iter().any(opens),
                "read the objects that its policy names",
            ),
            (
                !reads_all && config.has_public_objects && config.honours_public_acls(),
                "read the objects that have a public ACL",
            ),
            (Action::ALL.iter().any(|it| it.is_listing() && opens(*it)), "list it"),
            (
                Action::ALL.iter().any(|it| it.writes() && opens(*it)),
                "write to it or delete from it",
            ),
        ];
        phrases.into_iter().filter_map(|(holds, phrase)| holds.then_some(phrase)).collect()
    }

    fn allows(&self, action: Action, key: &str, object: &Attributes) -> bool {
        let question = Question {
            caller: &Caller::Anonymous,
            action,
            bucket: self.bucket.as_str(),
            key,
            object: Some(object),
        };
        decide(question, &self.config, &AnyRequest) == Decision::Allow
    }
}

impl Access {
    /// Looks up what is public in one of the owner's buckets.
    pub async fn exposure(&self, bucket: &BucketName) -> Result<Exposure, Error> {
        Ok(Exposure {
            bucket: bucket.clone(),
            config: BucketConfig::read(&self.client, bucket, &[]).await?,
        })
    }

    /// Lets anyone read a bucket's objects, though not list them, by a statement in its policy. That also removes the
    /// bucket's public access block. With `false`, takes the statement out and blocks all public access.
    pub async fn set_public(&self, bucket: &BucketName, is_public: bool) -> Result<(), Error> {
        let write = async |kind, text: Option<String>| {
            settings::write(&self.client, bucket, kind, text.as_deref()).await
        };
        if !is_public {
            let on = Some(true);
            let block = PublicAccessBlockConfiguration {
                block_public_acls: on,
                block_public_policy: on,
                ignore_public_acls: on,
                restrict_public_buckets: on,
            };
            write(Kind::PublicAccessBlock, Some(to_xml(&block))).await?;
        }
        let old = settings::read(&self.client, bucket, Kind::Policy).await?;
        let new = with_statement(old.as_deref(), bucket, is_public);
        if let Some(text) = &new {
            Policy::parse(text, bucket.as_str())
                .map_err(|failure| Error::Invalid(failure.message().into()))?;
        }
        write(Kind::Policy, new).await?;
        if is_public { write(Kind::PublicAccessBlock, None).await } else { Ok(()) }
    }
}

/// `None` if no statement is left.
fn with_statement(policy: Option<&str>, bucket: &BucketName, is_wanted: bool) -> Option<String> {
    let policy = policy.and_then(|text| serde_json::from_str(text).ok()).filter(Value::is_object);
    let mut policy = policy.unwrap_or(json!({ "Version": "2012-10-17", "Statement": [] }));
    let mut statements = match policy["Statement"].take() {
        Value::Array(all) => all,
        one => vec![one],
    };
    statements.retain(|it| it["Sid"] != STATEMENT);
    statements.extend(is_wanted.then(|| {
        json!({ "Sid": STATEMENT, "Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": format!("arn:aws:s3:::{bucket}/*") })
    }));
    let is_empty = statements.is_empty();
    policy["Statement"] = statements.into();
    (!is_empty).then(|| policy.to_string())
}
