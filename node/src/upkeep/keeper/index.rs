//! Reads, ranks and writes the index of this member's backups.

use std::collections::{BTreeMap, BTreeSet};

use nines_archive::{Archive, Role, Source, Table};
use nines_codec::{BlobId, BlobRef};

use super::{Cache, Keeper};
use crate::catalog::chunks::{Chunks, Pack};
use crate::catalog::{Grade, Item, Pins};
use crate::directory::Grades;
use crate::error::{Error, Result};
use crate::proto::contract::Kind;

/// Blobs of the index of about one size, from which they are joined.
pub(crate) const JOINED: usize = 8;
/// Bytes of a blob from which it is worth writing again for being mostly about packs that are gone.
const LEAST_REWRITTEN_LEN: u64 = 16 << 10;

/// Bytes that it takes to list one piece.
const PIECE_LEN: u64 = 40;
/// Bytes below which a blob may be joined with others, which then still fit into one.
const SMALL_LEN: u64 = PIECE_LEN * (Table::MAX_PIECES / 2 / JOINED) as u64;

/// A blob of the index, as it stands.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub(super) struct Lister {
    pub(super) grade: Grade,
    serial: u64,
    pub(super) blob: BlobRef,
}

/// A pack, as it stands.
pub(super) struct Ranked {
    pub(super) pack: Pack,
    /// A pack that has no contract is gone, whoever still has rows of it.
    pub(super) grade: Grade,
    /// The best blob of the index that lists all of it.
    pub(super) lister: Option<Lister>,
    pub(super) is_readable: bool,
}

impl Ranked {
    /// How well its chunks are kept, which takes the index too.
    pub(super) fn kept(&self) -> Grade {
        self.grade.min(self.lister.map_or(Grade::Gone, |it| it.grade).max(Grade::OnlyHere))
    }
}

/// All packs, the worst first, and the blobs of the index.
pub(super) struct Ranking {
    pub(super) packs: Vec<Ranked>,
    pub(super) listers: BTreeMap<BlobId, Lister>,
}

/// The blobs of the index that list all of a pack.
fn whole_listers(pack: &Pack, all: &BTreeMap<BlobId, Lister>) -> impl Iterator<Item = Lister> {
    let whole = pack.listings.iter().filter(|(_, count)| *count == pack.count);
    whole.filter_map(|(blob, _)| all.get(blob).copied())
}

/// Those blobs of the index that are small, and of which at least `crowd` have about one size.
pub(crate) fn crowded(blobs: impl Iterator<Item = BlobRef>, crowd: usize) -> BTreeSet<BlobRef> {
    let mut by_size = BTreeMap::<u32, Vec<BlobRef>>::new();
    for blob in blobs.filter(|blob| blob.size < SMALL_LEN) {
        by_size.entry(blob.size.max(512).ilog(JOINED as u64)).or_default().push(blob);
    }
    by_size.into_values().filter(|alike| alike.len() >= crowd).flatten().collect()
}

