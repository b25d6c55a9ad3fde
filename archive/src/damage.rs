//! Finds the files that an archive can no longer give.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use crate::gather::Gather;
use crate::manifest::{Extent, Record};
use crate::{Archive, Place, Progress, Result};

impl Archive<'_> {
    /// The files that lack a piece, and the first path of each page that is lost. With `read`, every
    /// piece is fetched and opened. Otherwise the source is only asked which blobs it has lost.
    pub fn lost_paths(
        &self,
        read: bool,
        mut watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<BTreeSet<PathBuf>> {
        let (mut lost, mut progress) = (BTreeSet::new(), Progress::default());
        for page in self.records(Path::new("")).pages() {
            let (number, page) = page?;
            let mut path = self.root.pages[number].start.path.as_path();
            let Some(page) = page else {
                lost.insert(path.to_owned());
                continue;
            };
            let mut pieces = Vec::new();
            for record in page.iter() {
                match record {
                    Record::Entry(entry) => {
                        path = &entry.path;
                        let plain = entry.blob().into_iter().flat_map(Extent::of_plain);
                        pieces.extend(plain.map(|extent| (path, extent, true)));
                    }
                    Record::Extent(extent) => pieces.push((path, self.located(*extent)?, false)),
                }
            }
            pieces.sort_by_key(|(_, Extent { place, .. }, _)| (place.pack, place.offset));
            let mut stored = Gather::new(self.source, pieces.iter().map(|it| it.1.place));
            for (path, extent, is_plain) in pieces {
                let is_sound = match read.then(|| stored.next()).flatten().transpose()? {
                    Some(piece) => {
                        piece.is_some_and(|it| is_plain || self.chunk(&extent, it).is_ok())
                    }
                    None => {
                        extent.place != Place::UNKNOWN && !self.source.is_lost(extent.place.pack)
                    }
                };
                lost.extend((!is_sound).then(|| path.to_owned()));
                progress.bytes = progress.bytes.saturating_add(extent.len.into());
                progress.tell(&mut watch)?;
            }
        }
        Ok(lost)
    }
}
