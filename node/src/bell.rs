//! Tells workers that something changed, without saying what.

use tokio::sync::watch;

/// Rings that nobody has heard yet count as one.
#[derive(Clone, Default)]
pub(crate) struct Bell(watch::Sender<()>);

pub(crate) struct Listener(watch::Receiver<()>);

impl Bell {
    pub(crate) fn ring(&self) {
        self.0.send_replace(());
    }

    /// Hears every ring from now on.
    pub(crate) fn listen(&self) -> Listener {
        Listener(self.0.subscribe())
    }
}

impl Listener {
    pub(crate) async fn rung(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}
