//! What this member wants kept: its files, snapshots, schedules, folders and site, as one map.
//!
//! The map is in a `journal` on this disk, and is sealed into `heads` that the community keeps. So a
//! recovered machine and an old image both catch up by merging. `contracts` and whole copies follow
//! from the map, as far as the node's `hearing` allows. `chunks` says where a snapshot's pieces are.

pub(crate) mod chunks;
mod contracts;
pub(crate) mod entry;
mod folders;
mod heads;
pub(crate) mod hearing;
mod items;
pub(crate) mod journal;
mod migrate;
mod parts;
mod pins;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use contracts::Followed;
pub(crate) use entry::Item;
use entry::{INDEX, IndexBlob, Listing, PREDECESSOR, SCHEDULE, SITE, Schedule};
use heads::Known;
pub(crate) use heads::{Grade, SEALING_TIME};
use hearing::{Hearing, Knowledge, Other};
use journal::Journal;
pub(crate) use migrate::note_predecessor;
use nines_archive::{Key, Retention};
use nines_codec::{BlobId, BlobRef};
use nines_gossip::MemberId;
use nines_sync::{MAX_ENTRY_LEN, Map, WriterId};
use parking_lot::Mutex;
pub(crate) use parts::{Parts, Reading};
pub(crate) use pins::{Hold, Pins};
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};
use crate::home::Home;
use crate::home::secret::Secret;
use crate::proto::contract::{Group, Kind};
use crate::proto::link::Form;
use crate::proto::wire;
use crate::runtime::{self, Signal};
use crate::storage::Storage;
use crate::storage::clock::Clock;
use crate::storage::db::Db;

/// A handle on the catalog and what follows from it. Its calls block.
#[derive(Clone)]
pub(crate) struct Catalog {
    storage: Storage,
    db: Db,
    secret: Secret,
    state: Arc<Mutex<State>>,
    hearing: Arc<Mutex<Hearing>>,
    /// Contracts are signed and withdrawn under this lock, which comes before the others.
    users: Arc<Mutex<pins::Users>>,
    /// Fires when there may be something to seal, to sign or to withdraw.
    pub(crate) changed: Signal,
}

struct State {
    map: Map,
    journal: Journal,
    /// What the map says of each root, under which key.
    listings: BTreeMap<BlobId, (Vec<u8>, Listing)>,
    /// The heads in force that have been merged, by their roots.
    heads: BTreeMap<BlobId, Known>,
    has_sealed: bool,
    /// When the changes that no head has were first noticed.
    edited_since: Option<runtime::Instant>,
}

impl State {
    fn refresh<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]>) {
        for (root, key) in keys.filter_map(|key| Some((entry::root_of(key)?, key))) {
            match Listing::settle(&self.map.get(key)) {
                Some(listing) => self.listings.insert(root, (key.into(), listing)),
                None => self.listings.remove(&root),
            };
        }
    }

    /// Makes the map's changes durable.
    fn save(&mut self) -> Result<()> {
        let change = self.map.take_change();
        self.refresh(change.keys());
        self.journal.save(&change, &self.map)
    }

    /// One value of each key that starts with `prefix`.
    fn values<T: DeserializeOwned>(&self, prefix: &[u8]) -> Vec<T> {
        let all = self.map.with_prefix(prefix);
        all.filter_map(|(_, all)| all.iter().find_map(|it| wire::decode(&it.value))).collect()
    }
}

fn fresh_writer() -> WriterId {
    WriterId(runtime::random())
}

impl Catalog {
    pub(crate) fn clock(&self) -> &Clock {
        &self.storage.ledger.clock
    }

