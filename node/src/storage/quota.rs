//! How much space this member lends at present.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::watch;

use crate::home::config::Config;

/// The quota, which is nothing while the member is leaving.
#[derive(Clone)]
pub(crate) struct Quota {
    config: watch::Sender<Config>,
    leaving: Arc<AtomicBool>,
}

/// Ends the leaving when it is dropped, so that a `leave` which is given up changes nothing.
pub(crate) struct Leaving(Quota);

impl Quota {
    pub(crate) fn new(config: watch::Sender<Config>) -> Self {
        Self { config, leaving: Arc::default() }
    }

    pub(crate) fn get(&self) -> u64 {
        if self.leaving.load(Relaxed) { 0 } else { self.config.borrow().quota }
    }

    pub(crate) fn leave(&self) -> Leaving {
        self.set_leaving(true);
        Leaving(self.clone())
    }

    fn set_leaving(&self, leaving: bool) {
        self.leaving.store(leaving, Relaxed);
        // Workers watch the settings, and to them this is a new quota.
        self.config.send_modify(|_| {});
    }
}

impl Drop for Leaving {
    fn drop(&mut self) {
        self.0.set_leaving(false);
    }
}
