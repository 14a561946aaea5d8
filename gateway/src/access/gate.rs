//! Gathers what the [decision](super::decision) needs for a request, and turns its answer into S3's errors.

use std::sync::Arc;
use std::time::Duration;

use datacube_client::shared_settings::SharedSettings;
use datacube_client::{Attributes, Error, Object, ObjectName, Refusal};
use s3s::S3ErrorCode as Code;

use super::acl;
use super::action::Action;
use super::decision::{Caller, Decision, NOT_PUBLIC, Question, check_limits, decide};
use crate::call::{Call, lock, name};
use crate::failure::{Failure, Result, fail};
use crate::head::Target;
use crate::locks;
use crate::settings::BucketConfig;

/// A request that has taken longer than this is decided again before it takes effect.
const LONG_REQUEST: Duration = Duration::from_secs(1);

/// Every operation passes through here first.
pub(crate) async fn admit(call: &Call, action: Action) -> Result<()> {
    let version = call.query.get("versionId");
    let action = action.of_version(version);
    let key = match action.is_listing() {
        true => call.query.get("prefix").unwrap_or_default(),
        false => &call.target.key,
    };
    let question =
        Question { caller: &call.caller, action, bucket: &call.target.bucket, key, object: None };
    // The body may have taken long to come.
    require_valid_key(call).await?;
    let config = config_for(call, question).await?;
    let config = &call.admitted.get_or_init(|| (action, config)).1;
    match decide(question, config, call) {
        Decision::Allow => {}
        Decision::Deny(reason) => return Err(denied(reason)),
        Decision::NeedsObject => {
            let object = open(call, action, config, &name(question.bucket, key)?, version).await?;
            *lock(&call.opened) = Some(object);
        }
    }
    for action in further_actions(call, action) {
        require(call, Question { action, object: Some(&Attributes::new()), ..question }, config)?;
    }
    Ok(())
}

/// What the headers of a request for `action` ask for beside that.
fn further_actions(call: &Call, action: Action) -> Vec<Action> {
    let has = |name| call.header(name).is_some_and(|value| !value.is_empty());
    let asked = match action {
        Action::PutObject => vec![
            (Action::AclOfNewObject, acl::asks_for_grants(call)),
            (Action::TagsOfNewObject, has("x-amz-tagging")),
            (Action::RetentionOfNewObject, has(locks::MODE) || has(locks::UNTIL)),
            (Action::LegalHoldOfNewObject, has(locks::HOLD)),
        ],
        _ => Vec::new(),
    };
    asked.into_iter().filter_map(|(action, is_asked)| is_asked.then_some(action)).collect()
}

/// Fails unless the caller may also do `action` to `key` in the request's bucket, whatever is stored there.
pub(crate) fn require_also(call: &Call, action: Action, key: &str) -> Result<()> {
    let object = Some(&Attributes::new());
    require(
        call,
        Question { caller: &call.caller, action, bucket: &call.target.bucket, key, object },
        call.config(),
    )
}

/// Looks up the object that the request is about. Each look-up is decided, since the object may have been replaced.
pub(crate) async fn open_target(
    call: &Call,
    name: &ObjectName,
    version: Option<&str>,
) -> Result<Object> {
    if let Some(object) = lock(&call.opened).take() {
        return Ok(object);
    }
    let (action, config) = call.admitted.get().ok_or_else(|| denied(NOT_PUBLIC))?;
    open(call, *action, config, name, version).await
}

/// Looks up the source of a copy, if the caller may read it.
pub(crate) async fn open_source(
    call: &Call,
    name: &ObjectName,
    version: Option<&str>,
) -> Result<Object> {
    let action = Action::GetObject.of_version(version);
    let config = config_for(call, about_object(call, action, name)).await?;
    open(call, action, &config, name, version).await
}

fn about_object<'a>(call: &'a Call, action: Action, name: &'a ObjectName) -> Question<'a> {
    let bucket = name.bucket().as_str();
    Question { caller: &call.caller, action, bucket, key: name.key(), object: None }
}

async fn open(
    call: &Call,
    action: Action,
    config: &BucketConfig,
    name: &ObjectName,
    version: Option<&str>,
) -> Result<Object> {
    let question = about_object(call, action, name);
    let failure = match call.look_up(name, version).await {
        Ok(object) => {
            require(
                call,
                Question { object: Some(&object.entry().attributes), ..question },
                config,
            )?;
            return Ok(object);
        }
        Err(failure)
            if [Code::NoSuchKey, Code::NoSuchVersion, Code::MethodNotAllowed]
                .contains(failure.error.code()) =>
        {
            failure
        }
        Err(failure) => return Err(failure),
    };
    // That a key is missing is told only to a caller who could find that out by listing, or on a public website.
    let missing = Question { object: Some(&Attributes::new()), ..question };
    let is_allowed = |question| decide(question, config, call) == Decision::Allow;
    let may_know = is_allowed(Question { action: Action::ListBucket, ..missing })
        || (is_allowed(missing)
            && (call.is_for_website || !matches!(call.caller, Caller::Anonymous)));
    require(call, missing, config).or_else(|denial| if may_know { Ok(()) } else { Err(denial) })?;
    Err(if may_know { failure } else { denied(NOT_PUBLIC) })
}

/// Decides a write again if it has taken long, so that no one outlasts a revocation by sending slowly.
pub(crate) async fn confirm(call: &Call) -> Result<()> {
    let Some((action, _)) = call.admitted.get().filter(|_| call.began.elapsed() > LONG_REQUEST)
    else {
        return Ok(());
    };
    require_valid_key(call).await?;
    let Target { bucket, key } = &call.target;
    let question = Question { caller: &call.caller, action: *action, bucket, key, object: None };
    require(call, question, &*config_for(call, question).await?)
}

async fn require_valid_key(call: &Call) -> Result<()> {
    match &call.caller {
        Caller::Key(key) if call.began.elapsed() > LONG_REQUEST => {
            let current = call.backend.settings.key(key.keys.access_key()).await?;
            let is_valid = current.is_some_and(|it| it.keys == key.keys && !it.has_expired());
            if is_valid {
                Ok(())
            } else {
                Err(denied("the access key has expired or been revoked"))
            }
        }
        _ => Ok(()),
    }
}

/// The settings of the bucket in question. Nothing is read for a caller who may not know whether it exists.
async fn config_for(call: &Call, question: Question<'_>) -> Result<Arc<BucketConfig>> {
    check_limits(question).map_err(denied)?;
    if SharedSettings(&call.client).is_bucket(question.bucket) {
        return Err(denied("this bucket holds access keys and policies, and is not served"));
    }
    let settings = &call.backend.settings;
    match &call.caller {
        _ if question.action == Action::ListAllMyBuckets => Ok(Arc::default()),
        Caller::Owner => Ok(settings.bucket_if_known(question.bucket).await),
        Caller::Key(_) => settings.bucket(question.bucket).await,
        Caller::Link(_) | Caller::Anonymous => match settings.bucket(question.bucket).await? {
            config if config.exists() => Ok(config),
            _ => {
                Err(Failure::from(Error::Refused(Refusal::NoSuchBucket)).about(question.bucket, ""))
            }
        },
    }
}

fn require(call: &Call, question: Question<'_>, config: &BucketConfig) -> Result<()> {
    match decide(question, config, call) {
        Decision::Allow => Ok(()),
        Decision::Deny(reason) => Err(denied(reason)),
        Decision::NeedsObject => Err(denied(NOT_PUBLIC)),
    }
}

pub(crate) fn denied(reason: &str) -> Failure {
    fail(Code::AccessDenied, reason)
}
