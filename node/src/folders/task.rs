//! The task of one folder: takes steps while there is work, says how it stands, and waits for more.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nines_archive::Keyring;
use nines_codec::BlobRef;
use nines_gossip::MemberId;
use nines_policy::{Nines, Pace};
use nines_sync::folder::Path;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::Handles;
use super::filter::Filter;
use super::upkeep::PLACING_TIME;
use super::work::Work;
use crate::catalog::entry::Seat;
use crate::error::{Error, Result};
use crate::proto::folder::{FolderId, Revision, Share};
use crate::runtime::{self, Instant, Signal, Worker, next_pass};
use crate::upkeep::announce::FEW_MEMBERS;

/// In rounds of `estimate-interval`: how often the whole is scanned for changes whose events were
/// dropped. Beyond a short time, that takes one part in 4,000, and comes at least daily.
const ROUNDS_APART: u32 = 6;
const SCANS: Pace = Pace::new(4000).at_most(Duration::from_secs(24 * 3600));
const SHORT_SCAN: Duration = Duration::from_millis(500);
/// Tries in one round, for a folder that is stopped, waits, or has no events.
const TRIES: u32 = 20;
const SLOW_TRIES: Pace = Pace::new(TRIES).at_most(Duration::from_secs(600));
/// Problems that are shown.
const MAX_PROBLEMS: usize = 1000;

/// A handle on one folder that this member has a seat in.
pub(crate) struct Task {
    id: FolderId,
    handles: Arc<Handles>,
    work: Arc<tokio::sync::Mutex<Work>>,
    pub(crate) shown: watch::Sender<Shown>,
    pub(super) wake: Signal,
    /// How often a command has asked for everything to be looked at.
    asked: AtomicU64,
    cancelled: Mutex<CancellationToken>,
}

/// How a folder stood after its last step.
#[derive(Clone, Default)]
pub(crate) struct Shown {
    pub(crate) files: u64,
    pub(crate) size: u64,
    pub(crate) pending: usize,
    pub(crate) held: usize,
    pub(crate) conflicts: Vec<Path>,
    pub(crate) problems: Vec<(Path, String)>,
    /// Why nothing can be done until the user acts.
    pub(crate) stopped: Option<String>,
    /// What this disk waits for, as the rest of a sentence that starts "it waits".
    pub(crate) waiting: Option<String>,
    pub(crate) is_busy: bool,
    /// What the newest state needs, and what this member's own changes do.
    pub(crate) blobs: Vec<BlobRef>,
    pub(crate) own_blobs: Vec<BlobRef>,
    pub(crate) is_posted: bool,
    pub(crate) target: Option<Nines>,
    /// The members with a copy, each with whether it is up to date.
    pub(crate) copies: Vec<(MemberId, bool)>,
    /// The heads that no other follows, and the whole history. Both are oldest first.
    pub(crate) latest: Vec<Revision>,
    pub(super) revisions: Vec<Revision>,
    /// What it takes to serve the files.
    pub(super) serving: Option<(Keyring, Arc<Filter>)>,
    /// The last request of a command that has been carried out.
    pub(super) answered: u64,
}

impl Task {
    pub(super) fn new(handles: &Arc<Handles>, (share, seat): (Share, Seat)) -> Result<Self> {
        let (id, wake) = (seat.folder, Signal::default());
        handles.watch(&share);
        let work = Work::new(handles.clone(), (share, seat), wake.clone())?;
        let shown = work.shown.clone();
        let (asked, cancelled) = (AtomicU64::new(1), Mutex::default());
        Ok(Self {
            id,
            handles: handles.clone(),
            work: Arc::new(work.into()),
            shown,
            wake,
            asked,
            cancelled,
        })
    }

