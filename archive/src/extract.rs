//! Extracts an archive, or a part of it, to a destination that appears only once it is whole.

use std::collections::HashSet;
use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, PoisonError};
use std::thread;
use std::time::Duration;

use nines_platform::file::HAS_MODES;

use crate::destination::Destination;
use crate::manifest::Record;
use crate::plan::{Closing, Fill, Planner, Site, Task};
use crate::target::{Bare, Fault, Linked, Target};
use crate::{Archive, Entry, Error, Note, Notes, Progress, Result, below, pipeline};

/// The time between two checkpoints, which is the most work that a crash undoes.
const CHECKPOINT_GAP: Duration = Duration::from_secs(1);

/// What was extracted.
#[derive(Clone, Debug)]
pub struct Extracted {
    /// The number of regular files.
    pub files: u64,
    /// The sum of their lengths.
    pub size: u64,
    /// What the destination could not take.
    pub notes: Notes,
}

impl Archive<'_> {
    /// Makes `destination` what the entry at `path` was. `watch` hears of progress, and can cancel.
    ///
    /// After an interruption, the same call goes on from its last checkpoint. Until then the part
    /// that is done waits in one hidden folder, beside the destination or in it.
    pub fn extract_to(
        &self,
        path: &Path,
        destination: &Destination,
        mut watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Extracted> {
        let top = self.entry(path)?.path;
        let mut job = blake3::Hasher::new();
        job.update(self.top.id.as_bytes()).update(&[destination.options().own.into()]);
        job.update(top.as_os_str().as_encoded_bytes());
        if self.needs_index() {
            self.hash_places(&top, &mut job)?;
        }
        let (job, bare) = (job.finalize().into(), &Bare::default());
        let staging = &destination.stage()?;
        let target = Target::new(staging.folder(), destination.options(), bare);
        let site =
            Site { archive: self, destination, staging, target, resumed: staging.resume(&job)? };

        let pieces = &AtomicU64::new(0);
        let checkpoint = || staging.checkpoint(&job, pieces.load(SeqCst));
        let (progress, notes, missing, cached) = Default::default();
        let mut run = Run { site, progress, notes, missing, pieces, has_losses: false, cached };
        let built = thread::scope(|scope| {
            // Checkpoints have a thread, so that the disk works while more is fetched.
            let (running, ended) = mpsc::channel::<()>();
            let keeper = scope.spawn(move || {
                while ended.recv_timeout(CHECKPOINT_GAP) == Err(RecvTimeoutError::Timeout) {
                    checkpoint()?;
                }
                io::Result::Ok(())
            });
            let built = pipeline::run(
                |feed| Planner::new(site, feed).run(&top),
                |task| self.write(target, task),
                |tasks| {
                    tasks.into_iter().try_for_each(|task| run.take(task))?;
                    run.progress.tell(&mut watch)
                },
            );
            drop(running);
            let kept = keeper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            kept.map_err(Error::at(destination.path())).and(built)
        });
        let Run { progress, mut notes, .. } = run;
        let built = built
            .and_then(|()| staging.sync().map_err(Error::at(destination.path())))
            .and_then(|()| progress.tell(&mut watch));
        if built.as_ref().is_err_and(may_pass) {
            // A full disk has no room for a new checkpoint, and an older one still holds.
            checkpoint().ok();
        }
        if let Err(error) = built {
            if !may_pass(&error) || !staging.has_checkpoint() {
                staging.abandon();
            }
            return Err(error);
        }
        for (path, names) in bare.lock().unwrap_or_else(PoisonError::into_inner).drain(..) {
            let why = format!("without the attributes {names:?}, which could not be set here");
            notes.push(Note::remark(below(destination.path(), &path), why));
        }
        if HAS_MODES && !staging.keeps_modes() {
            let why = "this file system keeps no permissions, so the files have the disk's own";
            notes.push(Note::remark(destination.path().into(), why.into()));
        }
        destination.install(staging, &mut notes)?;
        Ok(Extracted { files: progress.files, size: progress.bytes, notes })
    }

    /// A checkpoint counts pieces in the order of their places, so it holds only while those do.
    fn hash_places(&self, top: &Path, job: &mut blake3::Hasher) -> Result<()> {
        for page in self.records(top).pages() {
            for record in page?.1.iter().flat_map(|page| page.iter()) {
                if let Record::Extent(extent) = record {
                    let place = self.located(*extent)?.place;
                    job.update(&place.pack.id.as_bytes()[..8]).update(&place.offset.to_le_bytes());
                }
            }
        }
        Ok(())
    }

    /// The heavy part of a task, which any thread can do.
    fn write(&self, target: Target, task: Task) -> Result<Task> {
        let Task::Write { entry, extent, fill, stored, pieces } = task else { return Ok(task) };
        let bytes = if fill == Fill::Plain { stored } else { self.chunk(&extent, stored)? };
        let written = match fill {
            Fill::Whole => target.write_whole(&entry, &bytes),
            Fill::Part | Fill::Plain => target.write_part(&entry, extent.offset, &bytes),
        };
        let progress = Progress { files: (fill == Fill::Whole).into(), bytes: extent.len.into() };
        Ok(match written {
            Ok(()) => Task::Written { progress, pieces },
            Err(fault) => Task::Failed(entry.path.clone(), fault),
        })
    }
}

