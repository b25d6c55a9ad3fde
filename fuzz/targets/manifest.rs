//! The roots of archives, the pages of their manifests, and the blobs of the index.
#![no_main]

use std::io::{self, Read};
use std::ops::Range;
use std::path::{Component, Path};

use nines_archive::{Archive, ChunkIndex, ChunkName, Place, Source, Table};
use nines_codec::BlobRef;

/// A public root's start. Its body and a zero, for "not compressed", follow.
const PUBLIC: &[u8] = b"ninesAR\x01\x00";

/// Gives the root, and zeros for any other blob.
struct Blobs(BlobRef, Vec<u8>);

impl Source for Blobs {
    fn read(&self, blob: BlobRef, range: Range<u64>) -> io::Result<Box<dyn Read + Send>> {
        assert!(range.start <= range.end && range.end <= blob.size);
        Ok(match blob == self.0 {
            true => Box::new(io::Cursor::new(self.1[range.start as usize..].to_vec())),
            false => Box::new(io::repeat(0).take(range.end - range.start)),
        })
    }
}

/// Finds every chunk at the start of a pack.
struct Anywhere;

impl ChunkIndex for Anywhere {
    fn find(&self, _: &ChunkName) -> io::Result<Option<Place>> {
        Ok(Some(Place { pack: BlobRef::of(&[0; 127]), offset: 0, len: 9 }))
    }

    fn insert(&self, _: &[(ChunkName, Place)]) -> io::Result<()> {
        Ok(())
    }
}

fn read(root: Vec<u8>) {
    let blobs = Blobs(BlobRef::of(&root), root);
    let Ok(archive) = Archive::open(&blobs, blobs.0, None) else { return };
    let archive = archive.with_index(&Anywhere);
    for entry in archive.entries(Path::new("")).into_iter().flatten().flatten().take(32) {
        assert!(entry.path().components().all(|name| matches!(name, Component::Normal(_))));
        let _ = archive.read(&entry, 1..4096, io::sink());
        let _ = archive.children(entry.path()).map(Iterator::count);
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    read(bytes.to_vec());
    read([PUBLIC, bytes, &[0]].concat());
    // A folder "x" with one pack of 127 bytes, whose only page is the input.
    let summary = [&b"\x01\x01x\x7f\x7f\x00\x01"[..], &[0; 32], b"\x7f\x00"].concat();
    let page = &bytes[..bytes.len().min(0x3fff)];
    let place = [0, 0, 1, page.len() as u8 | 0x80, (page.len() >> 7) as u8];
    for start in [PUBLIC, b"ninesAR\x02\x00"] {
        read([start, &summary, &place, page, &[0]].concat());
    }
    let _ = Table::from_blob(&[b"ninesIX\x01", bytes, &[0]].concat(), None);
});
