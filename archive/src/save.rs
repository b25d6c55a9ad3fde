//! Saves a file, a folder or a stream as an archive.

use std::collections::HashMap;
use std::io::{self, Read};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use nines_codec::BlobRef;

use crate::chunker::Chunker;
use crate::exclude::Exclude;
use crate::manifest::{self, Body, Contents};
use crate::pack::{Packer, Step};
use crate::piece::Keys;
use crate::pipeline::{self, Feed};
use crate::walk::{History, Version, Walk};
use crate::{
    Archive, ChunkIndex, Entry, Error, Key, Kind, Notes, Origin, Progress, Result, Role, Sink,
    Summary, Timestamp,
};

/// How to save. The default is a public archive of everything.
#[derive(Clone, Copy, Default)]
pub struct SaveOptions<'a> {
    /// Seals contents and names.
    pub key: Option<&'a Key>,
    /// Globs to leave out. One matches at any depth, unless it starts with `/` or `./`.
    pub exclude: &'a [String],
    /// Folders that are never saved, whatever path leads to them: the node's home.
    pub protect: &'a [PathBuf],
    /// Makes it a snapshot.
    pub snapshot: Option<Snapshot<'a>>,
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

/// An archive that was saved.
#[derive(Clone, Debug)]
pub struct Saved {
    /// The blob that opens it.
    pub root: BlobRef,
    /// All its blobs, old and new, the root first. A committed blob that is not here held only a
    /// file that changed while it was read.
    pub blobs: Vec<(BlobRef, Role)>,
    /// What it holds.
    pub summary: Summary,
    /// The bytes of its new blobs.
    pub added: u64,
    /// What was left out.
    pub notes: Notes,
}

/// Saves the file or folder at `path`. `watch` hears of progress often, and can cancel.
pub fn save(
    path: &Path,
    options: SaveOptions,
    sink: &mut impl Sink,
    watch: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<Saved> {
    let source = &path.canonicalize().map_err(Error::at(path))?;
    let kind = match source.metadata().map_err(Error::at(path))? {
        metadata if metadata.is_dir() => Kind::Folder,
        metadata if metadata.is_file() => Kind::File,
        _ => return Err(Error::at(path)(io::Error::other("it is not a file or a folder"))),
    };
    if let Some(protected) = options.protect.iter().find(|folder| lies_in(source, folder)) {
        return Err(Error::Protected { path: path.into(), protected: protected.clone() });
    }
    let exclude = Exclude::new(options.exclude, source)?;
    let keys = Keys::new(options.key);
    let SaveOptions { snapshot, .. } = options;
    let index = snapshot.map(|snapshot| snapshot.index);
    let parent = snapshot.and_then(|snapshot| snapshot.parent);

    let packer = pack(sink, &keys, index, watch, |feed| {
        let parent = parent.map(|parent| parent.records(Path::new("")).peekable());
        let mut walk = Walk {
            feed,
            source,
            exclude,
            protected: options.protect.iter().filter_map(|folder| inode(folder)).collect(),
            public: options.key.is_none() && snapshot.is_none(),
            chunker: snapshot.map_or_else(Chunker::even, |_| Chunker::by_content(&keys)),
            history: index.map(|index| History { index, parent }),
            links: HashMap::new(),
        };
        walk.run()
    })?;
    let Progress { files, bytes: size } = packer.progress();
    if files == 0 && parent.is_some_and(|parent| parent.summary().files > 0) {
        return Err(Error::Emptied(path.into()));
    }
    let name = path.file_name().or(source.file_name()).unwrap_or("root".as_ref()).into();
    let origin = snapshot.map(|snapshot| snapshot.origin.clone());
    packer.finish(Summary { kind, name, files, size, origin })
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
    let packer = pack(sink, &keys, None, watch, |feed| {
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
        };
        feed.push(Step::Entry(entry), 0)
    })?;
    let size = packer.progress().bytes;
    packer.finish(Summary { kind: Kind::File, name: name.into(), files: 1, size, origin: None })
}

fn pack<'a, S: Sink>(
    sink: &'a mut S,
    keys: &'a Keys,
    index: Option<&'a dyn ChunkIndex>,
    mut watch: impl FnMut(Progress) -> ControlFlow<()>,
    read: impl FnOnce(&mut Feed<Step, Step>) -> Result<()> + Send,
) -> Result<Packer<'a, S>> {
    let mut packer = Packer::new(sink, keys, index);
    let consume = |steps: Vec<Step>| {
        steps.into_iter().try_for_each(|step| packer.take(step))?;
        packer.progress().tell(&mut watch)
    };
    pipeline::run(read, |step| step.prepare(keys, index), consume)?;
    Ok(packer)
}

fn inode(path: &Path) -> Option<(u64, u64)> {
    rustix::fs::stat(path).ok().map(|stat| Version::from(&stat).inode)
}

/// Whether the canonical `path` is `folder` or lies in it, by inode, which sees through mounts.
pub(crate) fn lies_in(path: &Path, folder: &Path) -> bool {
    inode(folder).is_some_and(|folder| path.ancestors().any(|above| inode(above) == Some(folder)))
}