    /// Calls `act` between two steps. It runs to its end even if the caller hangs up.
    pub(super) async fn with_work<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Work) -> T + Send + 'static,
    ) -> T {
        let mut work = self.work.clone().lock_owned().await;
        work.cancelled = self.cancelled.lock().clone();
        runtime::job(move || act(&mut work)).await
    }

    /// Cuts the present step short, and returns once nothing is being written.
    pub(crate) async fn interrupt(&self) {
        std::mem::take(&mut *self.cancelled.lock()).cancel();
        drop(self.work.lock().await);
        self.wake.notify();
    }

    /// Asks all who are online, scans the whole, and returns once there is no more to do for now.
    pub(crate) async fn catch_up(&self) {
        let ticket = self.asked.fetch_add(1, Relaxed) + 1;
        self.wake.notify();
        let _ = self.shown.subscribe().wait_for(|shown| shown.answered >= ticket).await;
    }

    pub(crate) async fn confirm(&self) {
        self.with_work(|work| work.copy.iter_mut().for_each(|copy| copy.confirm())).await;
    }

    /// `time` is in milliseconds since 1970.
    pub(crate) async fn rewind(&self, time: u64) -> Result<()> {
        self.with_work(move |work| work.rewind(time)).await
    }

    pub(super) async fn run(self: Arc<Self>, worker: Worker) {
        let _ending = Ending(&self);
        let Handles { board, roster, config, .. } = &*self.handles;
        let (mut wake, mut notices) = (self.wake.subscribe(), board.changed.subscribe());
        let (mut news, mut signed) =
            (roster.changed.subscribe(), self.handles.catalog.changed.subscribe());
        let (mut steps, mut last_round) = (self.handles.progressed.subscribe(), Instant::now());
        let (mut config, mut is_round) = (config.clone(), false);
        loop {
            let (began, round) = (Instant::now(), config.borrow_and_update().estimate_interval);
            is_round |= last_round.elapsed() >= round;
            last_round = if is_round { began } else { last_round };
            let due = self
                .pass(std::mem::take(&mut is_round), round, &worker)
                .await
                .min(last_round + round);
            let (rested, is_placing) = (next_pass(began), !self.shown.borrow().is_posted);
            let background = async {
                runtime::sleep_until(rested).await;
                tokio::select! {
                    () = news.notified() => {}
                    () = signed.notified() => {}
                }
            };
            tokio::select! {
                () = wake.notified() => {}
                () = notices.notified() => {}
                () = steps.notified(), if is_placing => {}
                () = runtime::sleep_until(due) => {}
                () = background => {}
                Ok(()) = config.changed() => is_round = true,
            }
        }
    }

    /// Takes steps until there is no more to do. Gives the time at which there will be.
    async fn pass(&self, is_round: bool, round: Duration, worker: &Worker) -> Instant {
        let (began, ticket) = (Instant::now(), self.asked.load(Relaxed));
        let Shown { answered, waiting, .. } = &self.shown.borrow().clone();
        let is_asked = ticket > *answered;
        let has_asked_all = match is_asked || waiting.is_some() {
            true => Some(self.handles.board.ask(Some(self.id)).await),
            false => None,
        };
        let mut prepare = Some(move |work: &mut Work| {
            work.upkeep.has_asked_all = has_asked_all.unwrap_or(false);
            if is_asked || is_round {
                work.upkeep.hurry();
            }
            let is_due = is_asked || work.next_scan(round).is_some_and(|it| it <= began);
            if is_asked {
                work.events.clear();
            }
            if let Some(copy) = &mut work.copy {
                copy.scanned.take_if(|_| is_due);
                copy.retry();
            }
        });
        loop {
            let (prepare, mut shown) = (prepare.take(), self.shown.borrow().clone());
            let step = move |work: &mut Work| {
                prepare.into_iter().for_each(|prepare| prepare(work));
                let outcome = work.step(&mut shown).and_then(|more| work.finish().map(|()| more));
                work.show(&mut shown, &outcome);
                let retry = Instant::now() + after_try(round, began.elapsed());
                let due = match outcome {
                    Ok(_) => work.next_step(round, shown.waiting.is_some().then_some(retry)),
                    Err(_) => Some(retry),
                };
                (shown, outcome, std::mem::take(&mut work.signed), due)
            };
            let (mut shown, outcome, signed, due) = self.with_work(step).await;
            // A filter does not show rows that have just come, or that were withdrawn.
            let tells_all = self.handles.roster.peers().len() <= FEW_MEMBERS;
            self.handles.board.tell().await;
            self.handles.board.reconciler.announce(signed, tells_all).await;
            let has_more = matches!(outcome, Ok(true));
            shown.answered = if has_more { shown.answered } else { ticket };
            shown.stopped.iter().for_each(|why| worker.held_up(why));
            self.shown.send_replace(shown);
            if !has_more {
                return due.unwrap_or(began + round);
            }
        }
    }
}

/// The time to the next try, after one that `took` so long.
fn after_try(round: Duration, took: Duration) -> Duration {
    SLOW_TRIES.after_pass(took).max(round / TRIES)
}

/// Cuts the last step short, and lets go of the commands that wait, however the task ends.
struct Ending<'a>(&'a Task);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.cancelled.lock().cancel();
        self.0.shown.send_modify(|shown| (shown.answered, shown.is_busy) = (u64::MAX, false));
    }
}

