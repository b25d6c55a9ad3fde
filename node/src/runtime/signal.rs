//! Tells workers that something changed, without saying what.

use tokio::sync::watch;

/// Notifications that a subscriber has not yet seen count as one.
#[derive(Clone, Default)]
pub(crate) struct Signal(watch::Sender<()>);

pub(crate) struct Subscription(watch::Receiver<()>);

impl Signal {
    pub(crate) fn notify(&self) {
        self.0.send_replace(());
    }

    /// Sees every notification from now on.
    pub(crate) fn subscribe(&self) -> Subscription {
        Subscription(self.0.subscribe())
    }
}

impl Subscription {
    pub(crate) async fn notified(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}
