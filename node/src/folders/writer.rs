//! Changes the folder's disk. Each path is always either as it was or as it should be, and is looked
//! at once more before anything there is replaced.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use nines_archive::{Chunk, ChunkIndex, ChunkName, Keyring};
use nines_codec::BlobRef;
use nines_platform::error::is_unsupported;
use nines_platform::file::{self, FileExt};
use nines_platform::path::inner;
use nines_platform::{Folder, Open, Taken};
use nines_sync::folder::{Body, Entry, Path};

use super::base::Known;
use super::disk::{Disk, Kind, Look};
use super::source::{AHEAD, Source};
use crate::catalog::chunks::Chunks;
use crate::error::{Error, Exit};
use crate::runtime::write_behind;

/// Files up to which each is synced by itself. One sync of the whole disk is cheaper for more.
const SYNCED_SINGLY: usize = 32;
/// Bytes in a file from which the disk starts on it while the next is fetched, and it is not cached.
const LARGE_LEN: u64 = 1 << 20;
/// Chunks whose places are looked up together.
const READ_TOGETHER: usize = 4096;

/// Why a step was not taken.
pub(super) enum Snag {
    /// The user has changed the path meanwhile.
    Changed,
    /// Its bytes are with members that are off.
    Waiting,
    /// No member has its bytes any more.
    Lost,
    /// The disk refuses this path.
    Refused(io::Error),
    /// Nothing more can be written.
    Fatal(Error),
}

impl<E: Into<Error>> From<E> for Snag {
    fn from(error: E) -> Self {
        match error.into() {
            error if error.exit() == Exit::NotNow => Self::Waiting,
            error if error.is_disk_full() => Self::Fatal(error),
            Error::Io(cause) => Self::Refused(cause),
            Error::Archive(cause) => Self::Refused(io::Error::other(cause)),
            error => Self::Fatal(error),
        }
    }
}

pub(super) struct Writer<'a> {
    disk: &'a Disk,
    incoming: Folder,
    keyring: &'a Keyring,
    chunks: &'a Chunks,
    source: &'a Source,
    /// How many names in `incoming` have been given out.
    named: u64,
}

/// A finished file or symlink in `incoming`.
pub(super) struct Draft(PathBuf);

/// A file to fetch, and the one that it replaces.
pub(super) struct Wanted<'a> {
    pub(super) path: &'a Path,
    pub(super) entry: &'a Entry,
    pub(super) old: Option<&'a Known>,
}

