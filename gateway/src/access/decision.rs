//! Allows or denies one action. Whatever no rule here allows is denied.

use std::sync::Arc;

use datacube_client::Attributes;

use super::acl::Acl;
use super::action::{Action, Grant, Need};
use super::keys::{AccessKey, Rights};
use super::links::Link;
use crate::policy::{Effect, Facts};
use crate::settings::BucketConfig;

/// Whom a request is from.
#[derive(Clone)]
pub(crate) enum Caller {
    /// Whoever has the keys that this gateway was started with.
    Owner,
    Key(Arc<AccessKey>),
    Link(Arc<Link>),
    Anonymous,
}

#[derive(Clone, Copy)]
pub(crate) struct Question<'a> {
    pub(crate) caller: &'a Caller,
    pub(crate) action: Action,
    pub(crate) bucket: &'a str,
    /// The object's key, or a listing's prefix. It is empty for any other action on a bucket.
    pub(crate) key: &'a str,
    /// The object's attributes, if it has been looked up. One that is missing has none.
    pub(crate) object: Option<&'a Attributes>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Decision {
    Allow,
    /// With the reason, which the caller is told.
    Deny(&'static str),
    /// Ask again with the object.
    NeedsObject,
}

pub(super) const NOT_PUBLIC: &str = "the request is not signed, and this is not public";

pub(super) fn decide(question: Question<'_>, bucket: &BucketConfig, facts: &dyn Facts) -> Decision {
    let Question { caller, action, object, .. } = question;
    if let Err(reason) = check_limits(question) {
        return Decision::Deny(reason);
    }
    // The owner can always undo a policy that locks everyone out.
    let is_about_policy = matches!(
        action,
        Action::GetBucketPolicy | Action::PutBucketPolicy | Action::DeleteBucketPolicy
    );
    let policy =
        bucket.policy.as_ref().filter(|_| !(is_about_policy && matches!(caller, Caller::Owner)));
    if object.is_none() && action.opens_object() && policy.is_some_and(|it| it.reads_tags) {
        return Decision::NeedsObject;
    }
    match (policy.and_then(|it| it.effect(question, facts)), caller) {
        (Some(Effect::Deny), _) => return Decision::Deny("the bucket's policy denies this"),
        (_, Caller::Owner | Caller::Key(_) | Caller::Link(_)) => return Decision::Allow,
        (Some(Effect::Allow), Caller::Anonymous) if !bucket.restricts_policy() => {
            return Decision::Allow;
        }
        (_, Caller::Anonymous) => {}
    }
    let is_granted = match (action.grant(), object) {
        _ if !bucket.honours_public_acls() => false,
        (Grant::None, _) => false,
        (Grant::OfBucket(permission), _) => bucket.acl.gives_everyone(permission),
        (Grant::OfObject(permission), Some(object)) => Acl::of(object).gives_everyone(permission),
        (Grant::OfObject(_), None) => return Decision::NeedsObject,
    };
    if is_granted { Decision::Allow } else { Decision::Deny(NOT_PUBLIC) }
}

/// The limits that come with the caller. No setting of a bucket can widen them.
pub(super) fn check_limits(question: Question<'_>) -> Result<(), &'static str> {
    let Question { caller, action, bucket, key, .. } = question;
    match caller {
        Caller::Owner => Ok(()),
        Caller::Key(access_key) => check_key(access_key, question),
        Caller::Link(link) => {
            let is_read = matches!(action, Action::GetObject)
                || (action == Action::ListBucket && link.is_folder());
            (is_read && link.covers(bucket, key)).then_some(()).ok_or("the link is not for this")
        }
        Caller::Anonymous => {
            let needs_account = matches!(
                action,
                Action::ListAllMyBuckets | Action::CreateBucket | Action::ConfigureNewBucket
            );
            if needs_account { Err("the request is not signed") } else { Ok(()) }
        }
    }
}

fn check_key(
    access_key: &AccessKey,
    Question { action, bucket, key, .. }: Question<'_>,
) -> Result<(), &'static str> {
    let need = action.need();
    let is_in_scope = match need {
        Need::Nothing => true,
        Need::PartOfBucket | Need::WritablePart => access_key.reaches_into(bucket),
        Need::WholeBucket => access_key.covers(bucket, ""),
        Need::Read | Need::Add | Need::Change => access_key.covers(bucket, key),
        Need::Review | Need::Administer if !access_key.scopes.is_empty() => {
            return Err("this takes an access key that is not limited to some buckets");
        }
        Need::Review | Need::Administer => true,
    };
    if !is_in_scope {
        return Err("this is outside the buckets and folders that the access key is for");
    }
    match (access_key.rights, need) {
        (_, Need::Nothing | Need::PartOfBucket | Need::WholeBucket | Need::Read | Need::Review) => {
            Ok(())
        }
        (Rights::ReadWrite, _) | (Rights::AppendOnly, Need::WritablePart | Need::Add) => Ok(()),
        (Rights::AppendOnly, _) if action == Action::DeleteObject && is_restic_lock(key) => Ok(()),
        (Rights::AppendOnly, _) => Err("the access key is append-only"),
        (Rights::ReadOnly, _) => Err("the access key is read-only"),
    }
}

/// restic makes such a file for each run, and must delete it afterwards.
fn is_restic_lock(key: &str) -> bool {
    let mut parts = key.rsplit('/');
    parts
        .next()
        .is_some_and(|name| name.len() == 64 && name.bytes().all(|it| it.is_ascii_hexdigit()))
        && parts.next() == Some("locks")
}

impl Caller {
    /// The id of the caller's access key, if that is append-only.
    pub(crate) fn append_only_key(&self) -> Option<&str> {
        match self {
            Self::Key(key) if key.rights == Rights::AppendOnly => Some(key.keys.access_key()),
            _ => None,
        }
    }

    /// Whether the caller has no keys of its own.
    pub(crate) fn is_guest(&self) -> bool {
        matches!(self, Self::Link(_) | Self::Anonymous)
    }

    pub(crate) fn sees_bucket(&self, bucket: &str) -> bool {
        check_limits(Question {
            caller: self,
            action: Action::HeadBucket,
            bucket,
            key: "",
            object: None,
        })
        .is_ok()
    }

    /// For the access log.
    pub(crate) fn name(&self) -> String {
        match self {
            Self::Owner => "owner".into(),
            Self::Key(key) => format!("key:{}", key.name),
            Self::Link(link) => format!("link:{}", link.id),
            Self::Anonymous => "anonymous".into(),
        }
    }
}
