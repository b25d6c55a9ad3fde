//! Carries some paths through the planner: reads what has changed, records it, and takes the steps.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;

use nines_platform::file;
use nines_sync::folder::{self, Body, Entry, Local, Path, Step};

use super::base::{Base, Known};
use super::copy::Copy;
use super::disk::{Disk, Kind, Look};
use super::replica::{MAX_PATHS, past_limit};
use super::source::Source;
use super::work::Work;
use super::writer::{Draft, Snag, Wanted, Writer};
use crate::directory::Grades;
use crate::error::{Context, Result};
use crate::runtime;

/// Bytes that are packed before a head is made, and that are fetched before they get their names.
const STORED_LEN: u64 = 128 << 20;
const FETCHED_LEN: u64 = 128 << 20;

pub(super) struct Batch<'a> {
    disk: &'a Disk,
    base: &'a mut Base,
    /// The base of each path that can be worked on, and its look now.
    seen: BTreeMap<Path, (Option<Known>, Option<Look>)>,
    locals: BTreeMap<Path, Local>,
}

fn is_folder(look: Option<Look>) -> bool {
    look.is_some_and(|it| it.kind == Kind::Folder)
}

impl<'a> Batch<'a> {
    /// Leaves out the paths that are ignored or cannot be read, and all below them.
    pub(super) fn look(
        paths: BTreeSet<Path>,
        (disk, base): (&'a Disk, &'a mut Base),
        copy: &mut Copy,
        may_delete: bool,
    ) -> Result<Self> {
        let mut seen = BTreeMap::new();
        for path in paths {
            let (known, parent) = (base.get(&path)?, path.parent());
            copy.waiting.remove(&path);
            let look = match disk.look(&path) {
                Ok(look) => look,
                Err(error) => {
                    copy.problems.insert(path, error.to_string());
                    continue;
                }
            };
            let old = known.as_ref().map(|known| known.look);
            let is_deleted = old.is_some() && look.is_none() || is_folder(old) && !is_folder(look);
            if is_deleted && !may_delete {
                copy.held.insert(path);
            } else if (parent.is_top() || seen.contains_key(&parent))
                && look
                    .or(old)
                    .is_none_or(|it| !copy.filter.leaves_out(&path, it.kind == Kind::Folder))
            {
                seen.insert(path, (known, look));
            }
        }
        Ok(Self { disk, base, seen, locals: BTreeMap::new() })
    }

    pub(super) fn paths(self) -> impl Iterator<Item = Path> {
        self.seen.into_keys()
    }