impl<'a> Writer<'a> {
    pub(super) fn new(
        disk: &'a Disk,
        (keyring, chunks, source): (&'a Keyring, &'a Chunks, &'a Source),
    ) -> io::Result<Self> {
        let named = crate::runtime::random::<u32>().into();
        Ok(Self { disk, incoming: disk.incoming()?, keyring, chunks, source, named })
    }

    fn name(&mut self) -> Draft {
        self.named += 1;
        Draft(self.named.to_string().into())
    }

    /// The folder of `path`, if what is at that name is still `old`.
    fn check(&self, path: &Path, old: Option<&Known>) -> Result<Folder, Snag> {
        nines_platform::path::check(&inner(&path.to_bytes()))?;
        let folder = self.disk.folder(&path.parent())?.ok_or(Snag::Changed)?;
        self.disk.look_in(&folder, path.name()).map_err(Snag::from).and_then(|look| match look {
            _ if look == old.map(|known| known.look) => Ok(folder),
            Some(_) if old.is_none() && self.is_alias(path) => Err(Snag::Refused(io::Error::other(
                "this disk cannot tell its name from another there, so it is left out; rename one of them",
            ))),
            _ => Err(Snag::Changed),
        })
    }

    fn is_alias(&self, path: &Path) -> bool {
        self.disk.forget_spellings();
        matches!(self.disk.look(path), Ok(None))
    }

    /// Says false for a folder that still has something in it.
    pub(super) fn remove(&self, path: &Path, old: &Known) -> Result<bool, Snag> {
        let remove =
            if old.look.kind == Kind::Folder { Folder::remove_folder } else { Folder::remove_file };
        let removed = remove(&self.check(path, Some(old))?, &inner(path.name()));
        match removed.as_ref().map_err(io::Error::kind) {
            Err(ErrorKind::DirectoryNotEmpty | ErrorKind::AlreadyExists) => Ok(false),
            _ => Ok(removed.map(|()| true)?),
        }
    }

    pub(super) fn lift(&mut self, path: &Path, old: &Known) -> Result<Draft, Snag> {
        let (folder, draft) = (self.check(path, Some(old))?, self.name());
        Ok(folder
            .rename(&inner(path.name()), (&self.incoming, &draft.0), Taken::Replace)
            .map(|()| draft)?)
    }

    pub(super) fn make_folder(&self, path: &Path) -> Result<Look, Snag> {
        let folder = self.check(path, None)?;
        folder.make_folder(&inner(path.name()), 0o777)?;
        self.disk.look_in(&folder, path.name())?.ok_or(Snag::Changed)
    }

    /// Fetches files and makes symlinks. They are durable when it returns.
    pub(super) fn draft_all(
        &mut self,
        wanted: &[Wanted],
    ) -> Result<Vec<Result<Draft, Snag>>, Error> {
        let (keyring, index, source) = (self.keyring, self.chunks, self.source);
        let unfold = |body: &Body| match body {
            Body::File { recipe, .. } => keyring.unfold(recipe, source, index).map(|it| it.0),
            _ => Ok(Vec::new()),
        };
        let mut plans = Vec::new();
        for Wanted { entry, old, .. } in wanted {
            let old = old.and_then(|old| unfold(&old.body).ok()).unwrap_or_default();
            let old = BTreeMap::from_iter(with_offsets(&old).map(|(at, chunk)| (chunk.name, at)));
            plans.push(unfold(&entry.body).map(|chunks| (chunks, old)));
        }
        let plain = plans.iter().flatten();
        let remote =
            plain.flat_map(|(all, old)| all.iter().filter(|it| !old.contains_key(&it.name)));
        let remote = Vec::from_iter(remote.copied());
        let mut fetched = Fetched { chunks: &remote, read: None, away: BTreeSet::new() };
        let (mut drafts, syncs_each) = (Vec::new(), wanted.len() <= SYNCED_SINGLY);
        for (wanted, plan) in wanted.iter().zip(plans) {
            let draft = self.name();
            let made = match (&wanted.entry.body, plan) {
                (Body::Symlink(target), _) => {
                    let made = self.incoming.make_symlink(&draft.0, &inner(target));
                    made.map(|()| None).map_err(Snag::from)
                }
                (_, Err(error)) => Err(error.into()),
                (_, Ok((chunks, old))) => {
                    let end = fetched.chunks.len()
                        - chunks.iter().filter(|it| !old.contains_key(&it.name)).count();
                    let written = self.write(wanted, &draft, (&chunks, &old), &mut fetched);
                    fetched.skip_to(end);
                    written.and_then(|file| match syncs_each {
                        true => Ok(Some(file)),
                        false => Ok(file::hand_over(&file).map(|()| None)?),
                    })
                }
            };
            let is_fatal = matches!(made, Err(Snag::Fatal(_)));
            drafts.push((draft, made));
            if is_fatal {
                break;
            }
        }
        let drafts = self.make_durable(drafts)?;
        if !syncs_each {
            self.disk.sync_all()?;
        }
        let large = wanted.iter().zip(&drafts).filter(|(it, _)| it.entry.body.size() >= LARGE_LEN);
        for draft in large.flat_map(|(_, draft)| draft) {
            self.incoming.open(&draft.0, Open::Read).iter().for_each(file::uncache);
        }
        Ok(drafts)
    }

    /// Syncs the files that are given, and discards the drafts that have failed. After a fatal snag
    /// that is all of them.
    fn make_durable(
        &self,
        made: Vec<(Draft, Result<Option<File>, Snag>)>,
    ) -> Result<Vec<Result<Draft, Snag>>, Error> {
        let (mut drafts, mut fatal) = (Vec::new(), None);
        for (draft, file) in made {
            match file.and_then(|file| Ok(file.iter().try_for_each(file::sync)?)) {
                Ok(()) => drafts.push(Ok(draft)),
                Err(snag) => {
                    self.discard(draft);
                    match snag {
                        Snag::Fatal(error) => fatal = Some(error),
                        snag => drafts.push(Err(snag)),
                    }
                }
            }
        }
        let Some(error) = fatal else { return Ok(drafts) };
        drafts.into_iter().flatten().for_each(|draft| self.discard(draft));
        Err(error)
    }

    fn write<'b>(
        &self,
        Wanted { path, entry, old }: &Wanted,
        draft: &Draft,
        (chunks, old_offsets): (&[Chunk], &BTreeMap<ChunkName, u64>),
        fetched: &mut Fetched<'b>,
    ) -> Result<File, Snag>
    where
        'a: 'b,
    {
        let is_executable = matches!(entry.body, Body::File { is_executable: true, .. });
        let file =
            self.incoming.open(&draft.0, Open::New(if is_executable { 0o777 } else { 0o666 }))?;
        let before = (!old_offsets.is_empty()).then(|| self.disk.open_file(path).ok()).flatten();
        let (mut missing, mut is_lost) = (Vec::new(), true);
        let put = |at, bytes: &[u8]| {
            if bytes.iter().any(|&byte| byte != 0) {
                file.write_all_at(bytes, at)?;
            }
            if let Some(stretch) = write_behind::completed(at..at + bytes.len() as u64) {
                write_behind::start(&file, stretch);
            }
            io::Result::Ok(())
        };
        for (at, chunk) in with_offsets(chunks) {
            self.source.check()?;
            let bytes = match old_offsets.get(&chunk.name) {
                Some(&from) => {
                    let mut bytes = vec![0; chunk.len as usize];
                    let is_read = before
                        .as_ref()
                        .is_some_and(|it| it.read_exact_at(&mut bytes, from).is_ok());
                    Ok(Some(
                        (is_read && self.keyring.chunk(&bytes) == chunk)
                            .then_some(bytes)
                            .ok_or(Snag::Changed)?,
                    ))
                }
                None => fetched.next(self.keyring, self.source, self.chunks),
            };
            is_lost &= bytes.is_ok();
            match bytes {
                Ok(Some(bytes)) => put(at, &bytes)?,
                Ok(None) | Err(Snag::Waiting) => missing.push((at, chunk)),
                Err(snag) => return Err(snag),
            }
        }
        for missing in missing.chunks(AHEAD) {
            for (&(at, _), bytes) in
                missing.iter().zip(self.source.chunks(path, missing, self.keyring)?)
            {
                put(at, &bytes.ok_or(if is_lost { Snag::Lost } else { Snag::Waiting })?)?;
            }
        }
        let len = chunks.iter().map(|chunk| u64::from(chunk.len)).sum();
        file.set_len(len)?;
        if len >= LARGE_LEN {
            write_behind::start(&file, 0..len);
        }
        // Who may read a file is this machine's own business.
        if let Some(old) = old.filter(|old| old.look.kind == Kind::File) {
            let mode = old.look.mode & 0o666;
            let mode = if is_executable { mode | 0o100 | (mode & 0o444) >> 2 } else { mode };
            file::set_mode(&file, mode).ok();
        }
        file::set_modified(&file, entry.modified).ok();
        Ok(file)
    }

