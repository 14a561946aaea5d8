//! Reading a file that something else may be writing, so as to store only a state that it had.

use std::fs::Metadata;
use std::io::{self, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Result, bail};
use datacube_node::Environment;
use indicatif::{ProgressBar, ProgressBarIter};
use tokio::fs::File;
use tokio::io::AsyncSeekExt;
use tokio::time::sleep;

use super::resume::Hashing;

const ATTEMPTS: usize = 3;
const PAUSE: Duration = Duration::from_millis(250);
/// How often a long reading looks for a change, so as not to send the rest in vain.
const WATCH_PERIOD: Duration = Duration::from_millis(500);
/// A write can leave a file's times as they were if it comes soon after another: within a tick of the
/// file system's clock, or through a memory map until the page has been written back.
const SETTLING_SECONDS: i64 = 60;

pub(super) type Reading<'a> = Hashing<ProgressBarIter<&'a mut File>>;

/// What a write to a file changes. A program can set the modification time back, but not the other.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Stamp {
    bytes: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

impl Stamp {
    pub(super) fn of(found: &Metadata) -> Self {
        Self {
            bytes: found.len(),
            modified: (found.mtime(), found.mtime_nsec()),
            changed: (found.ctime(), found.ctime_nsec()),
        }
    }

    fn is_settled(&self) -> bool {
        let now = Environment::system().wall_clock().as_secs() as i64;
        now.saturating_sub(self.changed.0) > SETTLING_SECONDS
    }
}

/// Has `consume` read the rest of a regular `file`, and again if that changed meanwhile. Returns what it
/// made of a reading during which the file stood still, and the hash of that.
pub(super) async fn read_steady<T>(
    file: &std::fs::File,
    bar: &ProgressBar,
    consume: impl AsyncFn(&mut Reading<'_>) -> Result<T>,
) -> Result<(T, blake3::Hash)> {
    let stamp = || file.metadata().map(|found| Stamp::of(&found));
    let mut source = File::from_std(file.try_clone()?);
    let start = source.stream_position().await?;
    for attempt in 0..ATTEMPTS {
        if attempt > 0 {
            sleep(PAUSE).await;
        }
        let before = stamp()?;
        let is_settled = before.is_settled();
        let changed = async {
            while stamp().is_ok_and(|now| now == before) {
                sleep(WATCH_PERIOD).await;
            }
        };
        let mut reading = Hashing::new(bar.wrap_async_read(&mut source));
        let made = tokio::select! {
            biased;
            made = consume(&mut reading) => Some(made?),
            () = changed => None,
        };
        let (hash, read_bytes) = reading.finish();
        if let Some(made) = made
            && stamp()? == before
        {
            // A file like those in /proc is made up for each reading, and has no true length.
            let is_made_up = start + read_bytes != before.bytes;
            if is_settled || is_made_up || hash_from(&mut source, start).await? == hash {
                return Ok((made, hash));
            }
        }
        bar.inc_length(read_bytes);
        source.seek(SeekFrom::Start(start)).await?;
    }
    bail!(
        "the file changed while it was being read, {ATTEMPTS} times over, so the object is as it was; stop what is writing to the file, or store a copy or a snapshot of it"
    )
}

async fn hash_from(file: &mut File, start: u64) -> io::Result<blake3::Hash> {
    file.seek(SeekFrom::Start(start)).await?;
    let file = file.try_clone().await?.into_std().await;
    let hash = move || Ok(blake3::Hasher::new().update_reader(file)?.finalize());
    tokio::task::spawn_blocking(hash).await?
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::os::unix::fs::FileExt;

    use tokio::io::AsyncReadExt;

    use super::*;

    /// Reads a file of two bytes. Between the two, each of the first readings sees both rewritten.
    async fn read_with(writes: u8) -> (Result<Vec<u8>>, u8) {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(&[0, 0], 0).unwrap();
        let readings = Cell::new(0);
        let consume = async |reading: &mut Reading<'_>| {
            readings.update(|count| count + 1);
            let mut bytes = vec![reading.read_u8().await?];
            if readings.get() <= writes {
                file.write_all_at(&[readings.get(); 2], 0)?;
            }
            reading.read_to_end(&mut bytes).await?;
            Ok(bytes)
        };
        let read = read_steady(&file, &ProgressBar::hidden(), consume).await;
        (read.map(|(bytes, _)| bytes), readings.get())
    }

    #[tokio::test]
    async fn a_file_that_changes_is_read_again_until_it_stands_still() {
        for writes in 0..3 {
            let (read, readings) = read_with(writes).await;
            assert_eq!((read.unwrap(), readings), (vec![writes; 2], writes + 1));
        }
        assert!(read_with(3).await.0.unwrap_err().to_string().contains("the file changed"));
    }
}
