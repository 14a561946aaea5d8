//! `bench`: how fast this home stores and fetches.

use std::cell::{Cell, RefCell};
use std::io;
use std::pin::Pin;
use std::task::{Context as Task, Poll};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use datacube_node::{
    BucketName, Client, Environment, Error, HomeDir, ObjectName, PutOptions, Refusal, program,
};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Map, Value, json};
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio::time::Instant;

use crate::args::Bench;
use crate::connect::connected_with;
use crate::objects::{Remarks, found_if_needed, warn_of_unused};
use crate::output::{Interrupted, Output, Usage, progress, size};

/// So many objects of one size, with numbers from `first`.
#[derive(Clone, Copy)]
struct Load {
    first: u32,
    objects: u32,
    bytes: u64,
    at_once: usize,
}

struct Run<'a> {
    client: &'a Client,
    bucket: BucketName,
    prefix: String,
    options: PutOptions,
    remarks: RefCell<Remarks>,
    /// No object with this number or a higher one has been begun.
    begun: Cell<u32>,
    is_stopping: Cell<bool>,
}

pub(crate) async fn run(home: &HomeDir, out: Output, bench: Bench) -> Result<()> {
    let Bench { size, objects, object_size, parallel, bucket, keeping } = bench;
    ensure!(
        size > 0 || objects > 0,
        Usage("there is nothing to measure with --size 0 and --objects 0".into())
    );
    let large = Load { first: 0, objects: u32::from(size > 0), bytes: size, at_once: 1 };
    let small = Load { first: 1, objects, bytes: object_size, at_once: parallel.into() };
    let (mut options, is_temporary) = (keeping.options()?, bucket.is_none());
    options.makes_bucket = false;
    options.check_size(size.max(object_size))?;
    let tag = format!("bench-{:016x}", u64::from_le_bytes(Environment::system().random()));
    found_if_needed(home)?;

    connected_with(home, false, async |client| {
        let (interrupted, bucket) =
            (program::interrupted()?, bucket.map_or_else(|| tag.parse(), Ok)?);
        let ready = match is_temporary {
            true => client.create_bucket(&bucket, &Default::default(), "").await.map(drop),
            false => client.bucket(&bucket).await.map(drop),
        };
        ready.with_context(|| format!("cannot use the bucket {bucket}"))?;
        warn_of_unused(client, &bucket, &options, None).await;
        let (remarks, begun, is_stopping) = Default::default();
        let run =
            Run { client, bucket, prefix: format!("{tag}/"), options, remarks, begun, is_stopping };
        let signalled = async {
            interrupted.await;
            run.is_stopping.set(true);
            crate::output::note("deleting what was stored; a second interrupt leaves it");
            program::interrupted()?.await;
            Err(Interrupted.into())
        };
        let mut measured = Err(Interrupted.into());
        let cleared: Result<()> = tokio::select! {
            biased;
            signalled = signalled => signalled,
            cleared = async {
                measured = run.measure([("large", large), ("small", small)]).await;
                run.clear(is_temporary).await
            } => cleared,
        };
        let place = format!("{}/{}", run.bucket, run.prefix);
        if let Err(error) = cleared {
            crate::output::warn(format!(
                "some objects may be left ({error}); `datacube rm -r {place}` deletes them"
            ));
        }
        ensure!(!run.is_stopping.get(), Interrupted);
        let (document, lines) = measured?;
        out.result(run.remarks.borrow().tell(client, document.into()), lines.join("\n"))
    })
    .await
}

