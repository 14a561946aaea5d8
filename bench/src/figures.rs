//! Timing, and medians over rounds.

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

const TURNS: usize = 8;

/// How many seconds `work` takes.
pub(crate) async fn seconds<T>(work: impl Future<Output = Result<T>>) -> Result<f64> {
    let start = Instant::now();
    work.await.map(|_| start.elapsed().as_secs_f64())
}

/// The rate of each of two rows, over `count` requests. `send` gets the row and the request's number. A machine's speed
/// drifts within seconds, so the rows take short turns.
pub(crate) async fn in_turns(
    count: usize,
    at_once: usize,
    send: impl AsyncFn(usize, usize) -> Result<()>,
) -> Result<[f64; 2]> {
    let mut times = [0.0; 2];
    for turn in 0..TURNS {
        for row in [turn % 2, 1 - turn % 2] {
            let numbers = stream::iter(turn * count / TURNS..(turn + 1) * count / TURNS).map(Ok);
            times[row] +=
                seconds(numbers.try_for_each_concurrent(at_once, |number| send(row, number)))
                    .await?;
        }
    }
    Ok(times.map(|time| count as f64 / time))
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// Rates of one kind of work, a round at a time. The first rows are the peers, and each other row is
/// compared with whichever of those was fastest in the same round.
pub(crate) struct Table {
    title: String,
    peers: usize,
    rows: Vec<(String, Vec<f64>)>,
}

impl Table {
    pub(crate) fn new(title: &str) -> Self {
        Self::with_peers(title, 1)
    }

    pub(crate) fn with_peers(title: &str, peers: usize) -> Self {
        Self { title: title.into(), peers, rows: Vec::new() }
    }

    pub(crate) fn add(&mut self, row: &str, rate: f64) {
        eprintln!("{}, {row}: {rate:.0}", self.title);
        match self.rows.iter_mut().find(|(name, _)| name == row) {
            Some((_, rates)) => rates.push(rate),
            None => self.rows.push((row.into(), vec![rate])),
        }
    }

    /// Prints each row's median, and the median and the range of its ratios within a round.
    pub(crate) fn print(&self) {
        println!("{}", self.title);
        for (at, (name, rates)) in self.rows.iter().enumerate() {
            print!("  {name:<34} {:>7.0}", median(rates.iter().copied()));
            if at >= self.peers {
                let peers = &self.rows[..self.peers];
                let fastest =
                    |round: usize| peers.iter().map(|(_, it)| it[round]).fold(0.0, f64::max);
                let ratios = || rates.iter().enumerate().map(|(round, rate)| rate / fastest(round));
                let (least, most) =
                    (ratios().fold(f64::MAX, f64::min), ratios().fold(0.0, f64::max));
                print!("  {:.2} times ({least:.2} to {most:.2})", median(ratios()));
            }
            println!();
        }
    }
}
