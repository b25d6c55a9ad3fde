//! Tries a fetch again while what stands in its way may pass.

use std::time::Duration;

use crate::error::{Error, Exit, Result};
use crate::ops::job::Job;
use crate::runtime::{self, Instant};

/// The pause between two tries, while waiting for members or for the destination.
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// How long another fetch may hold the destination. One that was interrupted lets go within this.
const BUSY_TIME: Duration = Duration::from_secs(10);

/// With a `timeout`, it waits that long for members, and the whole may take no longer.
pub(super) async fn retrying<T, F: Future<Output = Result<T>>>(
    timeout: Option<Duration>,
    job: &Job,
    attempt: impl Fn() -> F,
) -> Result<T> {
    let (mut obstacle, started) = (String::new(), Instant::now());
    let tries = async {
        loop {
            match attempt().await {
                Err(Error::Archive(nines_archive::Error::Busy(_)))
                    if started.elapsed() < BUSY_TIME => {}
                Err(error)
                    if error.exit() == Exit::NotNow && timeout.is_some() && !job.has_output() =>
                {
                    obstacle = format!(": {error}")
                }
                result => return result,
            }
            runtime::sleep(RETRY_PAUSE).await;
        }
    };
    let result = runtime::timeout(timeout.unwrap_or(Duration::MAX), tries).await;
    result.unwrap_or(Err(Error::TimedOut(obstacle)))
}
