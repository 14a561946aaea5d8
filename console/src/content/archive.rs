//! A folder as a ZIP archive, which is written while it is sent. Nothing is compressed.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use bytes::Bytes;
use datacube_client::{BucketName, Entry};
use datacube_gateway::embedded::{Body, Operation, Permission, Problem};
use futures_util::{StreamExt, stream};
use http::{Method, Response, StatusCode};
use hyper::body::Frame;
use tokio::sync::OwnedSemaphorePermit;
use zip::write::{SimpleFileOptions, StreamWriter};
use zip::{CompressionMethod, DateTime, ZipWriter};

use crate::api::Visit;
use crate::reply::{Result, reply, text};

/// The archive's index is held in memory until its end, and this bounds that: about 150,000 files with short names.
const MAX_INDEX_BYTES: usize = 64 << 20;
const INDEX_ENTRY_BYTES: usize = 320;
pub(crate) const MAX_AT_ONCE: usize = 3;
/// An archive that lacks anything ends with this file, which says what.
const REPORT: &str = "MISSING FROM THIS ARCHIVE.txt";

struct Archive {
    visit: Visit,
    bucket: BucketName,
    folder: String,
    /// The files and folders that have yet to be listed, each with the key that its listing has got to.
    unlisted: VecDeque<(String, Option<String>)>,
    listed: VecDeque<Entry>,
    reading: Option<Body>,
    /// `None` once it is finished.
    writer: Option<ZipWriter<StreamWriter<Spool>>>,
    spool: Spool,
    paths: BTreeSet<String>,
    index_bytes: usize,
    report: String,
    _turn: OwnedSemaphorePermit,
}

/// What has been written and not yet sent.
#[derive(Clone, Default)]
struct Spool(Arc<Mutex<Vec<u8>>>);

/// `only` has the names in `folder` to include. With none, all of it is.
pub(super) async fn serve(
    visit: Visit,
    bucket: BucketName,
    folder: &str,
    only: BTreeSet<String>,
) -> Result<Response<Body>> {
    visit.permit(Permission::List, &bucket, folder).await?;
    let turn = visit.shared.archives.clone().try_acquire_owned().map_err(|_| {
        let message = format!(
            "{MAX_AT_ONCE} archives are being downloaded already, so one of those must finish first"
        );
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, "SlowDown", message)
    })?;
    let names = if only.is_empty() { [String::new()].into() } else { only };
    let spool = Spool::default();
    let archive = Archive {
        visit,
        bucket,
        folder: folder.into(),
        unlisted: names.iter().map(|name| (format!("{folder}{name}"), None)).collect(),
        listed: VecDeque::new(),
        reading: None,
        writer: Some(ZipWriter::new_stream(spool.clone())),
        spool,
        paths: BTreeSet::from([REPORT.into()]),
        index_bytes: 0,
        report: String::new(),
        _turn: turn,
    };
    // An error cuts the reply short, so the browser reports a failed download.
    let frames = stream::try_unfold(Box::new(archive), |mut archive| async move {
        let piece = archive
            .next()
            .await
            .inspect_err(|error| tracing::warn!("an archive was cut short: {error}"))?;
        io::Result::Ok(piece.map(|piece| (Frame::data(piece), archive)))
    });
    Ok(reply(
        StatusCode::OK,
        "application/zip",
        Body::http_body_unsync(http_body_util::StreamBody::new(frames)),
    ))
}