    /// Reads the files that may have changed, and takes the changes into a head and then the base.
    pub(super) fn record(
        &mut self,
        work: &mut Work,
        copy: &mut Copy,
        source: &Source,
    ) -> Result<()> {
        let (handles, may_write) = (work.handles.clone(), work.may_write());
        let mut unread = Vec::new();
        for (path, (known, look)) in &self.seen {
            let is_known =
                |it: &Known| it.is_sure && Some(it.look) == *look && !copy.reread.remove(path);
            let is_file = look.is_some_and(|it| it.kind == Kind::File);
            unread.extend((is_file && !known.as_ref().is_some_and(is_known)).then_some(path));
        }
        // One that is still being written comes again with its events.
        let waits = |path: &mut &Path| work.events.is_open(path);
        let busy = BTreeSet::from_iter(unread.extract_if(.., waits).cloned());
        let is_sure =
            |path: &Path| self.seen[path].1.is_some_and(|it| runtime::is_past(it.changed));
        let sure = Vec::from_iter(unread.iter().map(|path| is_sure(path)));

        let chunks = Arc::new(work.sound_chunks()?);
        let mut sink = work.sink(&chunks)?;
        let watch = |_| source.check().map_or(ControlFlow::Break(()), ControlFlow::Continue);
        let files =
            unread.iter().map(|path| self.disk.open_file(path).inspect(file::notice_mapped_writes));
        let stored = match unread.is_empty() {
            true => Vec::new(),
            false => work.replica.keyring.store(
                files,
                (may_write.then_some(&mut sink), &*chunks),
                STORED_LEN,
                watch,
            )?,
        };
        // Deletions wait for the rest, so that others see a move as one.
        let is_whole = stored.len() == unread.len();
        let later = BTreeSet::from_iter(unread[stored.len()..].iter().map(|&path| path.clone()));
        let mut stored =
            BTreeMap::from_iter(unread.into_iter().cloned().zip(stored.into_iter().zip(sure)));

        let (author, day) =
            (handles.config.borrow().name.clone(), (runtime::unix_millis() / 86_400_000) as u32);
        let mut sure = BTreeSet::new();
        for (path, (known, look)) in &self.seen {
            let base = known.as_ref().map(|known| known.body.clone());
            if later.contains(path) || !is_whole && look.is_none() && known.is_some() {
                copy.changed.insert(path.clone());
                continue;
            } else if busy.contains(path) {
                copy.waiting.insert(path.clone());
                continue;
            }
            let Some(look) = look else {
                self.locals.insert(path.clone(), Local { base, disk: None });
                continue;
            };
            let (stored, is_sure) = stored.remove(path).unzip();
            sure.extend((is_sure != Some(false)).then_some(path));
            let body = match (look.kind, stored) {
                (Kind::Folder, _) => Ok(Body::Folder),
                (Kind::Symlink, _) => self.disk.read_link(path).map(Body::Symlink),
                (Kind::File, None) => base.clone().ok_or(io::ErrorKind::NotFound.into()),
                (Kind::File, Some(stored)) => stored.map(|(size, recipe)| {
                    let shared =
                        || base.clone().or_else(|| Some(work.replica.tree().get(path)?.body));
                    let is_executable = match self.disk.traits.keeps_modes {
                        true => look.mode & 0o100 != 0,
                        false => matches!(shared(), Some(Body::File { is_executable: true, .. })),
                    };
                    Body::File { size, recipe, is_executable }
                }),
            };
            if is_sure.is_some() && self.disk.look(path).ok() != Some(Some(*look)) {
                work.events.add(path.clone(), false);
                copy.waiting.insert(path.clone());
                continue;
            }
            match body {
                Ok(body) => {
                    let disk =
                        Some(Entry { body, modified: look.modified, author: author.clone(), day });
                    self.locals.insert(path.clone(), Local { base, disk });
                }
                Err(error) => drop(copy.problems.insert(path.clone(), error.to_string())),
            }
        }

        let new = self.locals.values().filter(|it| it.base.is_none() && it.disk.is_some()).count();
        if may_write && new > 0 && work.replica.map.count() + new > MAX_PATHS {
            return Err(past_limit("paths", MAX_PATHS));
        }
        folder::record(&mut work.replica.map, (&mut self.locals, &self.base.copies()?), may_write);
        if work.replica.map.is_edited() || !sink.blobs.is_empty() {
            work.commit(work.replica.listed(), source)?;
        }
        let mut rows = Vec::new();
        for (path, local) in &self.locals {
            let Some((known, look)) = self.seen.get(path).filter(|_| local.is_recorded()) else {
                let why = "it has been changed here, and this member may only read; delete it to get the shared one back";
                copy.problems.insert(path.clone(), why.into());
                continue;
            };
            let new = look.zip(local.base.clone()).map(|(look, body)| Known {
                look,
                is_sure: sure.contains(path),
                body,
            });
            if new != *known {
                // A reader's deletion, or an edit that loses its name, changes no key of this path.
                let wanted = work.replica.tree().get(path).map(|entry| entry.body);
                copy.stale.extend((wanted != local.base).then(|| path.clone()));
                rows.push((path.clone(), new));
            }
        }
        self.save(rows, work, copy)
    }

    fn save(
        &mut self,
        rows: Vec<(Path, Option<Known>)>,
        work: &Work,
        copy: &mut Copy,
    ) -> Result<()> {
        if !rows.is_empty() || copy.state.seen.count() == 0 {
            copy.state.seen = work.replica.map.seen().clone();
            self.base.save(&rows, &copy.state)?;
        }
        for (path, known) in rows {
            self.seen.entry(path).and_modify(|it| it.0 = known);
        }
        Ok(())
    }

    /// Brings the recorded paths to the tree.
    pub(super) fn write(mut self, work: &Work, copy: &mut Copy, source: &Source) -> Result<()> {
        let tree = work.replica.tree();
        let is_left_out = |path: &Path| {
            tree.get(path)
                .is_some_and(|it| copy.filter.leaves_out_whole(path, it.body == Body::Folder))
        };
        self.locals.retain(|path, local| local.base.is_some() || !is_left_out(path));
        let steps = folder::plan(tree, &self.locals);
        for path in self.locals.keys() {
            copy.lost.remove(path);
        }
        if steps.is_empty() {
            return Ok(());
        }
        let view = work.handles.locator.view();
        let grades = Grades::new(&view, &work.handles.storage.hoard);
        let chunks = work.replica.chunks(|pack| grades.is_readable(pack))?;
        let writer = Writer::new(self.disk, (&work.replica.keyring, &chunks, source));
        let mut run = Run {
            writer: writer.on("write in", &self.disk.marker)?,
            lifted: BTreeMap::new(),
            rows: Vec::new(),
        };
        let outcome = self.take_steps(&steps, &mut run, work, copy);
        std::mem::take(&mut run.lifted).into_values().for_each(|draft| run.writer.discard(draft));
        self.finish(&mut run, work, copy).and(outcome)
    }

    fn known(&self, path: &Path) -> Option<&Known> {
        self.seen.get(path)?.0.as_ref()
    }

    /// Whether the folder that `path` is in is there as the tree spells it.
    fn has_folder(&self, path: &Path) -> bool {
        path.parent().is_top()
            || self.known(&path.parent()).is_some_and(|it| it.body == Body::Folder)
    }

