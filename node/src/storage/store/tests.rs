//! Small fragments on a real disk, through changes, restarts and damage.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::ops::Range;

use nines_codec::{BlobRef, Point, Tree};
use nines_gossip::Identity;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tempfile::TempDir;

use super::*;
use crate::proto::contract::{Contract, Group, Label, Terms};
use crate::proto::segment::Segment;

struct Disk {
    folder: TempDir,
    open: Option<(Store, Ledger)>,
}

/// Blob number `nth`, which is of any size up to the largest that is small.
struct Sample {
    bytes: Vec<u8>,
    contract: Contract,
}

impl Sample {
    fn new(nth: usize) -> Self {
        let bytes = vec![nth as u8; [nth * 997 % 16_384, 16_384][usize::from(nth == 1)]];
        let (blob, publisher) = (BlobRef::of(&bytes), Identity::from_seed(&[1; 32]));
        let terms = Terms { target: None, group: Group::of(blob.id), label: Label::Part };
        Self { bytes, contract: Contract::sign(&publisher, blob, 1, Some(terms)) }
    }

    fn id(&self) -> BlobId {
        self.contract.blob.id
    }

    fn shape(&self, rows: Range<usize>) -> Shape {
        Shape::new(&self.contract, rows.map(|row| Point(100 + row as u16)).collect())
    }

    fn runs(&self, shape: &Shape) -> impl Iterator<Item = (Segment, Vec<u8>)> {
        Segment::cover(shape.blob.size, 0..1).map(|segment| {
            let mut padded = self.bytes.clone();
            padded.resize(segment.padded_len(), 0);
            let runs = segment.encode(&padded, &shape.points).to_vec();
            (segment, runs)
        })
    }

    fn tree(&self) -> Tree {
        Tree::read_from(self.contract.blob, io::empty()).unwrap()
    }

    /// The fragment as release 1 writes it.
    fn file(&self, width: usize) -> Vec<u8> {
        let (file, shape) = (tempfile::NamedTempFile::new().unwrap(), self.shape(0..width));
        Shape::write_header(file.as_file(), &self.contract).unwrap();
        shape.write_frame(file.as_file(), &self.tree()).unwrap();
        self.runs(&shape).for_each(|it| shape.write_runs(file.as_file(), &it.0, &it.1).unwrap());
        fs::read(file).unwrap()
    }
}

impl Disk {
    fn new() -> Self {
        let mut disk = Self { folder: tempfile::tempdir().unwrap(), open: None };
        disk.restart(false);
        disk
    }

    fn restart(&mut self, loses_db: bool) {
        self.open = None;
        let home = Home::new(self.folder.path()).unwrap();
        let db = if loses_db { Db::create(&home) } else { Db::open(&home) }.unwrap();
        let ledger = Ledger::open(db.clone()).unwrap();
        self.open = Some((Store::open(&home, db, &ledger, Signal::default()).unwrap(), ledger));
    }

    fn store(&self) -> &Store {
        &self.open.as_ref().unwrap().0
    }

    fn push(&self, sample: &Sample, rows: Range<usize>) {
        let ((store, ledger), shape) = (self.open.as_ref().unwrap(), sample.shape(rows));
        let mut arrival =
            store.reserve(&sample.contract, shape.points.clone(), u64::MAX).ok().unwrap();
        arrival.begin(&sample.tree()).unwrap();
        sample.runs(&shape).for_each(|(segment, runs)| arrival.write(&segment, &runs).unwrap());
        arrival.commit().unwrap();
        ledger.record(std::slice::from_ref(&sample.contract), Flush::Later).unwrap();
    }

    fn read(&self, sample: &Sample) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        self.store().file(sample.id())?.1.unwrap().read_to_end(&mut bytes).unwrap();
        Some(bytes)
    }

    fn files(&self) -> Vec<PathBuf> {
        let files = fs::read_dir(self.folder.path().join("store")).unwrap();
        let mut files = Vec::from_iter(files.map(|it| it.unwrap().path()));
        files.sort();
        files
    }

    fn bytes(&self) -> u64 {
        self.files().iter().map(|it| it.metadata().unwrap().len()).sum()
    }
}

