//! Doing one thing to many objects: several at once, and going on past the one that fails.

use std::pin::pin;
use std::time::SystemTime;

use anyhow::{Result, ensure};
use datacube_node::{BucketName, Client, Entry, Error, Past, Refusal, Version};
use futures_util::{Stream, StreamExt, TryStreamExt, future, stream};
use indicatif::ProgressBar;

use crate::output::{self, count};

/// Enough for agreement to batch small objects well. The client bounds the memory of large ones.
const AT_ONCE: usize = 48;

/// Every object in `bucket` whose key starts with `prefix`, a page at a time.
pub(super) fn entries<'a>(
    client: &'a Client,
    bucket: &'a BucketName,
    prefix: &'a str,
) -> impl Stream<Item = Result<Entry>> + 'a {
    paged(move |after: Option<String>| async move {
        let page = client.list(bucket, prefix, after.as_deref(), usize::MAX).await?;
        Ok((page.entries, page.next))
    })
}

/// Every version and delete marker of those keys.
pub(super) fn versions<'a>(
    client: &'a Client,
    bucket: &'a BucketName,
    prefix: &'a str,
) -> impl Stream<Item = Result<Version>> + 'a {
    paged(move |after: Option<(String, Option<String>)>| async move {
        let after = after.as_ref().map(|(key, id)| (&key[..], id.as_deref()));
        let page = client.list_versions(bucket, prefix, "", after, usize::MAX).await?;
        Ok((page.versions, page.next))
    })
}

/// Each of those keys as it stood `at` that time.
pub(super) fn pasts<'a>(
    client: &'a Client,
    bucket: &'a BucketName,
    prefix: &'a str,
    at: SystemTime,
) -> impl Stream<Item = Result<Past>> + 'a {
    paged(move |after: Option<String>| async move {
        let page = client.list_at(bucket, prefix, at, after.as_deref()).await?;
        Ok((page.keys, page.next))
    })
}

/// Like [`entries`], as things stood `at` that time if one is given.
pub(super) fn entries_at<'a>(
    client: &'a Client,
    bucket: &'a BucketName,
    prefix: &'a str,
    at: Option<SystemTime>,
) -> impl Stream<Item = Result<Entry>> + 'a {
    let Some(at) = at else { return entries(client, bucket, prefix).left_stream() };
    let entry = |past: Past| future::ready(Ok(past.version().and_then(|it| it.entry.clone())));
    pasts(client, bucket, prefix, at).try_filter_map(entry).right_stream()
}

/// `page` gives the items after a place, and the place of the next page if there is one.
fn paged<T, P, F>(page: impl Fn(Option<P>) -> F + Copy) -> impl Stream<Item = Result<T>>
where
    F: Future<Output = Result<(Vec<T>, Option<P>)>>,
{
    let pages = stream::try_unfold(Some(None), move |after| async move {
        let Some(after) = after else { return anyhow::Ok(None) };
        let (items, next) = page(after).await?;
        Ok(Some((stream::iter(items).map(Ok), next.map(Some))))
    });
    pages.try_flatten()
}

#[derive(Default)]
pub(super) struct Tally {
    pub(super) objects: u64,
    pub(super) bytes: u64,
    pub(super) failures: u64,
    /// Hidden while a failure is printed.
    pub(super) bar: Option<ProgressBar>,
}

impl Tally {
    /// Does `work`, which gives the bytes that it moved or `None` if it skipped, to each of `items`.
    /// Stops early only for a failure that the rest would meet too.
    pub(super) async fn run<T>(
        &mut self,
        items: impl Stream<Item = Result<T>>,
        name: impl Fn(&T) -> String,
        work: impl AsyncFn(T) -> Result<Option<u64>>,
    ) -> Result<()> {
        let (name, work) = (&name, &work);
        let outcomes = items.map_ok(|item| async move { Ok((name(&item), work(item).await)) });
        let mut outcomes = pin!(outcomes.try_buffer_unordered(AT_ONCE));
        while let Some((name, outcome)) = outcomes.try_next().await? {
            match outcome {
                Ok(None) => {}
                Ok(Some(bytes)) => {
                    (self.objects, self.bytes) = (self.objects + 1, self.bytes + bytes)
                }
                Err(error) if is_general(&error) => return Err(error),
                Err(error) => self.fail(&error.context(name)),
            }
        }
        Ok(())
    }

    pub(super) fn fail(&mut self, error: &anyhow::Error) {
        self.failures += 1;
        self.bar
            .clone()
            .unwrap_or_else(ProgressBar::hidden)
            .suspend(|| output::tell("error", output::explain(error)));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.objects + self.failures == 0
    }

    pub(super) fn require_no_failure(&self, noun: &str, verb: &str) -> Result<()> {
        ensure!(
            self.failures == 0,
            "{} could not be {verb}, for the reasons above",
            count(self.failures, noun)
        );
        Ok(())
    }
}

/// The end of a result, if any were `skipped`.
pub(super) fn already(skipped: u64) -> String {
    match skipped {
        0 => String::new(),
        1 => ", of which 1 was there already".into(),
        _ => format!(", of which {skipped} were there already"),
    }
}

fn is_general(error: &anyhow::Error) -> bool {
    use Refusal::*;
    matches!(
        error.downcast_ref(),
        Some(
            Error::Unavailable(_)
                | Error::Cloud(_)
                | Error::Refused(NotOwner | Stranger | Evicted | ForeignNetwork | Full | Quota)
        )
    )
}
