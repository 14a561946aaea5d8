//! `lock`, and saying what a lock is.

use anyhow::{Context, Result, bail, ensure};
use datacube_node::{
    Client, Error, HomeDir, Lock, Object, Refusal, Retention, RetentionMode, Which,
};
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use super::many::{Tally, entries};
use super::names;
use crate::args::{LockArgs, now};
use crate::connect::connected;
use crate::output::{Output, Usage, count, time_text};

pub(crate) async fn lock(home: &HomeDir, out: Output, args: LockArgs) -> Result<()> {
    let place = &args.place;
    ensure!(
        args.recursive || !place.key.is_empty(),
        Usage(format!(
            "name an object as {0}/KEY, or add -r to lock everything in {0}",
            place.bucket
        ))
    );
    let mode = if args.governance { RetentionMode::Governance } else { RetentionMode::Compliance };
    let until = args
        .period
        .map(|period| now().checked_add(period).context("that is too long"))
        .transpose()?;
    let retention = until.map(|until| Retention::new(mode, until));
    let failure = || format!("cannot lock {}/{}", place.bucket, place.key);
    connected(home, async |client| {
        ensure!(
            client.bucket_rules(&place.bucket).await.with_context(failure)?.allows_locks,
            "{}: the bucket does not allow locks; `datacube bucket {} --lock DURATION` makes it",
            failure(),
            place.bucket
        );
        let change = async |object: Object| {
            change(client, &object, retention, args.hold).await.map(|()| Some(0))
        };
        let mut tally = Tally::default();
        if args.recursive {
            let prefix = place.directory();
            let keys = entries(client, &place.bucket, &prefix).map_ok(|entry| entry.key);
            let one = async |key: String| match client.open(&place.named(key)?).await {
                Err(Error::NotFound) => Ok(None),
                object => change(object?).await,
            };
            tally.run(keys, Clone::clone, one).await.with_context(failure)?;
            ensure!(!tally.is_empty(), "{}: there is nothing under it", failure());
        } else {
            let which = args.version_id.as_deref().map_or(Which::Latest, Which::Id);
            let object = names::open(client, &place.named(&place.key)?, which)
                .await
                .with_context(failure)?;
            change(object).await.with_context(failure)?;
            tally.objects = 1;
        }
        let objects = count(tally.objects, "object");
        let lines = [
            until.map(|until| format!("locked {objects} until at least {}", time_text(until))),
            args.hold.map(|is_held| match is_held {
                true => format!("put a legal hold on {objects}"),
                false => format!("took any legal hold off {objects}"),
            }),
        ];
        let document =
            json!({ "objects": tally.objects, "until": until.map(time_text), "hold": args.hold });
        out.result(document, Vec::from_iter(lines.into_iter().flatten()).join("\n"))?;
        tally.require_no_failure("object", "locked")
    })
    .await
}

/// A retention that is as strong already is left as it is.
async fn change(
    client: &Client,
    object: &Object,
    retention: Option<Retention>,
    hold: Option<bool>,
) -> Result<()> {
    let old = object.lock().unwrap_or_default();
    if let Some(new) = retention {
        let is_as_firm =
            |it: &Retention| it.mode() == new.mode() || it.mode() == RetentionMode::Compliance;
        if old.retention.filter(is_as_firm).is_none_or(|it| it.until() < new.until()) {
            // Compliance may take the place of governance, but never ends before that would have.
            let until = old.retention.map_or(new.until(), |it| it.until().max(new.until()));
            match client.set_retention(object, Some(Retention::new(new.mode(), until)), true).await
            {
                Err(Error::Refused(Refusal::Locked)) => {
                    bail!("it has compliance retention; leave out --governance")
                }
                outcome => outcome?,
            }
        }
    }
    if let Some(is_held) = hold.filter(|is_held| *is_held != old.is_held) {
        client.set_legal_hold(object, is_held).await?;
    }
    Ok(())
}

pub(super) fn mode_name(mode: RetentionMode) -> &'static str {
    match mode {
        RetentionMode::Governance => "governance",
        RetentionMode::Compliance => "compliance",
    }
}

/// `None` if there is no lock.
pub(super) fn lock_in_words(lock: Lock) -> Option<String> {
    let retention = lock
        .retention
        .map(|it| format!("{} until {}", mode_name(it.mode()), time_text(it.until())));
    let parts =
        Vec::from_iter(retention.into_iter().chain(lock.is_held.then(|| "legal hold".into())));
    (!parts.is_empty()).then(|| parts.join(", "))
}

pub(super) fn lock_document(lock: Lock) -> Value {
    let document = |_| {
        json!({
            "mode": lock.retention.map(|it| mode_name(it.mode())),
            "until": lock.retention.map(|it| time_text(it.until())),
            "hold": lock.is_held,
        })
    };
    lock_in_words(lock).map_or(Value::Null, document)
}
