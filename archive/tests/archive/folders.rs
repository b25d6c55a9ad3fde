//! What a folder keeps, what it leaves out, and how little is read for a part of it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::time::{Duration, SystemTime};

use nines_archive::*;
use nines_codec::BlobRef;

use crate::fixture::*;

#[test]
fn names_modes_times_and_links_come_back_as_they_were() {
    let mut fx = Fixture::new();
    let names = [
        ".hidden",
        "line\nbreak",
        "\x1b[31m<b>'\"",
        "Case",
        "case",
        "é",
        "e\u{301}",
        "a b",
        "a-",
        "a/b",
    ];
    for name in names {
        fx.write(name, name);
    }
    if cfg!(target_os = "linux") {
        fx.write(OsStr::from_bytes(b"not \xff utf-8"), "x");
    }
    for size in [0, 1, MIB / 2 - 1, MIB / 2, MIB / 2 + 1, 8 * MIB] {
        fx.write(format!("sizes/{size}"), noise(size, size));
    }
    chmod(&fx.write("locked/script", "#!/bin/sh\n".repeat(100_000)), 0o555);
    chmod(&fx.source.join("locked"), 0o500);
    fs::create_dir(fx.source.join("empty")).unwrap();
    symlink("/no/such/../place", fx.source.join("dangling")).unwrap();
    symlink(".", fx.source.join("loop")).unwrap();
    fs::hard_link(fx.write("a/first", "linked"), fx.source.join("second")).unwrap();
    let old = File::open(fx.write("old", "x")).unwrap();
    old.set_modified(SystemTime::UNIX_EPOCH - Duration::new(1000, 5)).unwrap();
    chmod(&fx.source, 0o550);

    for saved in [fx.publish(), fx.snapshot(None).unwrap()] {
        assert_eq!(saved.notes, Notes::default());
        assert_eq!(fx.restore(&saved), describe(&fx.source));
    }
    for top in [&fx.source, &fx.out] {
        chmod(top, 0o700);
        chmod(&top.join("locked"), 0o700);
    }
}

#[test]
fn holes_cost_nothing_and_stay_holes() {
    let mut fx = Fixture::new();
    let file = File::create(fx.source.join("sparse")).unwrap();
    file.set_len(1 << 36).unwrap();
    file.write_all_at(b"middle", 1 << 35).unwrap();
    File::create(fx.source.join("void")).unwrap().set_len(1 << 30).unwrap();
    let saved = fx.publish();
    assert!(saved.added < 10_000);

    let archive = fx.open(&saved);
    assert_eq!(read(&archive, "sparse", (1 << 35) - 2..(1 << 35) + 8), b"\0\0middle\0\0");
    assert_eq!(read(&archive, "void", (1 << 30) - 2..u64::MAX), b"\0\0");
    extract(&archive, "", &fx.out, KEEP, go_on).unwrap();
    let (out, mut middle) = (File::open(fx.out.join("sparse")).unwrap(), [0; 6]);
    out.read_exact_at(&mut middle, 1 << 35).unwrap();
    assert_eq!((&middle, out.metadata().unwrap().len()), (b"middle", 1 << 36));
    assert!(out.metadata().unwrap().blocks() < 1000);
}

#[test]
fn a_large_public_file_is_its_own_plain_blob() {
    let mut fx = Fixture::new();
    let bytes = noise(0, 8 * MIB + 1);
    fx.write("large", &bytes);
    let saved = fx.publish();
    let archive = fx.open(&saved);
    assert_eq!(archive.entry(Path::new("large")).unwrap().blob(), Some(BlobRef::of(&bytes)));
    assert_eq!(archive.blobs().collect::<Vec<_>>(), saved.blobs);
    assert_eq!(saved.blobs, [(saved.root, Role::Metadata), (BlobRef::of(&bytes), Role::Data)]);
    assert_eq!(read(&archive, "large", 5..9), bytes[5..9]);
    assert_eq!(fx.publish().root, saved.root);
}

#[test]
fn a_file_with_hard_links_is_stored_once_and_each_name_reads_alone() {
    let mut fx = Fixture::new();
    fs::hard_link(fx.write("a", noise(0, MIB)), fx.source.join("b")).unwrap();
    let saved = fx.publish();
    assert!(saved.added < MIB as u64 + 1000);
    extract(&fx.open(&saved), "b", &fx.out, KEEP, go_on).unwrap();
    assert!(fs::read(&fx.out).unwrap() == noise(0, MIB));
}