impl Work {
    fn next_scan(&self, round: Duration) -> Option<Instant> {
        let (last, took) = self.copy.as_ref()?.scanned?;
        Some(match self.events.failure() {
            Some(_) => last + after_try(round, took),
            // There a burst of changes can end the watching, and nothing says so.
            None if cfg!(windows) && self.events.may_have_gaps() => last + after_try(round, took),
            None => {
                last + round
                    .saturating_mul(ROUNDS_APART)
                    .max(SCANS.after_pass(took.saturating_sub(SHORT_SCAN)))
            }
        })
    }

    fn next_step(&self, round: Duration, retry: Option<Instant>) -> Option<Instant> {
        let is_scanning = self.copy.as_ref().is_some_and(|copy| copy.scanned.is_some());
        let events = self.events.due().filter(|_| is_scanning);
        let placing = self.fresh.first().map(|(.., since)| *since + PLACING_TIME);
        let upkeep =
            self.upkeep.next().filter(|&due| due > Instant::now() || self.unread.is_none());
        let due =
            [events, placing, upkeep, self.next_scan(round), retry].into_iter().flatten().min();
        // Something that cannot be done now must not be tried without a pause.
        due.map(|due| due.max(Instant::now() + Duration::from_millis(20)))
    }

    fn finish(&mut self) -> Result<()> {
        let view = self.handles.locator.view();
        self.count_files();
        self.aim(&view);
        self.post(&view)
    }

    fn show(&mut self, shown: &mut Shown, outcome: &Result<bool>) {
        self.count_files();
        let (view, me, name) =
            (self.handles.locator.view(), self.me(), |it| self.handles.roster.name(it));
        let blobs = |heads: &mut dyn Iterator<Item = &super::replica::Merged>| {
            Vec::from_iter(BTreeSet::from_iter(heads.flat_map(|head| &head.blobs).copied()))
        };
        (shown.files, shown.size) = self.upkeep.totals;
        shown.blobs = blobs(&mut self.replica.latest());
        shown.own_blobs = blobs(&mut self.replica.latest().filter(|it| it.revision.member == me));
        shown.own_blobs.retain(|blob| !self.upkeep.lost.contains(&blob.id));
        shown.latest = self.replica.latest().map(|head| head.revision).collect();
        shown.revisions = self.replica.revisions();
        shown.copies =
            self.copies(&view).into_iter().map(|(it, has)| (view.peers[it].id, has)).collect();
        (shown.target, shown.is_posted) = (self.upkeep.target, self.fresh.is_empty());
        shown.is_busy = matches!(outcome, Ok(true) | Err(Error::Cancelled));
        shown.stopped = outcome.as_ref().err().filter(|_| !shown.is_busy).map(ToString::to_string);
        shown.serving =
            self.copy.as_ref().map(|it| (self.replica.keyring.clone(), it.filter.clone()));
        (shown.waiting, shown.pending, shown.held) = (self.unread.clone(), 0, 0);
        let ignored = |member| match self.handles.roster.is_member(member) {
            true => {
                format!("{:?} may not write, and a change that it made is ignored", name(member))
            }
            false => format!(
                "a change by {:.12}, which is no longer a member, is ignored; `nines recover --invite` with its phrase brings that in",
                member.to_string()
            ),
        };
        shown.problems = self.intruders().map(|member| (Path::top(), ignored(member))).collect();
        let Some(copy) = &self.copy else { return };
        (shown.pending, shown.held) = (copy.pending() + copy.lost.len(), copy.held.len());
        if let Some(path) = copy.waiting.first().or(copy.lost.first()) {
            shown.waiting.get_or_insert(format!(
                "for {path:?} to hold still, or for members that have it to be online"
            ));
        }
        let unheard = |why| {
            format!(
                "changes here are found late, by scanning, since the system cannot watch it: {why}"
            )
        };
        let lost = "no member has its newest bytes any more; `nines folder confirm` goes on with what is here";
        shown.problems.extend(self.events.failure().map(|why| (Path::top(), unheard(why))));
        shown
            .problems
            .extend(copy.filter.fault.clone().map(|why| (super::filter::ignore_file(), why)));
        let own = copy.problems.iter().map(|(path, why)| (path.clone(), why.clone()));
        shown.problems.extend(
            own.chain(copy.lost.iter().map(|it| (it.clone(), lost.into()))).take(MAX_PROBLEMS),
        );
    }
}