#[test]
fn small_fragments_outlast_any_changes_and_restarts() {
    let (mut disk, mut rng) = (Disk::new(), StdRng::seed_from_u64(1));
    let samples = Vec::from_iter((0..40).map(Sample::new));
    // Each fragment's width, and whether it is aside.
    let mut model = BTreeMap::<usize, (usize, bool)>::new();
    for step in 1..=1000 {
        let nth = rng.random_range(0..samples.len());
        let (id, (width, is_aside)) = (samples[nth].id(), model.remove(&nth).unwrap_or_default());
        let new = match (rng.random_range(0..3), is_aside) {
            (0, true) => disk.store().discard(id).map(|()| (0, false)),
            (1, true) => disk.store().reinstate(id).map(|()| (width, false)),
            (0, false) => disk.store().narrow(id, width / 2).map(|()| (width / 2, false)),
            (1, false) if width > 0 => {
                disk.store().set_aside(id, Why::Damaged).map(|()| (width, true))
            }
            _ if width == 10 && !is_aside => disk.store().narrow(id, 0).map(|()| (0, false)),
            _ => {
                let held = if is_aside { 0 } else { width };
                let rows = held..rng.random_range(held + 1..=10);
                disk.push(&samples[nth], rows.clone());
                Ok((rows.end, false))
            }
        };
        model.extend(Some((nth, new.unwrap())).filter(|(_, (width, _))| *width > 0));
        if step % 100 == 0 {
            disk.restart(step % 200 == 0);
        }
        if step % 50 == 0 {
            for (nth, sample) in samples.iter().enumerate() {
                let (width, is_aside) = model.get(&nth).copied().unwrap_or_default();
                assert!(disk.read(sample) == (width > 0).then(|| sample.file(width)), "{step}");
                assert_eq!(disk.store().aside(sample.id()).is_some(), is_aside);
            }
            let live = disk.store().used() + disk.store().aside_bytes();
            assert!(disk.bytes() < live * 3 / 2 + 33_000 * disk.files().len() as u64);
            assert!(disk.files().len() <= 4, "{:?}", disk.files());
        }
    }
    for sample in &samples {
        disk.store().discard(sample.id()).and(disk.store().narrow(sample.id(), 0)).unwrap();
    }
    assert!(disk.files().is_empty() && disk.store().used() == 0);
}

#[test]
fn pushes_that_wait_for_one_write_all_get_their_rows_stored() {
    let (mut disk, samples) = (Disk::new(), Vec::from_iter((0..16).map(Sample::new)));
    std::thread::scope(|scope| {
        let (disk, _editing) = (&disk, disk.store().editing.lock());
        for sample in &samples {
            scope.spawn(move || disk.push(sample, 0..3));
        }
        while disk.store().state.lock().arriving.len() < samples.len() {
            std::thread::yield_now();
        }
    });
    disk.restart(true);
    assert!(samples.iter().all(|sample| disk.read(sample) == Some(sample.file(3))));
    assert_eq!(disk.files().len(), 1);
}

/// The power fails in a write that widens one fragment and adds another. Only some sectors arrive.
#[test]
fn a_torn_write_costs_no_rows_that_had_a_receipt_and_claims_no_wrong_ones() {
    let (mut disk, [old, new]) = (Disk::new(), [3, 4].map(Sample::new));
    disk.push(&old, 0..2);
    let (path, before) = (disk.files().remove(0), fs::read(&disk.files()[0]).unwrap());
    disk.push(&old, 2..5);
    disk.push(&new, 0..3);
    let whole = [&before, &fs::read(&path).unwrap()[before.len()..]].concat();
    for start in (before.len()..whole.len()).step_by(256) {
        let mut holed = whole.clone();
        holed[start..whole.len().min(start + 256)].fill(0);
        for torn in [&whole[..start], &holed] {
            disk.files().iter().for_each(|it| fs::remove_file(it).unwrap());
            fs::write(&path, torn).unwrap();
            disk.restart(false);
            let width = |sample: &Sample| disk.store().width(sample.id());
            assert!(width(&old) >= 2 && disk.read(&old) == Some(old.file(width(&old))));
            assert!(width(&new) == 0 || disk.read(&new) == Some(new.file(3)));
        }
    }
}

