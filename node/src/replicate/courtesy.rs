//! Lets background work give way to the user's own fetches.

use std::time::Duration;

use tokio::sync::watch;

/// The longest that background work waits at a time, so that its peers do not take it for stalled.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// Counts the fetches that the user is waiting for.
#[derive(Clone, Default)]
pub(crate) struct Courtesy(watch::Sender<usize>);

/// One such fetch.
pub(crate) struct RightOfWay(Courtesy);

impl Courtesy {
    pub(crate) fn claim(&self) -> RightOfWay {
        self.0.send_modify(|fetches| *fetches += 1);
        RightOfWay(self.clone())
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
