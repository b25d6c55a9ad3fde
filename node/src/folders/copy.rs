//! This machine's copy of a folder: which paths need work, and in what order they get it.
//!
//! All changes on the disk are recorded before any head of another's is merged or anything is written.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use nines_sync::folder::{Body, Path};

use super::Shown;
use super::base::{Base, State};
use super::batch::Batch;
use super::disk::{Disk, Traits};
use super::filter::{Filter, ignore_file};
use super::scan::{Findings, Scan};
use super::source::Source;
use super::work::Work;
use crate::error::{Error, Result};
use crate::runtime::Instant;
use crate::runtime::watch::Watcher;

/// Paths that are worked on together, so that a move is seen as one. More go in parts in any case,
/// and then small parts save memory.
const BATCH: usize = if cfg!(test) { 250 } else { 20_000 };
/// Deletions wait for the user if, within this time, at least so many files and over half of all
/// have been deleted or changed.
const MASS_TIME: Duration = Duration::from_secs(60);
const MASS: usize = 20;
/// How long a disk that is newer than the map waits for members that are off, in milliseconds.
const PATIENCE: u64 = 86_400_000;

pub(super) struct Copy {
    identity: (u64, u64),
    traits: Traits,
    _watcher: Option<Watcher>,
    pub(super) filter: std::sync::Arc<Filter>,
    /// Paths whose looks differ from the base, and paths at which the map may.
    pub(super) changed: BTreeSet<Path>,
    pub(super) stale: BTreeSet<Path>,
    /// Paths that wait for members, or for the user to confirm their deletion.
    pub(super) waiting: BTreeSet<Path>,
    pub(super) held: BTreeSet<Path>,
    /// Files that no member has the bytes of any more.
    pub(super) lost: BTreeSet<Path>,
    /// Files that are read although they look the same, so that lost chunks are stored again.
    pub(super) reread: BTreeSet<Path>,
    pub(super) problems: BTreeMap<Path, String>,
    pub(super) state: State,
    /// When the whole was last scanned, and how long that took.
    pub(super) scanned: Option<(Instant, Duration)>,
    /// When files began to go or change, and how many have since.
    turnover: (Instant, usize, usize),
    verdict: Option<Verdict>,
    /// Since when the disk has been newer than the map.
    ahead_since: Option<u64>,
}

/// What the user has said of the deletions that are held.
#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Delete,
    Restore,
}

impl Copy {
    /// Lets the held deletions through, and gives up the versions that are lost.
    pub(super) fn confirm(&mut self) {
        (self.verdict, self.scanned) = (Some(Verdict::Delete), None);
    }

    pub(super) fn restore_held(&mut self) {
        (self.verdict, self.scanned) = (Some(Verdict::Restore), None);
    }

    pub(super) fn retry(&mut self) {
        self.stale.append(&mut self.waiting);
        self.stale.extend(self.lost.iter().cloned());
    }

    pub(super) fn pending(&self) -> usize {
        self.changed.len() + self.stale.len() + self.waiting.len() + self.held.len()
    }
}

/// The next paths to work on, with the folders above them. The ignore file goes alone, and first.
fn take(paths: &mut BTreeSet<Path>) -> BTreeSet<Path> {
    if let Some(file) = paths.take(&ignore_file()) {
        return [file].into();
    }
    let len = if paths.len() <= BATCH { BATCH } else { BATCH / 4 };
    let mut batch = BTreeSet::from_iter(std::iter::from_fn(|| paths.pop_first()).take(len));
    let parents = BTreeSet::from_iter(batch.iter().map(Path::parent));
    batch.extend(parents.iter().flat_map(Path::ancestors));
    batch
}

impl Work {
    /// Does the next part of the work on the disk. Says whether there is more.
    pub(super) fn keep_in_step(&mut self, source: &Source, shown: &mut Shown) -> Result<bool> {
        let Some(path) = self.path().filter(|_| !self.seat.is_paused) else {
            self.merge_others(source)?;
            self.take_changed();
            return Ok(false);
        };
        let mut copy = self.copy.take();
        let opened = Disk::open(&self.seat, &path, copy.as_ref().map(|copy| copy.traits));
        let mut disk = match opened {
            Ok(disk) => disk,
            Err(error) => {
                // It still helps to keep the folder.
                self.merge_others(source)?;
                self.take_changed();
                self.tidy_up(source)?;
                return Err(error);
            }
        };
        copy.take_if(|copy| copy.identity != disk.identity);
        let mut base = Base::open(&disk.marker, copy.is_none())?;
        let mut copy = match copy {
            Some(copy) => copy,
            None => self.begin(&mut disk, &base)?,
        };
        let has_more = self.work_on(&mut copy, (&disk, &mut base), source);
        if let Err(Error::Database(_) | Error::File { .. } | Error::Io(_)) = has_more {
            return has_more;
        } else if has_more.is_err() {
            copy.scanned = None;
        }
        shown.conflicts = base.copies()?;
        self.copy = Some(copy);
        has_more
    }

