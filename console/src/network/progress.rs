//! Estimates when repair will finish, from how fast its backlog has been shrinking.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// Older counts say little about the present rate.
const WINDOW: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Progress(VecDeque<(Instant, u64)>);

impl Progress {
    /// Notes how many items need work now. Returns the time left, if their number has fallen.
    pub(super) fn note(&mut self, backlog: u64) -> Option<Duration> {
        // New work has turned up, so the earlier counts would hide the progress from here on.
        if self.0.back().is_some_and(|(_, last)| *last < backlog) {
            self.0.clear();
        }
        self.0.retain(|(time, _)| time.elapsed() <= WINDOW);
        self.0.push_back((Instant::now(), backlog));
        let (began, first) = self.0[0];
        let done = Some(first - backlog).filter(|it| *it > 0)?;
        Duration::try_from_secs_f64(began.elapsed().as_secs_f64() * backlog as f64 / done as f64)
            .ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_time_left_follows_the_recent_rate() {
        let mut progress = Progress::default();
        for (seconds, backlog, left) in [
            (0, 100, None),
            (10, 100, None),
            (10, 80, Some(80)),
            (10, 200, None),
            (10, 100, Some(10)),
            (601, 100, None),
        ] {
            tokio::time::advance(Duration::from_secs(seconds)).await;
            assert_eq!(progress.note(backlog), left.map(Duration::from_secs), "{backlog}");
        }
    }
}
