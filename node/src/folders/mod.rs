//! Shared folders. `docs/folders.md` says what they promise.
//!
//! The `board` carries notices, and `offers` uses it to say who may read and write. Each folder that
//! this member has a seat in gets a `task`, which does its `work` in steps: the `replica` merges and
//! seals heads, the `copy` finds the paths that differ, and a `batch` takes those through the planner.

mod base;
mod batch;
pub(crate) mod board;
mod browse;
mod copy;
mod disk;
mod edit;
mod events;
mod filter;
mod history;
mod merge;
pub(crate) mod offers;
mod packs;
mod read;
mod replica;
mod scan;
mod seat;
mod source;
mod task;
mod upkeep;
mod work;
mod writer;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use board::Board;
pub(crate) use browse::Browser;
pub(crate) use edit::Draft;
use nines_platform::path::native;
use offers::Offering;
use parking_lot::Mutex;
pub(crate) use task::{Shown, Task};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::catalog::Catalog;
use crate::catalog::chunks::Index;
use crate::catalog::entry::Seat;
use crate::directory::Locator;
use crate::error::{Error, Result};
use crate::fetch::Fetcher;
use crate::home::config::Config;
use crate::home::{Home, durable};
use crate::net::Net;
use crate::proto::folder::{FolderId, Share};
use crate::roster::Roster;
use crate::runtime::{self, Instant, Signal, Worker, blocking, next_pass};
use crate::storage::Storage;
use crate::storage::db::Db;
use crate::upkeep::sink::Sinks;

/// What a folder's work needs of the node.
pub(crate) struct Handles {
    pub(crate) locator: Locator,
    pub(crate) roster: Roster,
    pub(crate) storage: Storage,
    pub(crate) net: Net,
    pub(crate) catalog: Catalog,
    pub(crate) fetcher: Fetcher,
    pub(crate) sinks: Sinks,
    pub(crate) board: Board,
    pub(crate) indexes: Indexes,
    pub(crate) config: watch::Receiver<Config>,
    /// Fires when the replicator has ended a step.
    pub(crate) progressed: Signal,
}

/// Each folder's index, in a database of its own that is only a cache.
#[derive(Clone)]
pub(crate) struct Indexes {
    folder: PathBuf,
    open: Arc<Mutex<BTreeMap<FolderId, (Index, Readers)>>>,
}

/// A token that those hold who read a state of a folder beside its task.
type Readers = Arc<()>;

/// A handle on all shared folders.
#[derive(Clone)]
pub(crate) struct Folders {
    pub(crate) handles: Arc<Handles>,
    pub(crate) offering: Arc<Offering>,
    tasks: watch::Sender<BTreeMap<FolderId, Arc<Task>>>,
}

/// A task that runs until this is dropped, and what it was last told.
type Running = (DropGuard, Share, Seat);

pub(crate) fn path_of(seat: &Seat) -> Option<PathBuf> {
    seat.path.as_deref().map(|path| native(path).into())
}

impl Indexes {
    /// Deletes those of folders that this member has no seat in.
    pub(crate) fn open(home: &Home, catalog: &Catalog) -> Result<Self> {
        let (folder, seats) = (home.join("folders"), catalog.seats());
        let files = if folder.exists() { durable::list::<String>(&folder)? } else { Vec::new() };
        for (name, path) in files {
            if seats.keys().all(|id| !name.starts_with(&id.to_string())) {
                durable::remove(&path)?;
            }
        }
        Ok(Self { folder, open: Arc::default() })
    }

    fn of(&self, id: FolderId) -> Result<Index> {
        self.to_read(id).map(|(index, _)| index)
    }

    /// Nothing is pruned from it while the token is held.
    fn to_read(&self, id: FolderId) -> Result<(Index, Readers)> {
        let mut open = self.open.lock();
        if let Some(index) = open.get(&id) {
            return Ok(index.clone());
        }
        durable::clear_temporaries(&self.folder)?;
        let index = Index(Db::open_at(&self.folder.join(format!("{id}.db")))?);
        Ok(open.entry(id).or_insert((index, Arc::default())).clone())
    }

    fn is_read(&self, id: FolderId) -> bool {
        self.open.lock().get(&id).is_some_and(|(_, token)| Arc::strong_count(token) > 1)
    }
}

impl Folders {
    pub(crate) fn new(handles: Handles, offering: Offering) -> Self {
        Self { handles: handles.into(), offering: offering.into(), tasks: watch::Sender::default() }
    }