    fn take_steps(
        &mut self,
        steps: &[Step],
        run: &mut Run,
        work: &Work,
        copy: &mut Copy,
    ) -> Result<()> {
        let mut files = Vec::new();
        for step in steps {
            let (path, outcome) = match step {
                Step::Remove(path) | Step::Lift { from: path, .. } => {
                    let Some(old) = self.known(path) else { continue };
                    let is_gone = match step {
                        Step::Lift { to, .. } => run
                            .writer
                            .lift(path, old)
                            .map(|it| run.lifted.insert(to.clone(), it).is_none()),
                        _ => run.writer.remove(path, old),
                    };
                    match is_gone {
                        Ok(false) if work.replica.tree().get(path).is_none() => continue,
                        Ok(false) => (
                            path,
                            Err(Snag::Refused(io::Error::other(
                                "a folder with files that are not shared is in its place",
                            ))),
                        ),
                        outcome => (path, outcome.map(|_| None)),
                    }
                }
                Step::Write(path, _) if !self.has_folder(path) => continue,
                Step::Write(path, entry) => match (&entry.body, self.known(path)) {
                    (body, Some(old)) if (*body == Body::Folder) != (old.body == Body::Folder) => {
                        continue;
                    }
                    (Body::Folder, _) => (
                        path,
                        run.writer
                            .make_folder(path)
                            .map(|look| Some(Known { look, is_sure: true, body: Body::Folder })),
                    ),
                    _ => match run.lifted.remove(path) {
                        Some(draft) => (path, self.place(&run.writer, draft, path, entry)),
                        None => {
                            files.push((path, entry));
                            continue;
                        }
                    },
                },
            };
            self.note(path, outcome, run, work, copy)?;
        }
        let mut files = &files[..];
        while !files.is_empty() {
            let mut room = FETCHED_LEN;
            let fits = |(_, it): &&(_, &Entry)| {
                room.checked_sub(it.body.size()).map(|left| room = left).is_some()
            };
            let (now, rest) = files.split_at(files.iter().take_while(fits).count().max(1));
            let wanted = Vec::from_iter(now.iter().map(|&(path, entry)| Wanted {
                path,
                entry,
                old: self.known(path),
            }));
            let drafts = run.writer.draft_all(&wanted)?;
            for (&(path, entry), draft) in now.iter().zip(drafts) {
                let placed = draft.and_then(|draft| self.place(&run.writer, draft, path, entry));
                self.note(path, placed, run, work, copy)?;
            }
            self.finish(run, work, copy)?;
            files = rest;
        }
        Ok(())
    }

    fn place(
        &self,
        writer: &Writer,
        draft: Draft,
        path: &Path,
        entry: &Entry,
    ) -> Result<Option<Known>, Snag> {
        let (look, is_sure) = writer.place(draft, path, self.known(path))?;
        Ok(Some(Known { look, is_sure, body: entry.body.clone() }))
    }

    fn note(
        &mut self,
        path: &Path,
        outcome: Result<Option<Known>, Snag>,
        run: &mut Run,
        work: &Work,
        copy: &mut Copy,
    ) -> Result<()> {
        let path = path.clone();
        match outcome {
            Ok(known) => {
                copy.problems.remove(&path);
                self.seen.entry(path.clone()).and_modify(|it| it.0 = known.clone());
                run.rows.push((path, known));
            }
            Err(Snag::Changed) => {
                work.events.add(path.clone(), false);
                copy.waiting.insert(path);
            }
            Err(Snag::Waiting) => drop(copy.waiting.insert(path)),
            Err(Snag::Lost) => drop(copy.lost.insert(path)),
            Err(Snag::Refused(why)) => {
                drop(copy.problems.insert(path, format!("it cannot be written here: {why}")))
            }
            Err(Snag::Fatal(error)) => return Err(error),
        }
        Ok(())
    }

    /// Makes the steps so far durable, and only then has the base say so.
    fn finish(&mut self, run: &mut Run, work: &Work, copy: &mut Copy) -> Result<()> {
        let mut rows = std::mem::take(&mut run.rows);
        self.disk.forget_spellings();
        // What has gone may have had a name that another was refused for.
        if self.disk.traits.is_blind && rows.iter().any(|(_, known)| known.is_none()) {
            copy.stale.extend(copy.problems.keys().cloned());
        }
        // Some disks quietly change a name, which would then pass for a rename by the user.
        for (path, known) in rows.iter_mut().rev().filter(|_| self.disk.traits.is_blind) {
            if let Some(made) = known.as_ref().filter(|_| matches!(self.disk.look(path), Ok(None)))
                && let Ok(true) = run.writer.remove(path, made)
            {
                copy.problems.insert(path.clone(), "this disk cannot spell its name".into());
                *known = None;
            }
        }
        run.writer.sync(rows.iter().map(|(path, _)| path)).on("write in", &self.disk.path)?;
        self.save(rows, work, copy)
    }
}

/// Steps that are being taken.
struct Run<'a> {
    writer: Writer<'a>,
    /// The files that are on their way to another path, by that.
    lifted: BTreeMap<Path, Draft>,
    /// What the base does not say yet.
    rows: Vec<(Path, Option<Known>)>,
}
