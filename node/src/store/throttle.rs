//! The repair throttle, which gives users' traffic priority over repair. While no user is moving
//! data, repair goes as fast as it can.

use std::sync::Mutex;
use std::time::Duration;

use datacube_protocol::sync::lock;
use tokio::time::{Instant, sleep_until};

/// The rate of repair while users are busy. It is above zero, or a busy node would never heal.
const BYTES_PER_SECOND: f64 = (8 << 20) as f64;
/// The most that a node reads in order to find damage.
pub(crate) const SCRUB_BYTES_PER_SECOND: f64 = (32 << 20) as f64;
const BUSY_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Throttle(Mutex<Times>);

#[derive(Default)]
struct Times {
    last_user: Option<Instant>,
    next_free: Option<Instant>,
}

impl Throttle {
    pub(crate) fn note_user(&self) {
        lock(&self.0).last_user = Some(Instant::now());
    }

    /// Waits until repair may move `bytes`.
    pub(crate) async fn take(&self, bytes: usize) {
        let start = {
            let times = &mut *lock(&self.0);
            let now = Instant::now();
            if times.last_user.is_none_or(|last| now - last > BUSY_FOR) {
                times.next_free = None;
                return;
            }
            let start = times.next_free.map_or(now, |free| free.max(now));
            times.next_free =
                Some(start + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND));
            start
        };
        sleep_until(start).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn repair_is_held_back_only_while_users_are_busy() {
        let throttle = Throttle::default();
        let started = Instant::now();
        for _ in 0..11 {
            throttle.note_user();
            throttle.take(4 << 20).await;
        }
        assert_eq!(started.elapsed().as_secs(), 5);
        tokio::time::sleep(2 * BUSY_FOR).await;
        throttle.take(1 << 30).await;
        throttle.take(1 << 30).await;
        assert_eq!(started.elapsed().as_secs(), 7);
    }
}
