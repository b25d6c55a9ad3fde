//! Extracts an archive, or a part of it, to a destination that appears only once it is whole.

use std::collections::HashSet;
use std::io;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Sender};
use std::thread;

use crate::manifest::Position;
use crate::plan::{Closing, Fill, Planner, Task};
use crate::save::lies_in;
use crate::staging::Staging;
use crate::target::{Target, cannot_hold};
use crate::{Archive, Error, Note, Notes, Progress, Result, pipeline};

/// How to extract.
#[derive(Clone, Copy, Debug, Default)]
pub struct ExtractOptions<'a> {
    /// Replaces an existing destination, once the new one is whole.
    pub force: bool,
    /// The archive is this user's own snapshot. So users, groups and set-id bits are restored,
    /// as far as this process may.
    pub own: bool,
    /// Folders that `force` must not remove or change: the node's home.
    pub protect: &'a [PathBuf],
}

/// What was extracted.
#[derive(Clone, Debug)]
pub struct Extracted {
    /// The number of regular files.
    pub files: u64,
    /// The sum of their lengths.
    pub size: u64,
    /// What the destination's file system could not hold.
    pub notes: Notes,
}

impl Archive<'_> {
    /// Makes `destination` what the entry at `path` was. `watch` hears of progress, and can cancel.
    ///
    /// After an interruption, the same call goes on from its last checkpoint. Until then the part
    /// that is done waits in one hidden folder beside the destination.
    pub fn extract(
        &self,
        path: &Path,
        destination: &Path,
        options: ExtractOptions,
        mut watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Extracted> {
        let top = self.entry(path)?.path;
        let destination = &resolve(destination, options)?;
        let mut job = blake3::Hasher::new();
        job.update(self.top.id.as_bytes()).update(&[options.own.into()]);
        let job = job.update(top.as_os_str().as_bytes()).finalize().into();
        let staging = Staging::open(destination, job)?;
        let resume = staging.resume().map_err(Error::at(&staging.path))?;

        let target = Target::new(staging.folder(), options.own);
        let (reached, positions) = mpsc::channel();
        let mut run = Run {
            target,
            destination,
            progress: Progress::default(),
            notes: Notes::default(),
            missing: HashSet::new(),
            done: resume.clone(),
            reached,
        };
        let (outcome, progress, mut notes, done) = thread::scope(|scope| {
            let keeper = scope.spawn(|| staging.keep_checkpoints(positions));
            let outcome = pipeline::run(
                |feed| Planner::new(self, target, resume, feed).run(&top),
                |task| self.write(target, task),
                |tasks| {
                    tasks.into_iter().try_for_each(|task| run.take(task))?;
                    run.progress.tell(&mut watch)
                },
            );
            let Run { progress, notes, done, reached, .. } = run;
            drop(reached);
            let kept = keeper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            (kept.map_err(Error::at(destination)).and(outcome), progress, notes, done)
        });
        let outcome = match outcome {
            Err(error) if may_pass(&error) && done > Position::default() => return Err(error),
            Err(error) => Err(error),
            Ok(()) => install(&staging, destination, options.force, &notes),
        };
        let path = staging.path.clone();
        if let Err(error) = staging.remove() {
            let reason = format!("could not be removed: {error}");
            notes.push(Note { path, reason, failed: false });
        }
        outcome.map(|()| Extracted { files: progress.files, size: progress.bytes, notes })
    }

    /// The heavy part of a task, which any thread can do.
    fn write(&self, target: Target, task: Task) -> Result<Task> {
        let Task::Write { entry, extent, fill, stored } = task else { return Ok(task) };
        let bytes = if fill == Fill::Plain { stored } else { self.chunk(&extent, stored)? };
        let written = match fill {
            Fill::Whole => target.write_whole(&entry, &bytes),
            Fill::Part | Fill::Plain => target.write_part(&entry, extent.offset, &bytes),
        };
        let files = (fill == Fill::Whole).into();
        Ok(match written {
            Ok(()) => Task::Written(Progress { files, bytes: extent.len.into() }),
            Err(error) => Task::Failed(entry.path.clone(), error),
        })
    }
}