impl Keeper {
    /// Opens an item's root, with whichever key fits.
    pub(crate) fn open<'a>(&self, source: &'a dyn Source, item: &Item) -> Result<Archive<'a>> {
        let mut opened = Err(nines_archive::Error::WrongKey);
        for key in self.catalog.keys(item.about.kind) {
            if matches!(opened, Err(nines_archive::Error::WrongKey)) {
                opened = Archive::open(source, item.root, key.as_ref());
            }
        }
        Ok(opened?)
    }

    /// Reads what it has not yet of the index. Gives the blobs that cannot be read now.
    pub(super) fn learn_index(&self, cache: &Cache) -> Result<Vec<BlobRef>> {
        let (learned, keys) = (self.index.learned()?, self.catalog.keys(Kind::Snapshot));
        let mut unread = Vec::new();
        for blob in
            self.catalog.index().iter().map(|it| it.blob).filter(|it| !learned.contains(&it.id))
        {
            let open = |bytes: Vec<u8>| {
                keys.iter().find_map(|key| Table::from_blob(&bytes, key.as_ref()).ok())
            };
            match cache.whole(blob).map(open) {
                Err(Error::Cancelled) => return Err(Error::Cancelled),
                Ok(Some(tables)) => self.index.learn(blob.id, &tables)?,
                Ok(None) | Err(_) => unread.push(blob),
            }
        }
        Ok(unread)
    }

    /// Reads the places that the snapshots of release 1 name. One that is out of reach only saves no work.
    fn learn_old_snapshots(&self, cache: &Cache) -> Result<()> {
        let (learned, chunks) = (self.index.learned()?, Chunks::new(&self.index, [].iter()));
        let is_due = |item: &&Item| !item.needs_index() && !learned.contains(&item.root.id);
        for item in self.catalog.snapshots().iter().filter(is_due) {
            let Ok(archive) = self.open(cache, item) else { continue };
            archive.blobs().skip(1).try_for_each(|(pack, role)| chunks.add_pack(pack, role))?;
            if archive.refill(&chunks).is_ok() {
                self.index.learn(item.root.id, &[])?;
            }
        }
        Ok(())
    }

    pub(super) fn rank(&self, grades: &Grades) -> Result<Ranking> {
        let grade = |blob| if self.catalog.is_signed(blob) { grades.of(blob) } else { Grade::Gone };
        let lister = |it: crate::catalog::entry::IndexBlob| {
            let grade = self.catalog.grade_of_index(it.blob.id, &|blob| grades.of(blob));
            (it.blob.id, Lister { grade, serial: it.serial, blob: it.blob })
        };
        let listers = BTreeMap::from_iter(self.catalog.index().into_iter().map(lister));
        let rank = |pack: Pack| Ranked {
            grade: grade(pack.blob.id),
            lister: whole_listers(&pack, &listers).max(),
            is_readable: grades.is_readable(pack.blob.id),
            pack,
        };
        let mut packs = Vec::from_iter(self.index.packs()?.into_iter().map(rank));
        packs.sort_by_key(|it| (it.kept(), it.pack.serial));
        Ok(Ranking { packs, listers })
    }

    /// The index for a restore: every pack, and those first that can be read now.
    pub(crate) fn chunks_to_read(&self, cache: &Cache) -> Result<Chunks> {
        let unread = self.learn_index(cache)?.into_iter().find(|&blob| !cache.is_lost(blob));
        let mut packs = self.graded(|grades| self.rank(grades))?.packs;
        packs.sort_by_key(|it| it.is_readable);
        let mut chunks = Chunks::new(&self.index, packs.iter().map(|it| &it.pack));
        chunks.unread = unread.map(|blob| blob.id);
        Ok(chunks)
    }

    /// The index for a backup: the packs that are there. It stores again what only the others had.
    pub(crate) fn chunks_to_build_on(&self, cache: &Cache) -> Result<Chunks> {
        self.learn_index(cache)?;
        self.learn_old_snapshots(cache)?;
        let packs = self.graded(|grades| self.rank(grades))?.packs;
        let there = packs.iter().filter(|it| it.grade > Grade::Gone);
        Ok(Chunks::new(&self.index, there.map(|it| &it.pack)))
    }

    /// The latest blobs of the index that list `packs`. Those that no blob lists go into new ones.
    /// So do those of a crowd of small blobs that the packer has had no time to join, since every
    /// snapshot's listing would name them all.
    pub(crate) fn list(&self, packs: &BTreeSet<BlobId>, pins: &mut Pins) -> Result<Vec<BlobRef>> {
        let Ranking { packs: ranked, listers } = self.graded(|grades| self.rank(grades))?;
        let latest = |pack: &Pack| {
            let there = whole_listers(pack, &listers).filter(|it| it.grade > Grade::Gone);
            there.max_by_key(|it| it.serial).map(|it| it.blob)
        };
        let wanted = ranked.iter().map(|it| &it.pack).filter(|it| packs.contains(&it.blob.id));
        let mut blobs = BTreeSet::from_iter(wanted.clone().filter_map(latest));
        let crowded = crowded(blobs.iter().copied(), 2 * JOINED);
        blobs.retain(|blob| !crowded.contains(blob));
        let unlisted = wanted.filter(|pack| latest(pack).is_none_or(|it| crowded.contains(&it)));
        Ok(blobs.into_iter().chain(self.write_index(unlisted, pins)?).collect())
    }

    /// Stages blobs with the tables of `packs`.
    pub(super) fn write_index<'a>(
        &self,
        packs: impl Iterator<Item = &'a Pack>,
        pins: &mut Pins,
    ) -> Result<Vec<BlobRef>> {
        let stage = |bytes: &[u8]| self.storage.hoard.stage(bytes, |blob| pins.add(blob));
        self.index.write(packs, &self.catalog.backup_key(), stage)
    }

    /// Drops the blobs of the index that say nothing which matters, or that later ones stand in
    /// for, and joins small ones. `used` are the packs that any snapshot needs. While one `lacks`
    /// chunks, a blob that could not be read stays, since it may list them.
    pub(super) fn tidy_index(
        &self,
        ranking: &Ranking,
        used: &BTreeSet<BlobId>,
        lacks: bool,
    ) -> Result<()> {
        let (Ranking { packs, listers }, learned) = (ranking, self.index.learned()?);
        let matters = |pack: &Pack| {
            let blob = pack.blob.id;
            used.contains(&blob) || self.catalog.is_signed(blob) || self.storage.hoard.claims(blob)
        };
        // For each blob, the packs that it is needed for, and whether a later blob lists them too.
        let mut duties = BTreeMap::<BlobId, Vec<(&Pack, bool)>>::new();
        for pack in packs.iter().map(|it| &it.pack).filter(|pack| matters(pack)) {
            let all =
                pack.listings.iter().filter_map(|(blob, count)| Some((listers.get(blob)?, count)));
            for (old, count) in all.clone() {
                let mut later = all.clone().filter(|(new, its)| {
                    (new.serial, new.blob) > (old.serial, old.blob) && *its >= count
                });
                let is_relisted = later.clone().next().is_some();
                if !later.any(|(new, _)| new.grade >= old.grade) {
                    duties.entry(old.blob.id).or_default().push((pack, is_relisted));
                }
            }
        }
        let is_idle =
            |blob: &BlobId| !duties.contains_key(blob) && (learned.contains(blob) || !lacks);
        let idle = Vec::from_iter(listers.keys().copied().filter(is_idle));

        duties.retain(|blob, duties| {
            listers[blob].grade.is_out() && duties.iter().all(|(_, is_relisted)| !is_relisted)
        });
        let crowded = crowded(duties.keys().map(|blob| listers[blob].blob), JOINED);
        duties.retain(|blob, duties| {
            let pieces: u64 = duties.iter().map(|(pack, _)| pack.count + 2).sum();
            let blob = listers[blob].blob;
            crowded.contains(&blob) || blob.size > LEAST_REWRITTEN_LEN.max(3 * PIECE_LEN * pieces)
        });
        let rewritten = duties.into_values().flatten().map(|(pack, _)| pack);
        let mut pins = self.catalog.pins();
        let new = self.write_index(rewritten, &mut pins)?;
        self.catalog.revise_index(&new, &idle)?;

        // One that a running backup has just written is staged, and not in the catalog yet.
        let mut stale =
            Vec::from_iter(learned.into_iter().filter(|&it| !self.storage.hoard.claims(it)));
        let current = BTreeSet::from_iter(self.catalog.index().iter().map(|it| it.blob.id));
        stale.retain(|blob| !current.contains(blob) && self.catalog.item(*blob).is_none());
        let is_unlisted = |pack: &Pack| pack.listings.iter().all(|(blob, _)| stale.contains(blob));
        let gone = packs.iter().map(|it| &it.pack).filter(|it| !matters(it) && is_unlisted(it));
        self.index.prune(&stale, &Vec::from_iter(gone.map(|pack| pack.number)))
    }

    /// The packs with pages that some blobs of the index list.
    pub(super) fn page_packs(
        ranking: &Ranking,
        listers: &[BlobRef],
    ) -> impl Iterator<Item = BlobRef> {
        let is_listed = |pack: &&Pack| {
            pack.listings.iter().any(|it| listers.iter().any(|blob| blob.id == it.0))
        };
        let packs = ranking.packs.iter().map(|it| &it.pack).filter(is_listed);
        packs.filter(|pack| pack.role == Role::Metadata).map(|pack| pack.blob)
    }
}