    fn begin(&self, disk: &mut Disk, base: &Base) -> Result<Copy> {
        disk.traits = Traits::probe(&disk.marker)?;
        let (changed, stale, waiting, held, lost, reread, problems) = Default::default();
        Ok(Copy {
            identity: disk.identity,
            traits: disk.traits,
            _watcher: self.events.watch(&disk.path, &self.wake),
            filter: Filter::load(disk, &self.seat.only)?.into(),
            changed,
            stale,
            waiting,
            held,
            lost,
            reread,
            problems,
            state: base.state()?,
            scanned: None,
            turnover: (Instant::now(), 0, 0),
            verdict: None,
            ahead_since: None,
        })
    }

    fn work_on(
        &mut self,
        copy: &mut Copy,
        (disk, base): (&Disk, &mut Base),
        source: &Source,
    ) -> Result<bool> {
        if !self.is_ready(copy, base, source)? {
            return Ok(false);
        }
        if self.replica.is_unsaved || self.replica.map.is_blank() {
            self.commit(self.replica.listed(), source)?;
        }
        if copy.changed.is_empty() {
            self.scan(copy, disk, base)?;
        }
        if copy.changed.is_empty() {
            self.merge_others(source)?;
        }
        let mut changed = self.take_changed();
        if !changed.is_empty() {
            changed.extend(base.copies()?);
            self.replica.tree().widen(&mut changed);
            copy.stale.append(&mut changed);
        }
        // Files that are here already must not be sent before the shared rules say which to leave out.
        let rules_first =
            copy.stale.contains(&ignore_file()) && !copy.changed.contains(&ignore_file());
        let writes = copy.changed.is_empty() || rules_first;
        let paths = take(if writes { &mut copy.stale } else { &mut copy.changed });
        if paths.is_empty() {
            copy.verdict = None;
            return Ok(false);
        }
        let pending = copy.pending() + paths.len();
        self.shown.send_modify(|shown| (shown.is_busy, shown.pending) = (true, pending));
        let has_rules = paths.contains(&ignore_file());
        let may_delete = copy.verdict == Some(Verdict::Delete) || !copy.state.is_held;
        let mut batch = Batch::look(paths, (disk, base), copy, may_delete)?;
        batch.record(self, copy, source)?;
        if writes && copy.changed.is_empty() || rules_first {
            batch.write(self, copy, source)?;
        } else if writes {
            copy.stale.extend(batch.paths());
        }
        if has_rules && !Filter::load(disk, &self.seat.only)?.is_same(&copy.filter) {
            copy.changed.clear();
            copy.scanned = None;
        }
        Ok(true)
    }

    /// A disk is judged only by a map that has seen all that the disk has. If the community has lost
    /// that, the two are merged as on joining, and nothing is deleted.
    fn is_ready(&mut self, copy: &mut Copy, base: &mut Base, source: &Source) -> Result<bool> {
        let is_behind = |work: &Self| !work.replica.map.seen().covers_all(&copy.state.seen);
        if is_behind(self) || copy.state.seen.count() == 0 {
            self.merge_others(source)?;
        }
        let (share, now) = (&self.replica.share, self.handles.catalog.clock().passed());
        if is_behind(self) {
            let has_waited = now.saturating_sub(*copy.ahead_since.get_or_insert(now)) > PATIENCE
                || self.handles.roster.peers().iter().all(|peer| peer.is_online());
            let has_asked = self.upkeep.has_asked_all && self.handles.is_sure()?;
            if self.unread.is_some() || !has_waited || !has_asked {
                let why = "to hear again of changes that this disk has had, and that its node has forgotten";
                self.unread.get_or_insert(why.into());
                return Ok(false);
            }
            base.clear()?;
            (copy.state, copy.scanned, copy.ahead_since) = (State::default(), None, None);
        }
        if self.replica.map.is_blank() && (share.owner != self.me() || self.unread.is_some()) {
            self.unread.get_or_insert("for its first files to leave their owner's machine".into());
            return Ok(false);
        }
        Ok(true)
    }