impl Archive {
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while self.spool.lock().is_empty() {
            let Some(writer) = &mut self.writer else { return Ok(None) };
            if let Some(body) = &mut self.reading {
                match body.next().await {
                    Some(piece) => writer.write_all(&piece.map_err(io::Error::other)?)?,
                    None => self.reading = None,
                }
            } else if let Some(entry) = self.listed.pop_front() {
                self.begin(entry).await?;
            } else if let Some((start, after)) = self.unlisted.pop_front() {
                self.list(start, after)
                    .await
                    .map_err(|problem| io::Error::other(problem.message))?;
            } else {
                self.finish()?;
            }
        }
        Ok(Some(std::mem::take(&mut *self.spool.lock()).into()))
    }

    async fn list(&mut self, start: String, after: Option<String>) -> Result<()> {
        self.visit.permit(Permission::List, &self.bucket, &start).await?;
        let is_folder = start.is_empty() || start.ends_with('/');
        let limit = if is_folder { usize::MAX } else { 1 };
        let page =
            self.visit.shared.client.list(&self.bucket, &start, after.as_deref(), limit).await?;
        self.listed.extend(
            page.entries
                .into_iter()
                .filter(|it| (is_folder || it.key == start) && it.key != self.folder),
        );
        if !is_folder && self.listed.is_empty() {
            self.report += &format!("{:?}: it has been deleted\n", &start[self.folder.len()..]);
        }
        if let Some(next) = page.next.filter(|_| is_folder) {
            self.unlisted.push_front((start, Some(next)));
        }
        Ok(())
    }

    async fn begin(&mut self, entry: Entry) -> io::Result<()> {
        let name = &entry.key[self.folder.len()..];
        self.index_bytes += INDEX_ENTRY_BYTES + 4 * name.len();
        if self.index_bytes > MAX_INDEX_BYTES {
            self.report += &format!(
                "{name:?} and all that follows it: there are too many files for one archive; use `datacube get -r`\n"
            );
            self.listed.clear();
            self.unlisted.clear();
            return Ok(());
        }
        let is_folder = name.ends_with('/') && entry.size == 0;
        let path = unused(&mut self.paths, safe_path(name), is_folder);
        let Some(writer) = &mut self.writer else { return Ok(()) };
        if is_folder {
            return Ok(writer.add_directory(path, options(entry.written))?);
        }
        self.visit
            .session
            .confirm(&self.visit.shared.gateway)
            .await
            .map_err(|it| io::Error::other(it.message))?;
        match self
            .visit
            .perform(Operation::new(Method::GET, self.bucket.as_str(), &entry.key))
            .await
        {
            Ok(reply) => {
                // The object may have been replaced since it was listed.
                let size = text(reply.headers(), "content-length")
                    .and_then(|it| it.parse().ok())
                    .unwrap_or(u64::MAX);
                writer
                    .start_file(path, options(entry.written).large_file(size >= u32::MAX.into()))?;
                self.reading = Some(reply.into_body());
            }
            Err(problem) => self.report += &format!("{name:?}: {}\n", problem.message),
        }
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        let Some(mut writer) = self.writer.take() else { return Ok(()) };
        if !self.report.is_empty() {
            writer.start_file(
                REPORT,
                SimpleFileOptions::DEFAULT.compression_method(CompressionMethod::Stored),
            )?;
            writer.write_all(self.report.as_bytes())?;
        }
        writer.finish()?;
        Ok(())
    }
}

fn options(written: SystemTime) -> SimpleFileOptions {
    let seconds = written.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    let time = time::OffsetDateTime::from_unix_timestamp(seconds as i64).ok().and_then(|it| {
        DateTime::from_date_and_time(
            it.year() as u16,
            it.month().into(),
            it.day(),
            it.hour(),
            it.minute(),
            it.second(),
        )
        .ok()
    });
    SimpleFileOptions::DEFAULT
        .compression_method(CompressionMethod::Stored)
        .last_modified_time(time.unwrap_or_default())
}

/// A key is not a path. This gives one that stays inside the folder that it is unpacked in, on any system.
fn safe_path(name: &str) -> String {
    let part = |part: &str| match part.trim_end_matches(['.', ' ']) {
        "" => format!("_{}", "_".repeat(part.len().saturating_sub(1))),
        _ => part.replace(|c: char| c.is_control() || "\\:".contains(c), "_"),
    };
    Vec::from_iter(name.strip_suffix('/').unwrap_or(name).split('/').map(part)).join("/")
}

/// `path`, changed if an earlier file has it, or has the name of a folder in it. A folder's ends in a slash.
fn unused(paths: &mut BTreeSet<String>, path: String, is_folder: bool) -> String {
    let mut free = String::new();
    for part in path.split('/') {
        free += part;
        while paths.contains(&free) {
            free.push('_');
        }
        free.push('/');
    }
    free.pop();
    let ending = if is_folder { "/" } else { "" };
    while !paths.insert(format!("{free}{ending}")) {
        free.push('_');
    }
    free + ending
}

impl Spool {
    fn lock(&self) -> MutexGuard<'_, Vec<u8>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_key_leads_outside_the_archive_or_onto_another_file() {
        let mut paths = BTreeSet::new();
        for (key, path) in [
            ("a/b.txt", "a/b.txt"),
            ("../../x", "__/__/x"),
            ("/etc//passwd", "_/etc/_/passwd"),
            (".. /.hidden", "___/.hidden"),
            ("C:\\x\n", "C__x_"),
            ("C__x_", "C__x__"),
            ("a/b.txt/c", "a/b.txt_/c"),
            ("folder/", "folder/"),
            ("folder/d", "folder/d"),
        ] {
            assert_eq!(unused(&mut paths, safe_path(key), key.ends_with('/')), path);
        }
    }
}