impl Run<'_> {
    async fn measure(&self, loads: [(&str, Load); 2]) -> Result<(Map<String, Value>, Vec<String>)> {
        let (mut document, mut lines) = (Map::new(), Vec::new());
        for (title, load) in loads.into_iter().filter(|(_, load)| load.objects > 0) {
            let put = self
                .time(load, |number| self.put(number, load.bytes))
                .await
                .context("cannot store")?;
            let get = self
                .time(load, |number| self.get(number, load.bytes))
                .await
                .context("cannot fetch")?;
            lines.extend([put.describe("put", &load), get.describe("get", &load)]);
            let (put, get) = (put.to_json(&load), get.to_json(&load));
            document.insert(
                title.into(),
                json!({ "objects": load.objects, "size": load.bytes, "put": put, "get": get }),
            );
        }
        Ok((document, lines))
    }

    fn name(&self, number: u32) -> Result<ObjectName, Error> {
        ObjectName::new(self.bucket.clone(), format!("{}{number}", self.prefix))
    }

    async fn put(&self, number: u32, bytes: u64) -> Result<()> {
        self.begun.set(self.begun.get().max(number + 1));
        let source = Source { noise: noise(number), is_stopping: &self.is_stopping }.take(bytes);
        let stored = self.client.put(&self.name(number)?, source, &self.options).await?;
        self.remarks.borrow_mut().add(&stored);
        Ok(())
    }

    async fn get(&self, number: u32, bytes: u64) -> Result<()> {
        let object = self.client.open(&self.name(number)?).await?;
        let (mut reader, mut noise, mut expected) =
            (self.client.reader(&object, ..)?, noise(number), Vec::new());
        while let Some(piece) = reader.next().await? {
            expected.resize(piece.len(), 0);
            ensure!(!self.is_stopping.get(), Interrupted);
            noise.fill(&mut expected);
            ensure!(piece == expected, "an object came back with other bytes");
        }
        ensure!(noise.position() == bytes, "an object came back with another length");
        Ok(())
    }

    async fn clear(&self, is_temporary: bool) -> Result<()> {
        let delete = async |number| match self.client.delete(&self.name(number)?).await {
            Err(Error::NotFound | Error::Refused(Refusal::NoSuchBucket)) => Ok(()),
            deleted => deleted,
        };
        stream::iter(0..self.begun.get()).map(Ok).try_for_each_concurrent(64, delete).await?;
        if is_temporary {
            self.client.delete_bucket(&self.bucket).await?;
        }
        Ok(())
    }

    /// After a failure or a signal, what is in flight is seen through. If it were dropped, a write
    /// could land after its object had been looked for and not found.
    async fn time<F: Future<Output = Result<()>>>(
        &self,
        load: Load,
        work: impl Fn(u32) -> F,
    ) -> Result<Timing> {
        let (start, has_failed) = (Instant::now(), Cell::new(false));
        let bar = progress(Some(load.bytes.saturating_mul(load.objects.into())));
        let timed = async |number| {
            let start = Instant::now();
            work(number).await.inspect_err(|_| has_failed.set(true))?;
            bar.inc(load.bytes);
            Ok(start.elapsed())
        };
        let numbers = (load.first..load.first + load.objects)
            .take_while(|_| !has_failed.get() && !self.is_stopping.get());
        let each: Vec<_> =
            stream::iter(numbers).map(timed).buffer_unordered(load.at_once).collect().await;
        ensure!(!self.is_stopping.get(), Interrupted);
        let mut each = each.into_iter().collect::<Result<Vec<_>>>()?;
        each.sort();
        Ok(Timing {
            all: start.elapsed(),
            median: each[each.len() / 2],
            slow: each[each.len() * 99 / 100],
        })
    }
}

struct Timing {
    all: Duration,
    median: Duration,
    /// One in a hundred took longer.
    slow: Duration,
}

impl Timing {
    /// Objects and bytes a second.
    fn rates(&self, load: &Load) -> (f64, u64) {
        let objects = f64::from(load.objects) / self.all.as_secs_f64();
        (objects, (objects * load.bytes as f64) as u64)
    }

    fn describe(&self, verb: &str, load: &Load) -> String {
        let ((objects, bytes), Self { all, median, slow }) = (self.rates(load), self);
        match load.objects {
            1 => format!("{verb} {}: {}/s, in {all:.1?}", size(load.bytes), size(bytes)),
            count => format!(
                "{verb} {count} of {}, {} at a time: {objects:.0} a second; half within {median:.1?}, 99% within {slow:.1?}",
                size(load.bytes),
                load.at_once
            ),
        }
    }

    fn to_json(&self, load: &Load) -> Value {
        let (objects, bytes) = self.rates(load);
        json!({
            "seconds": self.all.as_secs_f64(),
            "objects_per_second": objects,
            "bytes_per_second": bytes,
            "median_seconds": self.median.as_secs_f64(),
            "p99_seconds": self.slow.as_secs_f64(),
        })
    }
}

/// Endless bytes that follow from a number.
fn noise(number: u32) -> blake3::OutputReader {
    blake3::Hasher::new().update(&number.to_le_bytes()).finalize_xof()
}

struct Source<'a> {
    noise: blake3::OutputReader,
    is_stopping: &'a Cell<bool>,
}

impl AsyncRead for Source<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Task<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.is_stopping.get() {
            return Poll::Ready(Err(io::Error::other(Interrupted)));
        }
        self.noise.fill(buffer.initialize_unfilled());
        buffer.advance(buffer.remaining());
        Poll::Ready(Ok(()))
    }
}
