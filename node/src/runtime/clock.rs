//! The monotonic clock, its timers, and the wall clock.

use std::ops::{Add, Sub};
use std::time::Duration;

use tokio::time::error::Elapsed;

/// Stands in for a time too far off to count to.
const NEVER: Duration = Duration::from_secs(100 * 365 * 86_400);

/// A moment on this machine's monotonic clock, which stands still while the machine sleeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Instant(pub(super) tokio::time::Instant);

/// How far a simulated machine's clock is behind tokio's, which all machines share.
fn slept() -> Duration {
    #[cfg(test)]
    if let Some(machine) = super::simulation::current() {
        return machine.slept();
    }
    Duration::ZERO
}

impl Instant {
    pub(crate) fn now() -> Self {
        Self(tokio::time::Instant::now() - slept())
    }

    pub(crate) fn elapsed(self) -> Duration {
        Self::now() - self
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, time: Duration) -> Self {
        Self(self.0 + time.min(NEVER))
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;

    fn sub(self, time: Duration) -> Self {
        Self(self.0 - time)
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// Zero if `earlier` is not.
    fn sub(self, earlier: Self) -> Duration {
        self.0 - earlier.0
    }
}

pub(crate) fn sleep(time: Duration) -> impl Future<Output = ()> {
    sleep_until(Instant::now() + time)
}

pub(crate) async fn sleep_until(deadline: Instant) {
    let _ = timeout_at(deadline, std::future::pending::<()>()).await;
}

pub(crate) fn timeout<F: Future>(
    time: Duration,
    work: F,
) -> impl Future<Output = Result<F::Output, Elapsed>> {
    timeout_at(Instant::now() + time, work)
}

pub(crate) async fn timeout_at<F: Future>(
    deadline: Instant,
    work: F,
) -> Result<F::Output, Elapsed> {
    let mut work = std::pin::pin!(work);
    loop {
        let before = slept();
        match tokio::time::timeout_at(deadline.0 + before, &mut work).await {
            Err(_) if slept() != before => {}
            outcome => return outcome,
        }
    }
}

/// The wall clock, which may jump. Nothing is ordered by it alone.
pub(crate) fn unix_millis() -> u64 {
    #[cfg(test)]
    if let Some(machine) = super::simulation::current() {
        return machine.unix_millis();
    }
    std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64)
}

/// Whether a file's time of change is so far past that any further change gets another. It waits
/// out a short tick of the file system's clock, which is the real one in a simulation too.
pub(crate) fn is_past((seconds, nanos): (i64, u32)) -> bool {
    /// Twice the slowest kernel's tick, and that of the coarsest disk with whole seconds.
    const TICKS: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(2));
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    let age = now.abs_diff(Duration::new(seconds.max(0) as u64, nanos));
    if nanos % 10_000_000 == 0 {
        return age > TICKS.1;
    }
    std::thread::sleep(TICKS.0.saturating_sub(age));
    true
}