    pub(crate) fn task(&self, id: FolderId) -> Option<Arc<Task>> {
        self.tasks.borrow().get(&id).cloned()
    }

    /// The task of a folder that this member has a seat in, once it has started.
    pub(crate) async fn started(&self, id: FolderId) -> Result<Arc<Task>> {
        const STARTING_TIME: std::time::Duration = std::time::Duration::from_secs(60);
        let mut tasks = self.tasks.subscribe();
        self.handles.board.changed.notify();
        let _ = runtime::timeout(STARTING_TIME, tasks.wait_for(|all| all.contains_key(&id))).await;
        self.task(id).ok_or(Error::Folder("its work cannot start; `nines doctor` says why".into()))
    }

    pub(crate) async fn run(self, worker: Worker) {
        let Handles { catalog, roster, board, config, .. } = &*self.handles;
        let (mut changes, mut news) = (catalog.changed.subscribe(), roster.changed.subscribe());
        let (mut notices, mut set, mut running) =
            (board.changed.subscribe(), JoinSet::new(), BTreeMap::new());
        loop {
            let began = Instant::now();
            worker.doing("reading notices");
            let started = self.start_tasks((&mut set, &mut running), &worker).await;
            started.and(self.exchange(false).await).unwrap_or_else(|error| worker.held_up(error));
            worker.idle();
            let (round, rested) = (config.borrow().estimate_interval, next_pass(began));
            let background = async {
                runtime::sleep_until(rested).await;
                tokio::select! {
                    () = changes.notified() => {}
                    () = news.notified() => {}
                }
            };
            tokio::select! {
                () = notices.notified() => {}
                () = background => {}
                () = runtime::sleep(round) => {}
                Some(Err(error)) = set.join_next() => {
                    if let Ok(panic) = error.try_into_panic() {
                        std::panic::resume_unwind(panic);
                    }
                }
            }
        }
    }

    /// Reads the notices that may have changed, and posts this member's offers. A command does so
    /// `thoroughly`.
    pub(crate) async fn exchange(&self, thoroughly: bool) -> Result<()> {
        let (Handles { board, catalog, .. }, offering) = (&*self.handles, self.offering.clone());
        offering.watch();
        board.ask(thoroughly.then_some(FolderId::OFFERS)).await;
        let (reader, mut outcome) = (offering.clone(), Ok(()));
        for (from, blob) in blocking(move || reader.unread()).await? {
            let reader = offering.clone();
            outcome = outcome.and(runtime::job(move || reader.read(from, blob)).await);
        }
        // A machine that is out of date must not post over what another of its member has.
        let may_post = thoroughly || catalog.has_heard();
        blocking(move || {
            offering.follow().and_then(|()| if may_post { offering.post() } else { Ok(()) })
        })
        .await?;
        board.tell().await;
        outcome.or_else(|error| if thoroughly { Ok(()) } else { Err(error) })
    }

    /// Gives each seat a task, and tells it when its share or its seat has changed.
    async fn start_tasks(
        &self,
        (set, running): (&mut JoinSet<()>, &mut BTreeMap<FolderId, Running>),
        worker: &Worker,
    ) -> Result<()> {
        let Handles { catalog, board, .. } = &*self.handles;
        let (mut shares, seats) = (catalog.shares(), catalog.seats());
        for &id in running.keys().filter(|id| !seats.contains_key(id)) {
            board.watch(id, [].into_iter());
            board.retract(id);
        }
        running.retain(|id, _| seats.contains_key(id));
        self.tasks.send_modify(|tasks| tasks.retain(|id, _| running.contains_key(id)));
        for (id, seat) in seats {
            let Some(share) = shares.remove(&id) else { continue };
            if share.is_ended {
                self.give_up(seat, false).await?;
            } else if let Some((_, old_share, old_seat)) = running.get_mut(&id) {
                if (&*old_share, &*old_seat) != (&share, &seat) {
                    (*old_share, *old_seat) = (share, seat);
                    self.task(id).iter().for_each(|task| task.wake.notify());
                }
            } else {
                let (handles, terms) = (self.handles.clone(), (share.clone(), seat.clone()));
                let task = Arc::new(blocking(move || Task::new(&handles, terms)).await?);
                let (stop, run) = (CancellationToken::new(), task.clone().run(worker.clone()));
                running.insert(id, (stop.clone().drop_guard(), share, seat));
                runtime::spawn_in(set, async move {
                    stop.run_until_cancelled(run).await.unwrap_or_default()
                });
                self.tasks.send_modify(|tasks| drop(tasks.insert(id, task)));
            }
        }
        Ok(())
    }
}
