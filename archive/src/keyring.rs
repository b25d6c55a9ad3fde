//! The files of a shared folder as chunks, on the packs and the index that snapshots use.

use std::fs::File;
use std::io::{self, Read};
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use crate::chunker::{Chunker, EVEN_LEN, MAX_CHUNK_LEN};
use crate::gather::Gather;
use crate::manifest::{put, take, take_rest};
use crate::packs::Packs;
use crate::piece::{Keys, OVERHEAD};
use crate::{
    ChunkIndex, ChunkName, Error, Key, Place, Progress, Result, Role, Sink, Source, pipeline,
    require,
};

/// Chunks that a recipe names itself: those of a file of about 128 MiB.
const MAX_NAMED: usize = 256;
/// Chunks in one list, which is then about as long as a chunk.
const LIST_CHUNKS: usize = EVEN_LEN / 36;
/// Lists in a recipe: room for a file of over 16 TiB.
const MAX_LISTS: usize = 4096;

/// The keys of a shared folder, one for each epoch.
#[derive(Clone)]
pub struct Keyring(pub(crate) Keys);

/// A run of a file's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub name: ChunkName,
    pub len: u32,
}

/// How a file is put together.
#[derive(Serialize, Deserialize)]
enum Recipe {
    Chunks(Vec<Chunk>),
    /// Chunks that each hold a list of the file's own.
    Lists(Vec<Chunk>),
}

/// A file's length and recipe, or why it could not be read.
pub type Stored = io::Result<(u64, Vec<u8>)>;

enum Item {
    Bytes(Vec<u8>),
    /// With its stored form, unless a pack has that.
    Named(Chunk, Option<Vec<u8>>),
    End(io::Result<()>),
}

impl Keyring {
    /// `keys` are oldest first, and there is at least one.
    pub fn new(keys: &[Key]) -> Self {
        Self(Keys::of_epochs(keys))
    }

    /// The chunk that these bytes are.
    pub fn chunk(&self, bytes: &[u8]) -> Chunk {
        Chunk { name: self.0.chunk_name(bytes), len: bytes.len() as u32 }
    }

