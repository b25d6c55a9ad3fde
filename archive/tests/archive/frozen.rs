//! Archives that a release wrote, which every later one must read.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use nines_archive::*;
use nines_codec::BlobRef;

use crate::fixture::*;

/// Loads a sample: one blob a line in hexadecimal, the root first.
fn load(sample: &str) -> (MemoryBlobs, BlobRef) {
    let mut blobs = MemoryBlobs::default();
    let byte = |digits| u8::from_str_radix(str::from_utf8(digits).unwrap(), 16).unwrap();
    let lines = sample.lines().map(|line| line.as_bytes().chunks(2).map(byte).collect());
    let all: Vec<_> = lines.map(|bytes| blobs.insert(bytes)).collect();
    (blobs, all[0])
}

fn check_tree(archive: &Archive) {
    let fx = Fixture::new();
    extract(archive, "", &fx.out, KEEP, go_on).unwrap();
    let top = paths(archive.children(Path::new("")));
    assert_eq!(top, ["again", "docs", "link", "many", "sparse"]);
    assert_eq!(fs::read_to_string(fx.out.join("link")).unwrap(), "nines ".repeat(99));
    let file = fx.out.join("docs/read me").metadata().unwrap();
    assert_eq!((file.mode(), file.nlink(), file.mtime()), (0o100640, 2, 1_700_000_000));
    assert_eq!(read(archive, "sparse", 99_998..200_000), b"\0\0end");
    assert_eq!(fs::read_dir(fx.out.join("many")).unwrap().count(), 40);
    assert_eq!((archive.summary().files, archive.summary().size), (43, 101_191));
}

#[test]
fn a_frozen_public_folder_reads() {
    let (blobs, root) = load(include_str!("samples/folder.hex"));
    let archive = Archive::open(&blobs, root, None).unwrap();
    assert_eq!(archive.blobs().count(), blobs.0.len());
    check_tree(&archive);
}

#[test]
fn a_frozen_private_file_reads() {
    let (blobs, root) = load(include_str!("samples/private.hex"));
    let archive = Archive::open(&blobs, root, Some(&key())).unwrap();
    assert_eq!(archive.summary().name, Path::new("note.txt"));
    assert_eq!(read(&archive, "", 0..99), b"For your eyes only.");
}

#[test]
fn a_frozen_snapshot_reads_and_its_chunks_are_still_recognised() {
    let (blobs, root) = load(include_str!("samples/snapshot.hex"));
    let archive = Archive::open(&blobs, root, Some(&key())).unwrap();
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
    assert_eq!(archive.summary().origin, Some(Origin { time, path: "/home/ada/work".into() }));
    check_tree(&archive);

    let mut fx = Fixture::new();
    archive.refill(&fx.index).unwrap();
    fx.write("moved", "nines ".repeat(99));
    let saved = fx.snapshot(None).unwrap();
    assert_eq!(saved.added, saved.root.size);
}

/// The sample's second line is its index.
#[test]
fn a_frozen_snapshot_that_names_its_chunks_reads_with_its_frozen_index() {
    let sample = include_str!("samples/snapshot-2.hex");
    let ((blobs, root), (_, tables)) = (load(sample), load(sample.split_once('\n').unwrap().1));
    let index = Index::default();
    for Table { pack, pieces, .. } in Table::from_blob(&blobs.0[&tables], Some(&key())).unwrap() {
        let place = |(name, offset, len)| (name, Place { pack, offset, len });
        index.insert(&Vec::from_iter(pieces.into_iter().map(place))).unwrap();
    }
    check_tree(&Archive::open(&blobs, root, Some(&key())).unwrap().with_index(&index));
}
