//! Search: makes this member's public files findable, keeps others' cards, and asks and answers.
//!
//! The `indexer` reads what this member publishes, with `document`, into a `deck` of cards. The
//! `dealer` has enough holders keep that deck, by the rule in `keepers`, and `dealing` carries it to
//! them. Everyone puts the decks that they keep in their `index`, which `query` reads.

mod dealer;
mod dealing;
mod deck;
mod document;
mod index;
mod indexer;
mod keepers;
mod query;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use document::read_document;
pub(crate) use index::Index;
use nines_codec::BlobId;
use nines_gossip::MemberId;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, broadcast, watch};

use crate::catalog::Catalog;
use crate::directory::Locator;
use crate::fetch::Fetcher;
use crate::fetch::priority::FetchPriority;
use crate::home::config::Config;
use crate::net::Net;
use crate::proto::cards::CardSetId;
use crate::roster::Roster;
use crate::runtime::{Instant, Signal};
use crate::storage::Storage;
use crate::storage::quota::Quota;

/// Sheets being taken in at a time, and questions being answered. Each may take some megabytes.
const AT_ONCE: usize = 2;
/// New items that wait for a busy indexer. It finds any more in its next pass.
const MAX_WAITING: usize = 64;

/// A handle on search.
#[derive(Clone)]
pub(crate) struct Finder {
    locator: Locator,
    roster: Roster,
    storage: Storage,
    net: Net,
    fetcher: Fetcher,
    priority: FetchPriority,
    config: watch::Receiver<Config>,
    quota: Quota,
    /// Fires when the replicator has placed rows, whose holders may then be given cards.
    pushed: Signal,
    catalog: Catalog,
    index: Index,
    /// How far the indexer is with the items that it has begun and not finished.
    reading: Arc<Mutex<BTreeMap<BlobId, indexer::Reading>>>,
    /// The roots of items that have just been published.
    published: broadcast::Sender<BlobId>,
    deals: dealer::Deals,
    /// The deck that each member was last said to have taken, which its filter may not show yet.
    tips: Arc<Mutex<BTreeMap<MemberId, (CardSetId, Instant)>>>,
    taking: Arc<Semaphore>,
    answering: Arc<Semaphore>,
}

impl Finder {
    pub(crate) fn new(
        (locator, roster, storage, net): (Locator, Roster, Storage, Net),
        (priority, pushed): (FetchPriority, Signal),
        (config, quota): (watch::Receiver<Config>, Quota),
        catalog: Catalog,
        index: Index,
    ) -> Self {
        Self {
            fetcher: Fetcher::new(locator.clone(), roster.clone(), storage.clone(), net.clone()),
            locator,
            roster,
            storage,
            net,
            priority,
            config,
            quota,
            pushed,
            catalog,
            index,
            reading: Arc::default(),
            published: broadcast::Sender::new(MAX_WAITING),
            deals: Default::default(),
            tips: Arc::default(),
            taking: Semaphore::new(AT_ONCE).into(),
            answering: Semaphore::new(AT_ONCE).into(),
        }
    }

    /// Gossips the words filter, if it has changed.
    fn advertise(&self) {
        self.roster.drive(|gossip, now| gossip.set_words(now, &self.index.words()));
    }
}