    /// Cuts files into chunks, and packs those that `index` lacks, if there is a `sink`. It begins
    /// no further file once it has packed `enough` bytes, and gives a result for each that it began.
    pub fn store(
        &self,
        files: impl Iterator<Item = io::Result<File>> + Send,
        (sink, index): (Option<&mut impl Sink>, &dyn ChunkIndex),
        enough: u64,
        mut watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Vec<Stored>> {
        let (has_sink, has_enough) = (sink.is_some(), AtomicBool::new(false));
        let name = |bytes: Vec<u8>| {
            let chunk = self.chunk(&bytes);
            let is_new = has_sink && index.find(&chunk.name)?.is_none();
            Ok::<_, Error>((chunk, is_new.then(|| self.0.store(bytes)).transpose()?))
        };
        let read = |feed: &mut pipeline::Feed<Item, Item>| {
            let mut chunker = Chunker::by_content(&self.0);
            for file in files.take_while(|_| !has_enough.load(Relaxed)) {
                chunker.restart();
                // What is added meanwhile is left out, since a busy file might never end.
                let mut run = file.and_then(|file| {
                    let len = file.metadata()?.len();
                    crate::check_file_len(len).map(|()| file.take(len))
                });
                let end = loop {
                    match run.and_then(|mut run| Ok((chunker.next(&mut run)?, run))) {
                        Ok((bytes, _)) if bytes.is_empty() => break Ok(()),
                        Ok((bytes, rest)) => {
                            let len = bytes.len();
                            feed.push(Item::Bytes(bytes), len)?;
                            run = Ok(rest);
                        }
                        Err(error) => break Err(error),
                    }
                };
                feed.push(Item::End(end), 0)?;
            }
            Ok(())
        };
        let work = |item| match item {
            Item::Bytes(bytes) => name(bytes).map(|(chunk, piece)| Item::Named(chunk, piece)),
            other => Ok(other),
        };
        let mut packs = sink.map(|sink| Packs::new(sink, Some(index)));
        let (mut files, mut chunks) = (Vec::new(), Vec::new());
        let (mut done, mut packed) = (Progress::default(), 0);
        pipeline::run(read, work, |items| {
            for item in items {
                if let Item::Named(chunk, piece) = item {
                    if let Some((packs, piece)) = packs.as_mut().zip(piece) {
                        packs.add(Role::Data, Some(chunk.name), &piece)?;
                        packed += piece.len() as u64;
                    }
                    done.bytes += u64::from(chunk.len);
                    chunks.push(chunk);
                } else if let Item::End(end) = item {
                    let all = std::mem::take(&mut chunks);
                    files.push(end.map(|()| all));
                    done.files += 1;
                }
            }
            has_enough.store(packed >= enough, Relaxed);
            done.tell(&mut watch)
        })?;
        packs.iter_mut().try_for_each(Packs::close)?;

        let mut recipe_of = |chunks: Vec<Chunk>| {
            let size = chunks.iter().map(|chunk| u64::from(chunk.len)).sum();
            let mut lists = Vec::new();
            for part in chunks.chunks(LIST_CHUNKS).filter(|_| chunks.len() > MAX_NAMED) {
                let mut list = Vec::new();
                part.iter().for_each(|chunk| put(&mut list, chunk));
                let (chunk, piece) = name(list)?;
                if let Some((packs, piece)) = packs.as_mut().zip(piece) {
                    packs.add(Role::Metadata, Some(chunk.name), &piece)?;
                }
                lists.push(chunk);
            }
            if lists.len() > MAX_LISTS {
                return Ok(Err(io::ErrorKind::FileTooLarge.into()));
            }
            let mut recipe = Vec::new();
            put(
                &mut recipe,
                &if lists.is_empty() { Recipe::Chunks(chunks) } else { Recipe::Lists(lists) },
            );
            recipe.shrink_to_fit();
            Ok::<_, Error>(Ok((size, recipe)))
        };
        let stored =
            files.into_iter().map(|file| file.map_or_else(|it| Ok(Err(it)), &mut recipe_of));
        let stored = stored.collect::<Result<Vec<_>>>()?;
        packs.iter_mut().try_for_each(Packs::close)?;
        Ok(stored)
    }

    /// A file's chunks, and those that hold the lists of them. `source` is asked only for the latter.
    pub fn unfold(
        &self,
        recipe: &[u8],
        source: &dyn Source,
        index: &dyn ChunkIndex,
    ) -> Result<(Vec<Chunk>, Vec<Chunk>)> {
        let check = |chunks: &[Chunk], most: usize| {
            let fits = |chunk: &Chunk| (1..=MAX_CHUNK_LEN).contains(&(chunk.len as usize));
            require(chunks.len() <= most && chunks.iter().all(fits), "a recipe is past its limits")
        };
        let lists = match take(&mut &recipe[..])? {
            Recipe::Chunks(chunks) => {
                return check(&chunks, MAX_NAMED).map(|()| (chunks, Vec::new()));
            }
            Recipe::Lists(lists) => check(&lists, MAX_LISTS).map(|()| lists)?,
        };
        let mut chunks = Vec::new();
        for list in self.read(&lists, source, index)? {
            chunks
                .extend(take_rest::<Chunk>(&mut &list?.ok_or_else(crate::lost)?[..], LIST_CHUNKS)?);
        }
        check(&chunks, usize::MAX).map(|()| (chunks, lists))
    }

    /// The checked bytes of each chunk, or `None` for one that is lost. It is not used after an error.
    pub fn read<'a>(
        &'a self,
        chunks: &'a [Chunk],
        source: &'a dyn Source,
        index: &dyn ChunkIndex,
    ) -> Result<impl Iterator<Item = Result<Option<Vec<u8>>>> + use<'a>> {
        let fits = |it: &Place| (1..=MAX_CHUNK_LEN + OVERHEAD).contains(&(it.len as usize));
        let place = |it: &Chunk| Ok(index.find(&it.name)?.filter(fits).unwrap_or(Place::UNKNOWN));
        let places = chunks.iter().map(place).collect::<Result<Vec<_>>>()?;
        let open = |(chunk, stored): (&Chunk, io::Result<Option<Vec<u8>>>)| {
            let bytes = stored?.and_then(|stored| self.0.load(stored, chunk.len as usize).ok());
            Ok(bytes.filter(|bytes| self.chunk(bytes) == *chunk))
        };
        Ok(chunks.iter().zip(Gather::new(source, places.into_iter())).map(open))
    }
}