    /// Gives a draft its name. Gives its look too, and false if the user has changed it already.
    pub(super) fn place(
        &self,
        draft: Draft,
        path: &Path,
        old: Option<&Known>,
    ) -> Result<(Look, bool), Snag> {
        let place = || {
            let before = self
                .disk
                .look_in(&self.incoming, draft.0.as_os_str().as_encoded_bytes())?
                .ok_or(Snag::Changed)?;
            let (folder, name) = (self.check(path, old)?, path.name());
            let rename = |taken| self.incoming.rename(&draft.0, (&folder, &inner(name)), taken);
            match rename(if old.is_some() { Taken::Replace } else { Taken::Fail }) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    return Err(Snag::Changed);
                }
                Err(error) if is_unsupported(&error) => rename(Taken::Replace)?,
                renamed => renamed?,
            }
            // The rename may change the time of change, and on some disks the inode.
            let is_same = |it: &Look| {
                (it.kind, it.size, it.modified) == (before.kind, before.size, before.modified)
            };
            let after = self.disk.look_in(&folder, name).ok().flatten().filter(is_same);
            Ok((after.unwrap_or(before), after.is_some()))
        };
        place().inspect_err(|_| self.discard(draft))
    }

    pub(super) fn discard(&self, draft: Draft) {
        self.incoming.remove_file(&draft.0).ok();
    }

    /// Makes durable what has been done at `paths`.
    pub(super) fn sync<'b>(&self, paths: impl Iterator<Item = &'b Path>) -> io::Result<()> {
        let folders = BTreeSet::from_iter(paths.map(Path::parent));
        if folders.len() > SYNCED_SINGLY && self.incoming.can_sync_disk() {
            return self.disk.sync_all();
        }
        for folder in folders {
            match self.disk.folder(&folder)?.map_or(Ok(()), |it| it.sync()) {
                Err(error) if is_unsupported(&error) => {}
                synced => synced?,
            }
        }
        Ok(())
    }
}

