//! Writes the access log on a thread of its own, so that a slow disk holds up no request.

use std::io::Write;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};

/// Beyond this, lines are dropped and counted.
const MAX_WAITING_LINES: usize = 8192;

pub(super) struct AccessLog {
    lines: Option<SyncSender<String>>,
    writer: Option<JoinHandle<()>>,
}

impl AccessLog {
    pub(super) fn new(mut sink: Box<dyn Write + Send>) -> Self {
        let (lines, waiting) = mpsc::sync_channel::<String>(MAX_WAITING_LINES);
        let writer = thread::spawn(move || {
            let mut has_failed = false;
            while let Ok(first) = waiting.recv() {
                let batch = String::from_iter(
                    [first]
                        .into_iter()
                        .chain(waiting.try_iter().take(MAX_WAITING_LINES))
                        .map(|it| it + "\n"),
                );
                let outcome = sink.write_all(batch.as_bytes()).and_then(|()| sink.flush());
                if let (Err(error), false) = (&outcome, has_failed) {
                    tracing::warn!("the access log cannot be written: {error}");
                }
                has_failed = outcome.is_err();
            }
        });
        Self { lines: Some(lines), writer: Some(writer) }
    }

    /// Returns false if the line was dropped.
    pub(super) fn add(&self, line: String) -> bool {
        self.lines.as_ref().is_some_and(|lines| lines.try_send(line).is_ok())
    }
}

impl Drop for AccessLog {
    /// Waits for the last lines to be written.
    fn drop(&mut self) {
        self.lines = None;
        let _ = self.writer.take().map(JoinHandle::join);
    }
}
