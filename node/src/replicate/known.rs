//! Shows the ledger and the directory to the scheduler, and shares what it learns with `status`.

use std::sync::Arc;
use std::time::Duration;

use nines_codec::BlobId;
use nines_policy::{Blob, Community, HandOver, Outlook, Placement, scheduler};
use parking_lot::RwLock;

use crate::directory::View;
use crate::runtime::Instant;
use crate::storage::hoard::Keep;
use crate::storage::ledger::LedgerEntry;
use crate::storage::{Storage, fragment};

impl scheduler::Contract for LedgerEntry {
    type Id = BlobId;

    fn id(&self) -> BlobId {
        self.blob.id
    }

    fn size(&self) -> u64 {
        self.blob.size
    }

    fn group(&self) -> u64 {
        self.group.key()
    }

    fn is_part(&self) -> bool {
        !self.is_root
    }
}

/// What this member knows of the others, and of its own disk.
pub(super) struct Known<'a>(pub(super) &'a View, pub(super) &'a Storage);

impl scheduler::View<LedgerEntry> for Known<'_> {
    fn community(&self) -> &Community {
        &self.0.community
    }

    fn me(&self) -> usize {
        self.0.me
    }

    fn placement(&self, entry: &LedgerEntry) -> Placement {
        self.0.placement(entry.blob.id)
    }

    fn blob<'a>(&self, entry: &LedgerEntry, placement: &'a Placement) -> Blob<'a> {
        self.0.blob(entry, placement)
    }

    fn is_staged(&self, entry: &LedgerEntry) -> bool {
        self.1.hoard.copy(entry.blob.id).is_some_and(|copy| copy.keep == Keep::Staged)
    }

    fn fragment_bytes(&self, entry: &LedgerEntry) -> u64 {
        self.1.store.width(entry.blob.id) as u64 * fragment::row_size(entry.blob.size)
    }
}

/// A handle on the members that have lately refused each blob, and on the scheduler's clock.
#[derive(Clone)]
pub(crate) struct Refusals {
    pub(super) shared: Arc<RwLock<scheduler::Refusals<LedgerEntry>>>,
    /// The moment from which the scheduler counts time.
    pub(super) started: Instant,
    storage: Storage,
}

impl Refusals {
    pub(super) fn new(storage: Storage) -> Self {
        Self { shared: Arc::default(), started: Instant::now(), storage }
    }

    pub(super) fn now(&self) -> Duration {
        self.started.elapsed()
    }

    /// Where a blob is heading, without the members that would only refuse again.
    pub(crate) fn outlook(&self, view: &View, entry: &LedgerEntry, at: &Placement) -> Outlook {
        self.shared.read().plan(&Known(view, &self.storage), entry, at, self.now()).outlook
    }

    /// What must happen before this member drops its fragment, likewise without those members.
    pub(crate) fn hand_over(&self, view: &View, entry: &LedgerEntry, at: &Placement) -> HandOver {
        self.shared.read().hand_over(&Known(view, &self.storage), entry, at, self.now())
    }
}