fn with_offsets(chunks: &[Chunk]) -> impl Iterator<Item = (u64, Chunk)> {
    chunks
        .iter()
        .scan(0, |end, &chunk| Some((std::mem::replace(end, *end + u64::from(chunk.len)), chunk)))
}

type Read<'a> = Box<dyn Iterator<Item = nines_archive::Result<Option<Vec<u8>>>> + 'a>;

/// The chunks of many files from their packs, in one stream that goes on after a failure.
struct Fetched<'a> {
    /// Those that are left.
    chunks: &'a [Chunk],
    read: Option<Read<'a>>,
    /// The packs that were out of reach, and are not tried again.
    away: BTreeSet<BlobRef>,
}

impl<'a> Fetched<'a> {
    fn next(
        &mut self,
        keyring: &'a Keyring,
        source: &'a Source,
        index: &Chunks,
    ) -> Result<Option<Vec<u8>>, Snag> {
        let (left, pack) = (self.chunks, |chunk: &Chunk| Some(index.find(&chunk.name).ok()??.pack));
        self.chunks = &left[1..];
        if let Some(read) = self.read.as_mut().and_then(Iterator::next) {
            return read.map_err(|error| {
                self.read = None;
                self.away.extend(pack(&left[0]));
                error.into()
            });
        }
        let is_near = |it: &&Chunk| {
            self.away.is_empty() || pack(it).is_none_or(|it| !self.away.contains(&it))
        };
        let near = left.iter().take(READ_TOGETHER).take_while(is_near).count();
        if near == 0 {
            return Err(Snag::Waiting);
        }
        self.read = Some(Box::new(keyring.read(&left[..near], &source.blobs, index)?));
        self.chunks = left;
        self.next(keyring, source, index)
    }

    /// Passes over the rest of a file that has failed, so that `left` chunks are left.
    fn skip_to(&mut self, left: usize) {
        if self.chunks.len() > left {
            (self.chunks, self.read) = (&self.chunks[self.chunks.len() - left..], None);
        }
    }
}