/// Whether a later run could get further, so that the work so far is worth keeping.
fn may_pass(error: &Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, StorageFull};
    match error {
        Error::Io(_) | Error::Cancelled => true,
        Error::File { cause, .. } => matches!(cause.kind(), StorageFull | QuotaExceeded),
        _ => false,
    }
}

/// Takes the finished tasks in order.
struct Run<'a> {
    site: Site<'a>,
    progress: Progress,
    notes: Notes,
    /// The paths that could not be written, and at which something else may stand.
    missing: HashSet<PathBuf>,
    /// How many pieces are written, with none lacking before the last.
    pieces: &'a AtomicU64,
    /// Something is lost, so no checkpoint may vouch for what comes after it.
    has_losses: bool,
    /// The large files of the last window, which are on their way to the disk.
    cached: Vec<Arc<Entry>>,
}

impl Run<'_> {
    fn take(&mut self, task: Task) -> Result<()> {
        match task {
            Task::Write { .. } => unreachable!("the workers do the writing"),
            Task::Written { progress: Progress { files, bytes }, pieces } => {
                self.progress.files += files;
                self.progress.bytes += bytes;
                self.pieces.fetch_max(if self.has_losses { 0 } else { pieces }, SeqCst);
            }
            Task::Failed(path, fault) => self.fail(&path, fault)?,
            Task::Note(note) => self.notes.push(note),
            Task::Gap(note) => {
                self.has_losses = true;
                self.notes.push(note);
            }
            Task::Close { closings, large, total } => {
                closings.iter().try_for_each(|closing| self.close(closing))?;
                // Those of the window before have had time to reach the disk.
                let before = std::mem::replace(&mut self.cached, large);
                let written = |entry: &&Arc<Entry>| !self.missing.contains(&entry.path);
                for entry in before.iter().chain(&self.cached).filter(written) {
                    self.site.target.uncache(entry);
                }
                self.progress = total;
            }
        }
        Ok(())
    }

    fn close(&mut self, closing: &Closing) -> Result<()> {
        let Site { target, destination, .. } = self.site;
        match closing {
            Closing::Finish(entry) => {
                if !self.missing.contains(&entry.path) {
                    target.finish(entry).or_else(|fault| self.fail(&entry.path, fault))?;
                }
                // A file that is too large for the disk must not arrive cut short.
                if self.missing.contains(&entry.path) {
                    target.remove_file(entry).map_err(Error::at(destination.path()))?;
                }
            }
            Closing::Link { first, entry } if self.has_losses && self.missing.contains(first) => {
                self.fail(&entry.path, Fault::Lost)?;
            }
            Closing::Link { first, entry } => match target.link_or_copy(first, entry) {
                Ok(Linked::Link) => {}
                Ok(Linked::Copy) => self.notes.push(Note::remark(
                    below(destination.path(), &entry.path),
                    "a copy, since this file system cannot make it a hard link".into(),
                )),
                Err(fault) => self.fail(&entry.path, fault)?,
            },
        }
        Ok(())
    }

    fn fail(&mut self, path: &Path, fault: Fault) -> Result<()> {
        let full = below(self.site.destination.path(), path);
        match fault {
            Fault::Lost if path.as_os_str().is_empty() => Err(crate::lost().into()),
            Fault::Lost => {
                self.has_losses = true;
                if self.missing.insert(path.into()) {
                    let why = "lost, since no member has enough rows of a part of it";
                    self.notes.push(Note::failure(full, why.into()));
                }
                Ok(())
            }
            Fault::Unfit(cause) if !path.as_os_str().is_empty() => {
                if self.missing.insert(path.into()) {
                    let why = format!("left out, since this file system cannot hold it: {cause}");
                    self.notes.push(Note::failure(full, why));
                }
                Ok(())
            }
            Fault::Unfit(cause) | Fault::Fatal(cause) => Err(Error::File { path: full, cause }),
        }
    }
}
