//! Private archives hide everything, and tell a wrong key from damage.

use std::io::{self, Read};
use std::path::Path;

use nines_archive::*;

use crate::fixture::*;

#[test]
fn no_name_or_content_is_stored_in_clear() {
    let mut fx = Fixture::new();
    fx.write("confidential", [noise(0, 999), b"confidential".to_vec()].concat());
    let in_clear = |blobs: &MemoryBlobs| {
        blobs.0.values().any(|blob| blob.windows(12).any(|bytes| bytes == b"confidential"))
    };
    fx.save(private(&key()));
    assert!(!in_clear(&fx.blobs));
    fx.publish();
    assert!(in_clear(&fx.blobs));
}

#[test]
fn a_wrong_or_missing_key_is_told_from_damage() {
    let mut fx = Fixture::new();
    let private = fx.save(private(&key())).root;
    let public = fx.publish().root;
    let mut changed = |at: usize, by: u8| {
        let mut bytes = fx.blobs.0[&private].clone();
        bytes[at] ^= by;
        fx.blobs.insert(bytes)
    };
    let (foreign, newer, damaged) = (changed(0, 1), changed(7, 2), changed(30, 1));
    let open = |root, key| Archive::open(&fx.blobs, root, key).err().unwrap();
    let (right, wrong) = (key(), Key::random().unwrap());
    assert!(matches!(open(private, Some(&wrong)), Error::WrongKey));
    assert!(matches!(open(public, Some(&right)), Error::WrongKey));
    assert!(matches!(open(private, None), Error::KeyNeeded));
    assert!(matches!(open(foreign, Some(&right)), Error::NotAnArchive));
    assert!(matches!(open(newer, Some(&right)), Error::NewerVersion(3)));
    assert!(matches!(open(damaged, Some(&right)), Error::Malformed(_)));
}

#[test]
fn a_stream_is_saved_as_a_file_and_any_range_of_it_reads_back() {
    for size in [0, 1, 17 * MIB] {
        let (mut blobs, bytes) = (MemoryBlobs::default(), noise(0, size));
        let saved = save_stream(Path::new("in"), &bytes[..], &key(), &mut blobs, go_on).unwrap();
        let source = Metered::new(&blobs, u64::MAX);
        let archive = Archive::open(&source, saved.root, Some(&key())).unwrap();
        assert_eq!((archive.summary().kind, archive.summary().size), (Kind::File, size as u64));
        assert!(read(&archive, "", 0..u64::MAX) == bytes);
        assert_eq!(source.take().0, saved.blobs.len(), "one request for each blob");

        let range = size.min(MIB - 3)..size.min(MIB + 3);
        assert_eq!(read(&archive, "", range.start as u64..range.end as u64), bytes[range]);
        assert!(source.take().1 < MIB + 100);
    }
}

#[test]
fn a_stream_that_fails_or_has_a_bad_name_saves_nothing() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::ErrorKind::ConnectionReset.into())
        }
    }
    let mut blobs = MemoryBlobs::default();
    let outcome = save_stream(Path::new("in"), b"some".chain(Broken), &key(), &mut blobs, go_on);
    assert!(matches!(outcome, Err(Error::Io(e)) if e.kind() == io::ErrorKind::ConnectionReset));
    for name in ["", "..", "a/b", "/a"] {
        let outcome = save_stream(Path::new(name), io::empty(), &key(), &mut blobs, go_on);
        assert!(matches!(outcome, Err(Error::BadName(_))));
    }
    assert!(blobs.0.is_empty());
}
