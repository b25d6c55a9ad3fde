//! Has background work pause for the user's own fetches.

use std::time::Duration;

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::runtime;

/// The longest that background work waits at a time, so that its peers do not take it for stalled.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// How often a fetch is looked at, to see whether it still wants the network.
const IDLE_LOOK: Duration = Duration::from_millis(500);

/// Counts the fetches that the user is waiting for.
#[derive(Clone, Default)]
pub(crate) struct FetchPriority(watch::Sender<usize>);

/// One such fetch.
struct Claim(FetchPriority);

impl FetchPriority {
    fn claim(&self) -> Claim {
        self.0.send_modify(|fetches| *fetches += 1);
        Claim(self.clone())
    }

    /// Holds background work back until the handle is dropped, except while the fetch `is_idle`, as
    /// that of a paused video is.
    pub(crate) fn claim_unless(
        &self,
        is_idle: impl Fn() -> bool + Send + 'static,
    ) -> AbortOnDropHandle<()> {
        let (priority, mut claim) = (self.clone(), Some(self.claim()));
        AbortOnDropHandle::new(runtime::spawn(async move {
            loop {
                runtime::sleep(IDLE_LOOK).await;
                claim = (!is_idle()).then(|| claim.unwrap_or_else(|| priority.claim()));
            }
        }))
    }

    pub(crate) async fn yield_to_fetches(&self) {
        let mut fetches = self.0.subscribe();
        let _ = runtime::timeout(LONGEST_PAUSE, fetches.wait_for(|&fetches| fetches == 0)).await;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.0.send_modify(|fetches| *fetches -= 1);
    }
}