#[test]
fn small_files_are_packed_and_a_part_reads_only_what_it_needs() {
    let mut fx = Fixture::new();
    fx.write_many();
    let saved = fx.publish();
    assert_eq!((saved.blobs.len(), saved.summary.files, saved.summary.size), (3, 3000, 1_500_000));
    let source = Metered::new(&fx.blobs, u64::MAX);
    let archive = Archive::open(&source, saved.root, None).unwrap();

    assert_eq!(read(&archive, "/d17/./f1717", 0..u64::MAX), noise(1717, 500));
    let (reads, bytes) = source.take();
    assert!(reads == 3 && bytes < saved.blobs[1].0.size as usize, "{reads} reads of {bytes} bytes");
    extract(&archive, "d2/", &fx.out, KEEP, go_on).unwrap();
    assert_eq!(describe(&fx.out), describe(&fx.source.join("d2")));
    let (reads, bytes) = source.take();
    assert!(reads <= 3 && bytes < 100_000, "{reads} reads of {bytes} bytes");

    assert_eq!(paths(archive.entries(Path::new(""))).len(), 3031);
    assert_eq!(paths(archive.entries(Path::new("d1"))).len(), 101);
    assert_eq!(paths(archive.children(Path::new(""))).len(), 30);
    assert_eq!(paths(archive.children(Path::new("d29")))[..2], ["d29/f2900", "d29/f2901"]);
    for missing in ["d", "d1/f0", "d1/../d2", "zz"] {
        assert!(matches!(archive.entry(Path::new(missing)), Err(Error::NotFound(_))));
    }
    let folder = archive.entry(Path::new("d1")).unwrap();
    assert!(matches!(archive.read(&folder, 0..1, Vec::new()), Err(Error::NotAFile(_))));
}

#[test]
fn sockets_excluded_paths_and_the_home_are_left_out() {
    let mut fx = Fixture::new();
    for name in ["kept", "x/a.o", "x/home/key"] {
        fx.write(name, name);
    }
    let _socket = UnixListener::bind(fx.source.join("socket")).unwrap();
    symlink(fx.source.join("x/home"), &fx.out).unwrap();
    let (exclude, protect) = (Exclude::new(&["*.o".into()], &fx.source).unwrap(), [fx.out.clone()]);
    let mut options = Saving::default();
    (options.exclude, options.protect) = (Some(&exclude), &protect);
    let saved = fx.save(options);
    assert_eq!(paths(fx.open(&saved).entries(Path::new(""))), ["", "kept", "x"]);
    assert_eq!((saved.notes.skipped, saved.notes.failed), (2, 0));

    for inside in ["x/home", "x/home/key"] {
        let outcome = options.save(&fx.source.join(inside), &mut fx.blobs, go_on);
        assert!(matches!(outcome, Err(Error::Protected { .. })));
    }
    let socket = options.save(&fx.source.join("socket"), &mut fx.blobs, go_on);
    assert!(matches!(socket, Err(Error::File { .. })));
}

#[test]
fn what_cannot_be_read_is_listed_and_the_rest_is_saved() {
    let mut fx = Fixture::new();
    fx.write("a", noise(0, 16 * MIB));
    let vanishing = fx.write("b", "x");
    fx.write("c", "kept");
    fx.write("d/".repeat(200) + "too deep", "x");
    // The walk runs only a few MiB ahead of the first report.
    let watch = |_| {
        fs::remove_file(&vanishing).ok();
        ControlFlow::Continue(())
    };
    let saved = publish(&fx.source, &mut fx.blobs, watch).unwrap();
    assert_eq!((saved.summary.files, saved.notes.skipped, saved.notes.failed), (2, 1, 1));
    assert_eq!(saved.notes.listed[0].path, vanishing);
    assert_eq!(fx.restore(&saved).len(), 203);
}

#[test]
fn a_file_that_changes_is_read_again_or_saved_as_read_with_a_note() {
    for (changes, noted) in [(1, 0), (u32::MAX, 1)] {
        let mut fx = Fixture::new();
        let path = fx.write("log", noise(0, 16 * MIB));
        let (mut file, mut left) = (File::options().append(true).open(&path).unwrap(), changes);
        let watch = |_| {
            if left > 0 {
                left -= 1;
                file.write_all(b"more").unwrap();
            }
            ControlFlow::Continue(())
        };
        let saved = publish(&fx.source, &mut fx.blobs, watch).unwrap();
        assert_eq!((saved.summary.files, saved.notes.skipped, saved.notes.failed), (1, noted, 0));
        assert_eq!(fx.blobs.0.len(), saved.blobs.len(), "no copy that was given up is committed");
        let copy = read(&fx.open(&saved), "log", 0..u64::MAX);
        assert!(copy.len() > 16 * MIB && fs::read(&path).unwrap().starts_with(&copy));
        if noted == 0 {
            assert_eq!(fx.restore(&saved), describe(&fx.source));
        }
    }
}

#[test]
fn a_new_version_shares_the_packs_that_the_last_one_mostly_uses() {
    let mut fx = Fixture::new();
    let again = |fx: &mut Fixture, last: &Saved| {
        let (earlier, mut saving) =
            (Earlier::of(&fx.open(last), |_| true).unwrap(), Saving::default());
        saving.earlier = Some(&earlier);
        let saved = fx.save(saving);
        assert_eq!(fx.restore(&saved), describe(&fx.source));
        saved
    };
    let large = fx.write("large", noise(1, 2 * MIB));
    fx.write("small", noise(2, 100_000));
    let first = fx.publish();
    fs::rename(&large, fx.source.join("moved")).unwrap();
    fx.write("added", noise(3, 50_000));
    let second = again(&mut fx, &first);
    assert!((50_000..51_000).contains(&second.added), "{}", second.added);
    assert_eq!(again(&mut fx, &second).root, second.root);
    fs::remove_file(fx.source.join("moved")).unwrap();
    let third = again(&mut fx, &second);
    let fourth = again(&mut fx, &third);
    assert!(fourth.blobs.iter().map(|(blob, _)| blob.size).sum::<u64>() < 151_000);
}