#[test]
fn rot_on_a_shelf_costs_one_fragment_which_can_be_mended() {
    let (mut disk, samples) = (Disk::new(), [2, 3, 4].map(Sample::new));
    samples.iter().for_each(|sample| disk.push(sample, 0..2));
    let (path, mut bytes) = (disk.files().remove(0), fs::read(&disk.files()[0]).unwrap());
    // The first head, and the last row.
    let last = bytes.len() - 9;
    (bytes[17], bytes[last]) = (!bytes[17], !bytes[last]);
    fs::write(path, bytes).unwrap();
    disk.restart(false);
    assert_eq!(samples.each_ref().map(|it| disk.store().width(it.id())), [0, 2, 0]);

    let (rotten, (why, shape)) = (&samples[2], disk.store().aside(samples[2].id()).unwrap());
    assert!(why == Why::Damaged);
    for (segment, runs) in rotten.runs(&shape) {
        disk.store().mend(&shape, |file| shape.write_runs(file, &segment, &runs)).unwrap();
    }
    disk.store().reinstate(rotten.id()).unwrap();
    disk.restart(false);
    assert!(disk.store().width(rotten.id()) == 2 && disk.read(rotten) == Some(rotten.file(2)));
}

#[test]
fn a_small_fragment_of_release_1_widens_and_narrows_in_its_own_file() {
    let (mut disk, sample) = (Disk::new(), Sample::new(5));
    let path = disk.store().path(sample.id());
    fs::write(&path, sample.file(2)).unwrap();
    disk.restart(false);
    disk.push(&sample, 2..6);
    disk.store().narrow(sample.id(), 4).unwrap();
    disk.restart(false);
    assert!(disk.files() == [path] && disk.read(&sample) == Some(sample.file(4)));
}

#[test]
fn a_shelf_that_is_deleted_under_the_node_gets_no_more_rows() {
    let (mut disk, [lost, next]) = (Disk::new(), [2, 3].map(Sample::new));
    disk.push(&lost, 0..1);
    fs::remove_file(&disk.files()[0]).unwrap();
    disk.push(&next, 0..1);
    disk.store().narrow(lost.id(), 0).unwrap();
    disk.restart(false);
    assert!(disk.read(&lost).is_none() && disk.read(&next) == Some(next.file(1)));
}

#[test]
fn only_so_many_pushes_that_were_cut_off_wait_to_resume() {
    let (disk, publisher) = (Disk::new(), Identity::from_seed(&[1; 32]));
    let samples = Vec::from_iter((0..65).map(|nth| {
        let bytes = vec![nth; small::SMALL as usize + 1];
        let terms = Sample::new(0).contract.terms;
        Sample { contract: Contract::sign(&publisher, BlobRef::of(&bytes), 1, terms), bytes }
    }));
    let reserve = |sample: &Sample| {
        disk.store().reserve(&sample.contract, sample.shape(0..1).points, u64::MAX).ok().unwrap()
    };
    for sample in &samples {
        let mut arrival = reserve(sample);
        // A tree is checked before it gets here, so any will do.
        arrival.begin(&Sample::new(0).tree()).unwrap();
        sample.runs(&sample.shape(0..1)).for_each(|it| arrival.write(&it.0, &it.1).unwrap());
    }
    let resumed = Vec::from_iter(samples.iter().map(|sample| reserve(sample).next_stripe()));
    assert_eq!(resumed, [vec![1; 64], vec![0]].concat());
}