    /// Finishes whatever a crash interrupted.
    pub(crate) fn open(home: &Home, storage: Storage, db: Db, secret: Secret) -> Result<Self> {
        let id = blake3::derive_key("nines 2 catalog id", storage.me.id().as_bytes());
        let mut map = Map::new(std::array::from_fn(|i| id[i]), fresh_writer());
        let (journal, is_whole) = Journal::open(home, &mut map)?;
        let (listings, heads, whole) = (BTreeMap::new(), BTreeMap::new(), map.whole());
        let mut state =
            State { map, journal, listings, heads, has_sealed: false, edited_since: None };
        state.refresh(whole.keys());
        let hearing = Hearing::open(db.clone(), storage.ledger.clock.clone(), home.fingerprint()?)?;
        let catalog = Self {
            hearing: Arc::new(hearing.into()),
            users: Arc::new(pins::Users::open(&db)?.into()),
            state: Arc::new(state.into()),
            changed: Signal::default(),
            storage,
            db,
            secret,
        };
        match catalog.resume(home, is_whole) {
            // The node must run even so, if only to serve and to free space.
            Err(error) if error.is_disk_full() => tracing::warn!("{error}"),
            result => result?,
        }
        Ok(catalog)
    }

    fn resume(&self, home: &Home, is_whole: bool) -> Result<()> {
        // What a damaged journal lacks was not dropped by the user.
        if !is_whole && self.users.lock().forget_reasons(&self.db)? {
            tracing::warn!("the catalog here is damaged; the community has what it lacks");
            self.hearing.lock().begin_doubt()?;
        }
        self.migrate(home)?;
        self.adopt()?;
        self.clear_leftovers()
    }

    /// Changes the map, and makes that durable. If the disk refuses, the map stays as it was.
    fn edit(&self, edits: Vec<(Vec<u8>, Option<Vec<u8>>)>) -> Result<()> {
        if edits.is_empty() {
            return Ok(());
        }
        let mut state = self.state.lock();
        let undo = state.map.undoing(edits.iter().map(|(key, _)| key));
        for (key, value) in edits {
            match value {
                Some(value) => state.map.put(key, value),
                None => state.map.remove(&key),
            }
        }
        self.changed.notify();
        state.save().inspect_err(|_| {
            state.map.undo(undo.clone());
            state.refresh(undo.keys());
        })
    }

    /// Whether there is nothing in it and nothing of it anywhere, as with a member that only holds.
    pub(crate) fn is_idle(&self) -> bool {
        let is_blank = self.state.lock().map.is_blank();
        is_blank
            && !self.storage.ledger.has_any(self.storage.me.id())
            && self.storage.hoard.is_empty()
    }

    pub(crate) fn backups(&self) -> Group {
        Group::backups_of(self.storage.me.id())
    }

    pub(crate) fn unfinished(&self) -> Group {
        Group::unfinished_of(self.storage.me.id())
    }

    pub(crate) fn group(&self, item: &Item) -> Group {
        let signed = || self.storage.ledger.entry(item.root.id, self.storage.me.id());
        match item.about.kind {
            Kind::Snapshot => self.backups(),
            // The versions of a folder are in the group of the first.
            Kind::Published(Form::Folder) => {
                signed().map_or(Group::of(item.root.id), |it| it.group)
            }
            Kind::Published(_) => Group::of(item.root.id),
        }
    }

    /// The removed members whose data this one has taken over.
    pub(crate) fn predecessors(&self) -> Vec<Secret> {
        self.state.lock().values(PREDECESSOR)
    }

    /// This member's secret, with which it seals, and then those with which it only reads.
    fn secrets(&self) -> impl Iterator<Item = Secret> + use<> {
        [self.secret.clone()].into_iter().chain(self.predecessors())
    }

    /// The key that seals new snapshots and the index.
    pub(crate) fn backup_key(&self) -> Key {
        Key::from_bytes(*self.secret.backup_key())
    }

    /// The keys of which one opens an archive of this kind. `None` opens a public one.
    pub(crate) fn keys(&self, kind: Kind) -> Vec<Option<Key>> {
        match kind {
            Kind::Snapshot => {
                self.secrets().map(|it| Some(Key::from_bytes(*it.backup_key()))).collect()
            }
            Kind::Published(Form::Private(key)) => vec![Some(Key::from_bytes(key))],
            Kind::Published(Form::File | Form::Folder) => vec![None],
            Kind::Published(Form::Shared) => Vec::new(),
        }
    }

