//! Tells what differs between two snapshots, or between one and the disk, without fetching contents.

use std::io;
use std::iter::Peekable;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use nines_platform::path::{inner_bytes, order};
use serde::{Deserialize, Serialize};

use crate::manifest::{Body, Extent, Format, Record};
use crate::pack::Step;
use crate::{
    Archive, ChunkIndex, ChunkName, Entry, Exclude, Kind, Origin, Place, Progress, Result, Saving,
    Snapshot, pipeline,
};

/// What has become of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    /// Only the later has it.
    Added,
    /// Only the earlier has it.
    Removed,
    /// Its contents, its kind or its mode differ. A new time alone is no change.
    Modified,
}

/// An entry with the hash of all that a change is judged by.
type State = (Entry, blake3::Hash);

#[derive(Default)]
struct Digest(blake3::Hasher);

impl Digest {
    fn add<P>(&mut self, extent: &Extent<P>) {
        self.0.update(&extent.offset.to_le_bytes());
        self.0.update(&extent.name.map_or([0; 32], |name| name.0));
    }

    fn of(mut self, entry: Entry) -> State {
        self.0.update(&[entry.kind() as u8]).update(&entry.mode.to_le_bytes());
        if let Body::Symlink(target) = &entry.body {
            self.0.update(&inner_bytes(target));
        }
        let hash = self.0.update(&entry.size().to_le_bytes()).finalize();
        (entry, hash)
    }
}

/// Takes the later states in order, and walks the earlier ones beside them.
struct Differ<I: Iterator> {
    earlier: Peekable<I>,
    changes: Vec<(PathBuf, Change)>,
}

impl<I: Iterator<Item = Result<State>>> Differ<I> {
    /// `None` ends the later states.
    fn push(&mut self, later: Option<State>) -> Result<()> {
        let mut change = Some(Change::Added);
        while let Some(earlier) = self.earlier.next_if(|earlier| match (earlier, &later) {
            (Ok((earlier, _)), Some((later, _))) => order(&earlier.path, &later.path).is_le(),
            _ => true,
        }) {
            let (entry, hash) = earlier?;
            match later.as_ref().filter(|(later, _)| later.path == entry.path) {
                Some((_, new)) => change = (hash != *new).then_some(Change::Modified),
                None => self.changes.push((entry.path, Change::Removed)),
            }
        }
        self.changes.extend(later.map(|(entry, _)| entry.path).zip(change));
        Ok(())
    }
}

/// Has a walk name every chunk, and store none.
struct Everything;

impl ChunkIndex for Everything {
    fn find(&self, _: &ChunkName) -> io::Result<Option<Place>> {
        Ok(Some(Place::UNKNOWN))
    }

    fn insert(&self, _: &[(ChunkName, Place)]) -> io::Result<()> {
        Ok(())
    }
}

impl Archive<'_> {
    /// Of the entry at `path` and all below it.
    fn states(&self, path: &Path) -> impl Iterator<Item = Result<State>> {
        let mut records = self.records(path).peekable();
        let all = std::iter::from_fn(move || {
            let entry = records.find_map(|record| match record {
                Ok(Record::Entry(entry)) => Some(Ok(entry)),
                other => other.err().map(Err),
            })?;
            let mut digest = Digest::default();
            while let Some(Ok(Record::Extent(extent))) =
                records.next_if(|record| matches!(record, Ok(Record::Extent(_))))
            {
                digest.add(&extent);
            }
            Some(entry.map(|entry| digest.of(entry)))
        });
        all.filter(move |state| !matches!(state, Ok((entry, _)) if !entry.path.starts_with(path)))
    }

    fn differ(&self) -> Differ<impl Iterator<Item = Result<State>>> {
        Differ { earlier: self.states(Path::new("")).peekable(), changes: Vec::new() }
    }

    /// The size of the file or folder at `path` in a snapshot, and a hash that is the same in its
    /// owner's other snapshots exactly if nothing in it has changed. `None` if it is not there.
    pub fn fingerprint(&self, path: &Path) -> Result<Option<(u64, [u8; 32])>> {
        let (mut size, mut hasher) = (None::<u64>, blake3::Hasher::new());
        for state in self.states(path) {
            let (entry, hash) = state?;
            hasher.update(&inner_bytes(&entry.path)).update(&[0]).update(hash.as_bytes());
            size = Some(size.unwrap_or(0).saturating_add(entry.size()));
        }
        Ok(size.map(|size| (size, hasher.finalize().into())))
    }

    /// What differs in a `later` snapshot of the same owner, in the order of the paths.
    pub fn changes_in(&self, later: &Archive) -> Result<Vec<(PathBuf, Change)>> {
        let mut differ = self.differ();
        later.states(Path::new("")).try_for_each(|state| differ.push(Some(state?)))?;
        differ.push(None).map(|()| differ.changes)
    }

    /// What would differ in a snapshot that was taken now of the canonical `source`. `exclude` and
    /// `protect` are as in [`Saving`]. Files that look untouched are not read.
    pub fn changes_at(
        &self,
        source: &Path,
        (exclude, protect): (&Exclude, &[PathBuf]),
        mut watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Vec<(PathBuf, Change)>> {
        let origin = &Origin { time: std::time::UNIX_EPOCH, path: source.into() };
        let snapshot = Some(Snapshot { origin, index: &Everything, parent: Some(self) });
        let saving = Saving { exclude: Some(exclude), protect, snapshot, ..Saving::default() };
        let (mut differ, mut digest, mut done) =
            (self.differ(), Digest::default(), Progress::default());
        let consume = |steps: Vec<Step>| {
            for step in steps {
                match step {
                    Step::Stored(extent) => digest.add(&extent),
                    Step::Retract => digest = Digest::default(),
                    Step::Entry(entry) => {
                        done.files += u64::from(entry.kind() == Kind::File);
                        done.bytes = done.bytes.saturating_add(entry.size());
                        differ.push(Some(std::mem::take(&mut digest).of(entry)))?;
                    }
                    _ => {}
                }
            }
            done.tell(&mut watch)
        };
        pipeline::run(
            |feed| saving.walk((source, Format::ByName, &self.keys), feed, &mut Vec::new()),
            |step| step.prepare(&self.keys, Some(&Everything)),
            consume,
        )?;
        differ.push(None).map(|()| differ.changes)
    }
}
