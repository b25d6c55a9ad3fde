//! Search: makes this member's public files findable, keeps others' cards, and asks and answers.
//!
//! The `indexer` makes a card for each file that this member publishes, from the text that
//! `document` extracts. The cards of one published item are its *card set*, which is stored and
//! sent in signed `pages`. `distribute` sees that enough of the item's holders keep the set, by the
//! rule in `keepers`, and `transfer` sends it to them. Each member puts the sets that it keeps in
//! its `index`, which `query` reads through `cards`. `hints` cover the moment before a words
//! filter shows a new set, and `results` makes what the user sees.

mod cards;
mod distribute;
mod document;
mod hints;
mod index;
mod indexer;
mod keepers;
mod pages;
mod query;
mod results;
mod transfer;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use document::read_document;
pub(crate) use index::Index;
use nines_codec::BlobId;
use nines_gossip::MemberId;
#[cfg(any(test, fuzzing))]
pub(crate) use pages::parse_all;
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

/// How many pages are stored at a time, and how many questions are answered. Each may take some
/// megabytes.
const AT_ONCE: usize = 2;
/// How many new items can queue for a busy indexer. It finds any others in its next pass over the
/// catalog.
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
    offers: distribute::OffersBySet,
    /// The card set that each member was last said to have taken, and when. Its words filter may
    /// not show the set yet.
    hints: Arc<Mutex<BTreeMap<MemberId, (CardSetId, Instant)>>>,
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
            offers: Default::default(),
            hints: Arc::default(),
            taking: Semaphore::new(AT_ONCE).into(),
            answering: Semaphore::new(AT_ONCE).into(),
        }
    }

    /// Gossips the words filter, if it has changed.
    fn advertise(&self) {
        self.roster.drive(|gossip, now| gossip.set_words(now, &self.index.words()));
    }
}