    pub(crate) fn index(&self) -> Vec<IndexBlob> {
        self.state.lock().values(INDEX)
    }

    /// Adds blobs to the index, and takes others out.
    pub(crate) fn revise_index(&self, new: &[BlobRef], old: &[BlobId]) -> Result<()> {
        self.storage.hoard.flush_staged(new)?;
        let removals = old.iter().map(|blob| ([INDEX, blob.as_bytes()].concat(), None));
        self.edit(removals.chain(self.index_edits(new)).collect())
    }

    fn index_edits(&self, new: &[BlobRef]) -> Vec<(Vec<u8>, Option<Vec<u8>>)> {
        let known = self.index();
        let last = known.iter().map(|it| it.serial).max().unwrap_or(0);
        let new = new.iter().filter(|&&blob| known.iter().all(|it| it.blob != blob));
        let edit = |(&blob, serial): (&BlobRef, _)| {
            ([INDEX, blob.id.as_bytes()].concat(), Some(wire::encode(&IndexBlob { blob, serial })))
        };
        new.zip(last + 1..).map(edit).collect()
    }

    pub(crate) fn schedules(&self) -> Vec<(Schedule, Retention)> {
        let read = |version: &nines_sync::Version| {
            let (schedule, rest) = postcard::take_from_bytes(&version.value).ok()?;
            Some((schedule, wire::decode(rest).unwrap_or_default()))
        };
        let state = self.state.lock();
        state.map.with_prefix(SCHEDULE).filter_map(|(_, all)| all.iter().find_map(read)).collect()
    }

    /// Ends the schedules of some paths, and starts others.
    pub(crate) fn revise_schedules(
        &self,
        ended: &[Schedule],
        new: &[(Schedule, Retention)],
    ) -> Result<()> {
        let key = |schedule: &Schedule| [SCHEDULE, &schedule.path].concat();
        let new = Vec::from_iter(new.iter().map(|it| (key(&it.0), Some(wire::encode(it)))));
        if new.iter().any(|(key, it)| key.len() + it.as_ref().map_or(0, Vec::len) > MAX_ENTRY_LEN) {
            return Err(Error::Usage("a schedule takes at most 1 MiB of patterns".into()));
        }
        self.edit(ended.iter().map(|it| (key(it), None)).chain(new).collect())
    }

    /// Several if two machines have each set one.
    pub(crate) fn sites(&self) -> Vec<String> {
        self.state.lock().map.get(SITE).iter().filter_map(|it| wire::decode(&it.value)).collect()
    }

    pub(crate) fn set_site(&self, site: Option<&str>) -> Result<()> {
        self.edit(vec![(SITE.into(), site.map(wire::encode))])
    }

    /// Ends a round in which every member that is online was asked for its list of contracts.
    pub(crate) fn note_heard(&self, heard: Vec<MemberId>, others: Vec<Other>) -> Result<()> {
        if self.hearing.lock().note(heard, others)? {
            self.changed.notify();
        }
        Ok(())
    }

    /// Whether the community has been heard from since the node started.
    pub(crate) fn has_heard(&self) -> bool {
        self.hearing.lock().has_heard()
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.hearing.lock().is_in_doubt()
    }

    /// How many members a home in doubt has yet to hear from, and the names of those that it waits for.
    pub(crate) fn unheard(&self) -> (usize, Option<String>) {
        let hearing = self.hearing.lock();
        (hearing.unheard().count(), hearing.awaited())
    }

    pub(crate) fn knowledge(&self) -> Result<Knowledge> {
        let heard = self.hearing.lock().knowledge();
        let is_unmerged = !self.unread_heads()?.is_empty();
        let why = "for the holders of a newer catalog, which another machine of yours wrote";
        Ok(if is_unmerged { Knowledge::Lacking(why.into()) } else { heard })
    }
}
