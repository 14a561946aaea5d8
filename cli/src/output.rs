//! Results go to standard output. Progress, notes and errors go to standard error.

use std::fmt::{self, Display};
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use anyhow::Result;
pub(crate) use datacube_node::program::{count, size};
use datacube_node::{Error, Refusal};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;

/// How results are printed.
#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) is_json: bool,
}

impl Output {
    pub(crate) fn new(is_json: bool) -> Self {
        Self { is_json }
    }

    /// Prints a command's one result. `text` is printed as it is, so escape what users wrote.
    pub(crate) fn result(self, document: Value, text: impl Display) -> Result<()> {
        match self.is_json {
            true => writeln!(io::stdout(), "{}", json_text(&document))?,
            false => writeln!(io::stdout(), "{text}")?,
        }
        Ok(())
    }

    /// For a command whose bytes went to a device or a pipe, which may be standard output.
    pub(crate) fn omit_result(self) {
        if self.is_json {
            warn("--json has no effect, since the bytes did not go to a regular file");
        }
    }
}

/// `value` as JSON. What JSON allows unescaped and a terminal would act on is escaped too.
pub(crate) fn json_text(value: &Value) -> String {
    let mut text = String::new();
    for c in value.to_string().chars() {
        match is_unsafe(c) {
            true => text.push_str(&format!("\\u{:04x}", u32::from(c))),
            false => text.push(c),
        }
    }
    text
}

/// A mistake in the command line that only shows once it is looked into.
#[derive(Debug)]
pub(crate) struct Usage(pub(crate) String);

impl Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// A signal ended the command.
#[derive(Debug)]
pub(crate) struct Interrupted;

impl Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("interrupted")
    }
}

impl std::error::Error for Interrupted {}

/// Reports `error`, and gives the exit status for it.
pub(crate) fn fail(error: &anyhow::Error) -> ExitCode {
    let is_broken_pipe = |cause: &(dyn std::error::Error + 'static)| match cause.downcast_ref() {
        Some(Error::Stream(cause)) => cause.kind() == ErrorKind::BrokenPipe,
        _ => cause
            .downcast_ref::<io::Error>()
            .is_some_and(|cause| cause.kind() == ErrorKind::BrokenPipe),
    };
    // Whoever was reading, such as `head`, has all that it wanted.
    if !error.chain().any(is_broken_pipe) {
        tell("error", explain(error));
    }
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}

/// The causes of `error`, and what to do next if the library cannot know that.
pub(crate) fn explain(error: &anyhow::Error) -> String {
    let next_step = match error.downcast_ref() {
        Some(Error::NotFound | Error::Refused(Refusal::NoSuchBucket)) => {
            "`datacube ls` lists the buckets, and `datacube ls BUCKET` the objects in one"
        }
        Some(Error::Refused(Refusal::NotOwner)) => {
            "only that owner can use the name, so choose another; `datacube ls` lists your buckets"
        }
        Some(Error::Refused(Refusal::UsedInvitation)) => "ask for a new one from `datacube invite`",
        Some(Error::Refused(Refusal::Invalid(
            datacube_node::overlay::Error::ExpiredInvitation,
        ))) => "ask for a new one from `datacube invite`",
        Some(Error::Refused(Refusal::Full)) => {
            "`datacube status` shows which; raise its capacity, free its disk, or delete something and allow half a minute for the space to return"
        }
        Some(Error::Refused(Refusal::Quota)) => {
            "delete something, or in a bucket with versions remove old ones, or ask the nodes' operators to raise their quota"
        }
        Some(Error::Unavailable(_)) => {
            "check that those nodes are running and that UDP reaches them; `datacube status` says what to do if they are gone"
        }
        Some(Error::Cloud(datacube_node::cloud::Error::Settings(_))) => {
            "`datacube cloud --help` says how to set one up"
        }
        Some(Error::Replaced) => "run the command again for the current version",
        Some(Error::Unreadable(_)) => "`datacube status` shows which nodes are down",
        _ => return format!("{error:#}"),
    };
    format!("{error:#}; {next_step}")
}

/// To the millisecond, as `--at` takes it back.
pub(crate) fn time_text(time: SystemTime) -> String {
    // Later years cannot be written.
    let last = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_millis(time.min(last)).to_string()
}

/// `rows` as lines, with their cells lined up.
pub(crate) fn columns(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths = Vec::from_iter((0..rows.first().map_or(0, Vec::len)).map(width));
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:<width$}"));
        Vec::from_iter(cells).join("  ").trim_end().to_owned()
    };
    Vec::from_iter(rows.iter().map(line)).join("\n")
}

pub(crate) fn warn(message: impl Display) {
    tell("warning", message);
}

pub(crate) fn note(message: impl Display) {
    tell("note", message);
}

pub(crate) fn tell(kind: &str, message: impl Display) {
    datacube_node::program::tell(kind, printable(message));
}

/// `text` with whatever a terminal would act on written out as an escape.
pub(crate) fn printable(text: impl Display) -> String {
    let escaped =
        |c: char| if is_unsafe(c) { c.escape_default().collect() } else { String::from(c) };
    text.to_string().chars().map(escaped).collect()
}

fn is_unsafe(c: char) -> bool {
    // Those beyond the controls break a line, or reorder the text around them.
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A bar for `total_bytes`, or a spinner if that is unknown. It shows only on a terminal, and is
/// gone once dropped.
pub(crate) fn progress(total_bytes: Option<u64>) -> ProgressBar {
    let (bar, template) = match total_bytes {
        Some(total) => (
            ProgressBar::new(total),
            "{wide_bar} {binary_bytes}/{binary_total_bytes}  {binary_bytes_per_sec}  {eta} left",
        ),
        None => (ProgressBar::no_length(), "{spinner} {binary_bytes}  {binary_bytes_per_sec}"),
    };
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_drive_a_terminal() {
        let hostile = "é \u{1b}[2J\n\u{9b}\u{202e}";
        assert_eq!(printable(hostile), r"é \u{1b}[2J\n\u{9b}\u{202e}");
        let json = json_text(&hostile.into());
        assert!(!json.chars().any(is_unsafe));
        assert_eq!(serde_json::from_str::<Value>(&json).unwrap(), hostile);
    }
}
