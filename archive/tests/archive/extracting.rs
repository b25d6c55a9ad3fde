//! A destination appears whole or not at all, and an interrupted extraction goes on.

use std::fs;
use std::io::ErrorKind;
use std::ops::ControlFlow;
use std::os::unix::fs::{MetadataExt, symlink};

use nines_archive::*;

use crate::fixture::*;

#[test]
fn an_existing_destination_is_replaced_only_by_force_and_only_by_a_whole_copy() {
    let mut fx = Fixture::new();
    fx.write("file", noise(0, 5000));
    let saved = fx.publish();
    fs::create_dir(&fx.out).unwrap();
    fs::write(fx.out.join("old"), "old").unwrap();
    symlink(&fx.source, fx.out.join("link")).unwrap();
    let (old, source_tree) = (describe(&fx.out), describe(&fx.source));

    let source = Metered::new(&fx.blobs, 1000);
    let archive = Archive::open(&source, saved.root, None).unwrap();
    let attempt = |options| extract(&archive, "", &fx.out, options, go_on).unwrap_err();
    assert!(matches!(attempt(KEEP), Error::Exists(_)));
    assert!(matches!(attempt(FORCE), Error::Io(e) if e.kind() == ErrorKind::HostUnreachable));
    for home in [fx.out.join("old"), fx.out.clone(), fx.out.join("..")] {
        let mut options = DestinationOptions::default();
        (options.force, options.protect) = (true, vec![home]);
        let outcome = Destination::new(&fx.out, Kind::Folder, options);
        assert!(matches!(outcome, Err(Error::Protected { .. })));
    }
    assert_eq!((describe(&fx.out), fx.leftovers()), (old, 0));
    assert_eq!(fx.restore(&saved), source_tree);
    assert_eq!(describe(&fx.source), source_tree);
}

#[test]
fn a_destination_that_appears_meanwhile_is_kept_and_a_second_run_is_turned_away() {
    let mut fx = Fixture::new();
    let saved = fx.publish();
    let archive = fx.open(&saved);
    let watch = |_| {
        let second = extract(&archive, "", &fx.out, FORCE, go_on);
        assert!(matches!(second, Err(Error::Busy(_))));
        fs::write(&fx.out, "theirs").unwrap();
        ControlFlow::Continue(())
    };
    let outcome = extract(&archive, "", &fx.out, KEEP, watch);
    assert!(matches!(outcome, Err(Error::Exists(_))));
    assert_eq!((fs::read(&fx.out).unwrap(), fx.leftovers()), (b"theirs".to_vec(), 0));
}

#[test]
fn an_interrupted_extraction_goes_on_from_its_checkpoint() {
    let mut fx = Fixture::new();
    fs::hard_link(
        fx.write("a/early", noise(0, 2 * MIB)),
        fx.write("z/x", "x").with_file_name("late"),
    )
    .unwrap();
    // It crosses the end of the first window.
    chmod(&fx.write("b/big", noise(2, MIB).repeat(130)), 0o400);
    fx.write("c/after", noise(1, MIB));
    let saved = fx.publish();
    let other = publish(&fx.source.join("c"), &mut fx.blobs, go_on).unwrap();
    let interrupt = || {
        let stop = |done: Progress| match done.bytes > 132 * MIB as u64 {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        };
        let outcome = extract(&fx.open(&saved), "", &fx.out, FORCE, stop);
        assert!(matches!(outcome, Err(Error::Cancelled)));
    };
    interrupt();
    interrupt();
    assert_eq!((fx.out.exists(), fx.leftovers()), (false, 1));

    let source = Metered::new(&fx.blobs, u64::MAX);
    let archive = Archive::open(&source, saved.root, None).unwrap();
    let done = extract(&archive, "", &fx.out, FORCE, go_on).unwrap();
    assert!(source.take().1 < 8 * MIB);
    assert_eq!((done.files, done.size, fx.leftovers()), (5, saved.summary.size, 0));
    assert_eq!(describe(&fx.out), describe(&fx.source));

    // What one archive left is never taken for another's.
    interrupt();
    extract(&fx.open(&other), "", &fx.out, FORCE, go_on).unwrap();
    assert_eq!((describe(&fx.out), fx.leftovers()), (describe(&fx.source.join("c")), 0));
}

#[test]
fn set_id_bits_are_restored_only_from_ones_own_snapshot() {
    let mut fx = Fixture::new();
    chmod(&fx.write("tool", "x"), 0o4755);
    let saved = fx.snapshot(None).unwrap();
    for (own, mode) in [(false, 0o755), (true, 0o4755)] {
        let options = (true, own);
        extract(&fx.open(&saved), "tool", &fx.out, options, go_on).unwrap();
        assert_eq!(fx.out.metadata().unwrap().mode() & 0o7777, mode);
    }
}