    /// Looks at what the events name, or at the whole if that is due.
    fn scan(&mut self, copy: &mut Copy, disk: &Disk, base: &mut Base) -> Result<()> {
        if copy.scanned.is_none() && self.events.may_have_gaps() {
            // The old watches go first, since there may be no room for both.
            copy._watcher = None;
            copy._watcher = self.events.watch(&disk.path, &self.wake);
        }
        let (began, mut roots) = (Instant::now(), self.events.take());
        let is_whole = copy.scanned.is_none() || roots.contains(&Path::top());
        if is_whole {
            copy.filter = Filter::load(disk, &self.seat.only)?.into();
            roots = vec![Path::top()];
        } else if roots.is_empty() {
            return Ok(());
        }
        let mut scan = Scan { disk, base, filter: &copy.filter, found: Findings::default() };
        roots.iter().try_for_each(|root| scan.run(root))?;
        let mut found = scan.found;
        // Sorted, the root that a path lies under is the last that is not after it.
        let is_covered = |path: &Path| {
            roots[..roots.partition_point(|root| root <= path)]
                .last()
                .is_some_and(|it| path.starts_with(it))
        };
        copy.stale
            .extend(copy.problems.keys().filter(|it| is_covered(it) && !it.is_top()).cloned());
        copy.problems.retain(|path, _| !is_covered(path));
        copy.held.retain(|path| !is_covered(path));

        if copy.turnover.0.elapsed() > MASS_TIME {
            copy.turnover = (began, 0, 0);
        }
        let (deleted, (_, all_deleted, all_edited)) = (found.deleted(), &mut copy.turnover);
        let before = self.upkeep.totals.0 as usize + *all_deleted;
        (*all_deleted, *all_edited) = (*all_deleted + deleted, *all_edited + found.edited);
        let touched = *all_deleted + *all_edited;
        let is_mass = deleted > 0 && touched >= MASS && 2 * touched > before && self.may_write();
        let is_over = deleted == 0 && (is_whole || copy.held.is_empty());
        copy.state.is_held = (copy.state.is_held || is_mass) && !is_over && copy.verdict.is_none();
        if copy.verdict.is_some() || copy.state.is_held {
            copy.turnover = (began, 0, 0);
        }

        let mut rows = Vec::from_iter(found.lapsed.into_iter().map(|path| (path, None)));
        if copy.verdict == Some(Verdict::Restore) {
            let gone = found.changed.iter().filter(|path| matches!(disk.look(path), Ok(None)));
            rows.extend(gone.map(|path| (path.clone(), None)));
        } else if copy.verdict == Some(Verdict::Delete) {
            // As if the disk had had the lost version, so that what it has now replaces that.
            for path in std::mem::take(&mut copy.lost) {
                let body = self.replica.tree().get(&path).map(|entry| entry.body);
                rows.push((path.clone(), body.map(super::base::Known::unseen)));
                found.changed.insert(path);
            }
        }
        base.save(&rows, &copy.state)?;
        copy.problems.append(&mut found.problems);
        copy.changed.append(&mut found.changed);
        if is_whole {
            copy.retry();
            self.find_stale(copy, base)?;
            copy.scanned = Some((Instant::now(), began.elapsed()));
        }
        Ok(())
    }

    /// Compares the whole map with the base.
    fn find_stale(&mut self, copy: &mut Copy, base: &Base) -> Result<()> {
        self.replica.map.take_keys();
        let (tree, mut known) = (self.replica.tree(), 0);
        base.each_below(&Path::top(), |path, base| match tree.get(&path) {
            Some(entry) if entry.body == base.body => known += 1,
            _ => drop(copy.stale.insert(path)),
        })?;
        if tree.iter().count() > known {
            for (path, entry) in tree.iter() {
                if base.get(&path)?.is_none()
                    && !copy.filter.leaves_out_whole(&path, entry.body == Body::Folder)
                {
                    copy.stale.insert(path);
                }
            }
        }
        Ok(())
    }
}