/// An incomplete copy is better than none, but it replaces nothing.
fn install(staging: &Staging, destination: &Path, force: bool, notes: &Notes) -> Result<()> {
    let lack = notes.listed.iter().find(|note| note.failed);
    match (staging.install(force && lack.is_none()), lack) {
        (Err(Error::Exists(_)), Some(note)) if force => {
            let cause = format!("kept as it was, since the new copy would lack {note}");
            Err(Error::at(destination)(io::Error::other(cause)))
        }
        (outcome, _) => outcome,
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

/// The absolute destination, if it may be written. A symlink in its last place is not followed.
fn resolve(given: &Path, options: ExtractOptions) -> Result<PathBuf> {
    let absolute = std::path::absolute(given).map_err(Error::at(given))?;
    let destination = match absolute.parent().zip(absolute.file_name()) {
        Some((parent, name)) => parent.canonicalize().map_err(Error::at(parent))?.join(name),
        None => absolute.canonicalize().map_err(Error::at(given))?,
    };
    let Ok(existing) = destination.symlink_metadata() else { return Ok(destination) };
    if !options.force {
        return Err(Error::Exists(given.into()));
    }
    let overlaps = |folder: &&PathBuf| {
        let holds = |folder: PathBuf| existing.is_dir() && lies_in(&folder, &destination);
        lies_in(&destination, folder) || folder.canonicalize().is_ok_and(holds)
    };
    match options.protect.iter().find(overlaps) {
        Some(folder) => Err(Error::Protected { path: given.into(), protected: folder.clone() }),
        None if destination.parent().is_none() => {
            Err(Error::at(given)(io::ErrorKind::ResourceBusy))
        }
        None => Ok(destination),
    }
}

/// Takes the finished tasks in order.
struct Run<'a> {
    target: Target<'a>,
    destination: &'a Path,
    progress: Progress,
    notes: Notes,
    /// The paths that could not be created, and at which something else may stand.
    missing: HashSet<PathBuf>,
    /// Everything before this is written, with nothing missing.
    done: Position,
    /// Leads to the thread that makes the checkpoints, which hangs up if the disk fails.
    reached: Sender<Position>,
}

impl Run<'_> {
    fn take(&mut self, task: Task) -> Result<()> {
        match task {
            Task::Write { .. } => unreachable!("the workers do the writing"),
            Task::Written(Progress { files, bytes }) => {
                self.progress.files += files;
                self.progress.bytes += bytes;
            }
            Task::Failed(path, error) => self.fail(&path, error)?,
            Task::Close { closings, next, total } => {
                closings.iter().try_for_each(|closing| self.close(closing))?;
                self.progress = total;
                // A run that went on from here would not know what to report as missing.
                if let Some(next) = next.filter(|_| self.missing.is_empty()) {
                    self.done = next.clone();
                    self.reached.send(next).map_err(|_| Error::Cancelled)?;
                }
            }
        }
        Ok(())
    }

    fn close(&mut self, closing: &Closing) -> Result<()> {
        let (entry, outcome) = match closing {
            Closing::Finish(entry) => (entry, self.target.finish(entry)),
            Closing::Link { first, entry } if self.missing.contains(first) => {
                (entry, Err(rustix::io::Errno::NOTSUP.into()))
            }
            Closing::Link { first, entry } => (entry, self.target.link(first, entry)),
        };
        outcome.or_else(|error| self.fail(&entry.path, error))
    }

    fn fail(&mut self, path: &Path, cause: io::Error) -> Result<()> {
        if path.as_os_str().is_empty() {
            return Err(Error::File { path: self.destination.into(), cause });
        }
        let full = self.destination.join(path);
        if !cannot_hold(&cause) {
            return Err(Error::File { path: full, cause });
        }
        if self.missing.insert(path.into()) {
            let reason = format!("this file system cannot hold it: {cause}");
            self.notes.push(Note { path: full, reason, failed: true });
        }
        Ok(())
    }
}
