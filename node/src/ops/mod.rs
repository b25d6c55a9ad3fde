//! What the node does for each request of its user. Each part holds only the handles that it needs.

pub(crate) mod backup;
mod contents;
pub(crate) mod drive;
pub(crate) mod enter;
pub(crate) mod folder;
mod forget;
mod history;
pub(crate) mod job;
pub(crate) mod leave;
pub(crate) mod list;
pub(crate) mod members;
mod meter;
mod names;
pub(crate) mod overview;
pub(crate) mod page;
mod probe;
pub(crate) mod publish;
pub(crate) mod recover;
mod repeat;
mod retention;
pub(crate) mod retrieve;
pub(crate) mod schedule;
pub(crate) mod settings;
pub(crate) mod standing;
pub(crate) mod status;
pub(crate) mod subject;
pub(crate) mod thumbnail;
pub(crate) mod verify;
mod warnings;

use std::sync::Arc;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::runtime;

/// Publishes and fetches that move data at a time. Others wait, so memory stays bounded.
const MAX_TRANSFERS: usize = 6;

/// The turns at moving data, which publishes and fetches share.
#[derive(Clone)]
pub(crate) struct Transfers(Arc<Semaphore>);

impl Default for Transfers {
    fn default() -> Self {
        Self(Semaphore::new(MAX_TRANSFERS).into())
    }
}

impl Transfers {
    async fn acquire(&self) -> Option<SemaphorePermit<'_>> {
        self.0.acquire().await.ok()
    }
}

/// Lets a part do work off the runtime's threads.
pub(crate) trait Offload: Clone + Send + 'static {
    fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> impl Future<Output = T> + Send {
        let this = self.clone();
        runtime::job(move || work(&this))
    }
}

impl<T: Clone + Send + 'static> Offload for T {}
