//! Lets background work give way to the user's own fetches.

use std::time::Duration;

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

/// The longest that background work waits at a time, so that its peers do not take it for stalled.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// How often a fetch is looked at, to see whether it still wants the network.
const IDLE_LOOK: Duration = Duration::from_millis(500);

/// Counts the fetches that the user is waiting for.
#[derive(Clone, Default)]
pub(crate) struct Courtesy(watch::Sender<usize>);

/// One such fetch.
struct RightOfWay(Courtesy);

impl Courtesy {
    fn claim(&self) -> RightOfWay {
        self.0.send_modify(|fetches| *fetches += 1);
        RightOfWay(self.clone())
    }

    /// Claims the right of way until the handle is dropped, except while the fetch `is_idle`, as
    /// that of a paused video is.
    pub(crate) fn claim_unless(
        &self,
        is_idle: impl Fn() -> bool + Send + 'static,
    ) -> AbortOnDropHandle<()> {
        let (courtesy, mut claim) = (self.clone(), Some(self.claim()));
        AbortOnDropHandle::new(tokio::spawn(async move {
            loop {
                tokio::time::sleep(IDLE_LOOK).await;
                claim = (!is_idle()).then(|| claim.unwrap_or_else(|| courtesy.claim()));
            }
        }))
    }

    pub(crate) async fn give_way(&self) {
        let mut fetches = self.0.subscribe();
        let _ =
            tokio::time::timeout(LONGEST_PAUSE, fetches.wait_for(|&fetches| fetches == 0)).await;
    }
}

impl Drop for RightOfWay {
    fn drop(&mut self) {
        self.0.0.send_modify(|fetches| *fetches -= 1);
    }
}
