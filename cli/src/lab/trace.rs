//! The table of sessions that `lab run timeout` takes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, ensure};
use datacube_lab::Trace;
use datacube_node::program;

use crate::output::{self, count};
use crate::sheet::{Column, Sheet};

const COLUMNS: [Column; 3] = [
    Column::named(&["node", "name", "host"]),
    Column::named(&["start", "start_seconds"]),
    Column::named(&["end", "end_seconds"]),
];
const MAX_BYTES: u64 = 64 << 20;

/// The most that one time may lie beyond the others without a warning, in times their own span.
const MAX_STRAY: f64 = 4.0;

/// A node, and from when to when it was up.
type Session = (String, Range<f64>);

pub(super) fn read(path: &Path) -> Result<Trace> {
    let sessions = parse(&program::text_within(std::fs::File::open(path)?, MAX_BYTES)?)?;
    let nodes = BTreeSet::from_iter(sessions.iter().map(|(node, _)| node.as_str()));
    let mut times = Vec::from_iter(sessions.iter().flat_map(|(_, it)| [it.start, it.end]));
    times.sort_by(f64::total_cmp);
    let days = (times[times.len() - 1] - times[0]) / 86_400.0;
    output::note(format!(
        "read {} of {}, over {days:.1} days",
        count(sessions.len(), "session"),
        count(nodes.len(), "node")
    ));
    doubts(&nodes, &times).into_iter().for_each(output::warn);
    Trace::of_sessions(sessions)
}

/// What looks like a slip of the hand, and could be meant. The `times` are in order.
fn doubts(nodes: &BTreeSet<&str>, times: &[f64]) -> Vec<String> {
    let (mut doubts, mut spellings) = (Vec::new(), BTreeMap::new());
    for node in nodes {
        let bare = node.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
        let twin = spellings.insert(bare, node).filter(|_| doubts.is_empty());
        doubts.extend(twin.map(|twin| format!("{twin:?} and {node:?} are counted as two nodes")));
    }
    if let [first, second, .., last_but_one, last] = *times {
        for (which, gap) in [("earliest", second - first), ("latest", last - last_but_one)] {
            if gap > MAX_STRAY * (last - first - gap) {
                doubts.push(format!("the {which} time is {:.0} days from any other, and decides the result; check it", gap / 86_400.0));
            }
        }
    }
    doubts
}

fn parse(text: &str) -> Result<Vec<Session>> {
    let (sheet, is_date) =
        (Sheet::parse(text, COLUMNS, "sessions")?, |cell: &str| cell.contains(':'));
    let has_dates = sheet.column(1).any(|cell| is_date(cell));
    sheet.rows(|cells| {
        let time = |column: usize| {
            let (cell, name) = (cells.get(column)?, COLUMNS[column].names[0]);
            let time = seconds(cell).with_context(|| {
                format!("its {name} is {cell:?}, but a time is in seconds (not milliseconds) like 86400, or is a real date and time like 2026-01-05 09:00:00, with no offset")
            })?;
            ensure!(is_date(cell) == has_dates, "its {name} is {cell:?}, but the table mixes dates and seconds");
            Ok(time)
        };
        let start = time(1)?;
        ensure!(cells.get(2).is_ok(), "its end is missing; for a node that is still up, give the time at which the trace ends");
        let end = time(2)?;
        ensure!(start <= end, "it ends before it starts");
        Ok((cells.get(0)?.to_owned(), start..end))
    })
}

fn seconds(cell: &str) -> Option<f64> {
    let (whole, fraction) = cell.split_once('.').unwrap_or((cell, "0"));
    if [whole, fraction].iter().all(|digits| digits.bytes().all(|byte| byte.is_ascii_digit())) {
        // Where a point marks thousands, 86.400 is a day.
        let is_doubtful = whole.len() <= 3 && !whole.starts_with('0') && fraction.len() == 3;
        return cell.parse().ok().filter(|_| !is_doubtful && whole.len() <= 11);
    }
    let cell = cell.trim_end_matches(" UTC");
    let time = humantime::parse_rfc3339_weak(cell)
        .or_else(|_| humantime::parse_rfc3339_weak(&format!("{cell}:00")));
    Some(time.ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs_f64())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trace(text: &str) -> Result<Trace> {
        Trace::of_sessions(parse(text)?)
    }

    #[test]
    fn a_stray_time_and_a_second_spelling_are_pointed_out() {
        let doubts = |nodes: [&str; 2], last| doubts(&nodes.into(), &[0.0, 5e4, 9e4, last]);
        assert!(doubts(["a", "b"], 2e5).is_empty());
        assert_eq!(
            doubts(["Attic", "attic"], 2e5),
            ["\"Attic\" and \"attic\" are counted as two nodes"]
        );
        assert!(
            doubts(["a", "b"], 9e4 + 864e4)[0]
                .starts_with("the latest time is 100 days from any other")
        );
    }

    #[test]
    fn a_trace_reads_the_same_however_it_was_saved() {
        let plain = trace("node,start,end\na,0,3600\nb,1800,7200").unwrap();
        for text in [
            "Uptime\r\n\r\nEnd;Host;Start\r\n7200.0;b;1800\r\n3600;a;0\r\n",
            "node\tstart\tend\na\t2026-01-05 09:00\t2026-01-05T10:00:00Z\nb\t2026-01-05 09:30:00\t2026-01-05 11:00:00 UTC",
            "node,start,end\na,0,2000\na,1000,3600\nb,1800,7200",
        ] {
            assert_eq!(trace(text).unwrap(), plain, "{text}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (rows, expected) in [
            ("a,0,9000\n\na,9,5", "line 4: it ends before it starts"),
            ("a,0,86.400", "line 2: its end is \"86.400\""),
            ("a,0,\"86,400\"", "line 2: its end"),
            ("a,1.7E+09,1.8E+09", "line 2: its start"),
            ("a,1767603600000,1767607200000", "line 2: its start"),
            (",0,9000", "line 2: its node is missing"),
            (
                "a,2026-01-05 09:00,2026-01-06 09:00\nb,0,9000",
                "line 3: its start is \"0\", but the table mixes",
            ),
            ("a,0,", "line 2: its end is missing; for a node that is still up"),
            ("a,0,60", "at least an hour"),
            ("", "line 1: there are no sessions"),
        ] {
            let error = format!("{:#}", trace(&format!("node,start,end\n{rows}")).unwrap_err());
            assert!(error.contains(expected), "{error}");
        }
    }
}
