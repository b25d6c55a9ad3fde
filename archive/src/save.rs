//! Saves a file, a folder or a stream as an archive.

use std::collections::HashMap;
use std::io::{self, Read};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use nines_codec::BlobRef;
use nines_platform::path::real;

use crate::chunker::Chunker;
use crate::exclude::Exclude;
use crate::folder::{inode_at, lies_in};
use crate::manifest::{self, Body, Contents, Format};
use crate::pack::{Packer, Saved, Step};
use crate::piece::Keys;
use crate::pipeline::{self, Feed};
use crate::walk::{Disk, History, Walk};
use crate::{
    Archive, ChunkIndex, Earlier, Entry, Error, Key, Kind, Origin, Progress, Result, Sink, Summary,
    Timestamp,
};

/// How to save. The default is a public archive of everything.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Saving<'a> {
    /// Seals contents and names.
    pub key: Option<&'a Key>,
    /// What to leave out.
    pub exclude: Option<&'a Exclude>,
    /// Folders that are never saved, whatever path leads to them: the node's home.
    pub protect: &'a [PathBuf],
    /// Makes it a snapshot, which is read with [`Archive::with_index`].
    pub snapshot: Option<Snapshot<'a>>,
    /// Bytes above which a public file goes into packs, for a sink that has little room.
    pub max_blob_len: Option<u64>,
    /// The last version of a public folder, whose packs the new one shares.
    pub earlier: Option<&'a Earlier>,
}

/// What a snapshot needs beyond a private folder.
#[derive(Clone, Copy)]
pub struct Snapshot<'a> {
    /// Recorded in the root.
    pub origin: &'a Origin,
    /// The chunks that are stored under the same key.
    pub index: &'a dyn ChunkIndex,
    /// The last snapshot of the same path. Files that are untouched since then are not read.
    pub parent: Option<&'a Archive<'a>>,
}

impl Saving<'_> {
    /// Saves the file or folder at `path`, and says which disks that lay on. `watch` hears of
    /// progress often, and can cancel.
    pub fn save(
        self,
        path: &Path,
        sink: &mut impl Sink,
        watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<(Saved, Vec<Disk>)> {
        let format = if self.snapshot.is_some() { Format::ByName } else { Format::ByPlace };
        self.save_as(format, path, sink, watch)
    }

    pub(crate) fn save_as(
        self,
        format: Format,
        path: &Path,
        sink: &mut impl Sink,
        watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<(Saved, Vec<Disk>)> {
        let Self { key, protect, snapshot, earlier, .. } = self;
        let source = &real(path).map_err(Error::at(path))?;
        let kind = match source.metadata().map_err(Error::at(path))? {
            metadata if metadata.is_dir() => Kind::Folder,
            metadata if metadata.is_file() => Kind::File,
            _ => return Err(Error::at(path)(io::Error::other("it is not a file or a folder"))),
        };
        if let Some(protected) = protect.iter().find(|folder| lies_in(source, folder)) {
            return Err(Error::Protected { path: path.into(), protected: protected.clone() });
        }
        let keys = Keys::new(key);
        let index = snapshot.map(|snapshot| snapshot.index);
        let parent = snapshot.and_then(|snapshot| snapshot.parent);
        let mut disks = Vec::new();
        let walk = |feed: &mut _| self.walk((source, format, &keys), feed, &mut disks);
        let packer = pack(sink, &keys, (index, earlier), watch, walk)?;
        let Progress { files, bytes: size } = packer.progress();
        if files == 0 && parent.is_some_and(|parent| parent.summary().files > 0) {
            return Err(Error::Emptied(path.into()));
        }
        let name = path.file_name().or(source.file_name()).unwrap_or("root".as_ref()).into();
        let origin = snapshot.map(|snapshot| snapshot.origin.clone());
        let mut saved = packer.finish(format, Summary { kind, name, files, size, origin })?;
        let is_shared = |blob: &&BlobRef| earlier.is_some_and(|it| it.packs.contains(blob));
        saved.added -=
            saved.blobs.iter().map(|it| &it.0).filter(is_shared).map(|it| it.size).sum::<u64>();
        Ok((saved, disks))
    }

    /// Feeds the steps of the tree at the canonical `source`, and notes the `disks` that it lies on.
    pub(crate) fn walk(
        self,
        (source, format, keys): (&Path, Format, &Keys),
        feed: &mut Feed<Step, Step>,
        disks: &mut Vec<Disk>,
    ) -> Result<()> {
        let Self { key, exclude, protect, snapshot, max_blob_len, .. } = self;
        let is_public = key.is_none() && snapshot.is_none();
        let mut walk = Walk {
            feed,
            source,
            exclude: exclude.map(Exclude::matcher),
            protected: protect.iter().filter_map(|folder| inode_at(folder)).collect(),
            max_blob_len: if is_public { max_blob_len.unwrap_or(u64::MAX) } else { 0 },
            chunker: snapshot.map_or_else(Chunker::even, |_| Chunker::by_content(keys)),
            history: snapshot.map(|Snapshot { index, parent, .. }| History {
                index,
                parent: parent.map(|parent| parent.records(Path::new("")).peekable()),
            }),
            keeps_attributes: format == Format::ByName,
            links: HashMap::new(),
            disks,
        };
        walk.run()
    }
}

/// Saves what `stream` gives as a private file called `name`, modified now.
pub fn save_stream(
    name: &Path,
    stream: impl Read + Send,
    key: &Key,
    sink: &mut impl Sink,
    watch: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<Saved> {
    if !manifest::is_name(name) {
        return Err(Error::BadName(name.into()));
    }
    let keys = Keys::new(Some(key));
    let packer = pack(sink, &keys, (None, None), watch, |feed| {
        let (mut stream, mut chunker, mut size) = (stream.take(u64::MAX), Chunker::even(), 0);
        loop {
            let bytes = chunker.next(&mut stream)?;
            let len = bytes.len();
            if len == 0 {
                break;
            }
            feed.push(Step::Chunk { offset: size, bytes, named: false }, len)?;
            size += len as u64;
        }
        let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        let entry = Entry {
            path: PathBuf::new(),
            mode: 0o600,
            modified: Timestamp { seconds, nanos: 0 },
            owner: None,
            body: Body::File(Contents { size, ..Contents::default() }),
            attributes: Default::default(),
        };
        feed.push(Step::Entry(entry), 0)
    })?;
    let size = packer.progress().bytes;
    let summary = Summary { kind: Kind::File, name: name.into(), files: 1, size, origin: None };
    packer.finish(Format::ByPlace, summary)
}

fn pack<'a, S: Sink>(
    sink: &'a mut S,
    keys: &'a Keys,
    (index, earlier): (Option<&'a dyn ChunkIndex>, Option<&Earlier>),
    mut watch: impl FnMut(Progress) -> ControlFlow<()>,
    read: impl FnOnce(&mut Feed<Step, Step>) -> Result<()> + Send,
) -> Result<Packer<'a, S>> {
    let mut packer = Packer::new(sink, keys, index);
    let consume = |steps: Vec<Step>| {
        steps.into_iter().try_for_each(|step| packer.take(step))?;
        packer.progress().tell(&mut watch)
    };
    let prepare = |step: Step| Ok(step.prepare(keys, index)?.unless_in(earlier));
    pipeline::run(read, prepare, consume)?;
    Ok(packer)
}
