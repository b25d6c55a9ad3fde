//! Snapshots store only what is new, and miss no change.

use std::fs::{self, File};
use std::ops::ControlFlow;

use nines_archive::*;

use crate::fixture::*;

#[test]
fn an_unchanged_backup_adds_only_a_root_and_an_edit_only_its_page() {
    let mut fx = Fixture::new();
    fx.write_many();
    let first = fx.snapshot(None).unwrap();
    let second = fx.snapshot(Some(&first)).unwrap();
    assert_eq!((second.added, &second.blobs[1..]), (second.root.size, &first.blobs[1..]));
    assert!(second.added < 1000);

    for i in (0..100).step_by(2) {
        fx.write(format!("d0/f{i}"), noise(i, 501));
    }
    let third = fx.snapshot(Some(&second)).unwrap();
    let pages = |saved: &Saved| saved.blobs[1..3].iter().map(|blob| blob.0.size).max().unwrap();
    assert!(third.added < 26_000 + pages(&third) / 2, "{} of {}", third.added, pages(&third));

    // Old and new pieces alternate, yet each pack is asked for once.
    let source = Metered::new(&fx.blobs, u64::MAX);
    let archive = Archive::open(&source, third.root, Some(&key())).unwrap();
    extract(&archive, "", &fx.out, KEEP, go_on).unwrap();
    assert_eq!(source.take().0, third.blobs.len());
    assert_eq!(describe(&fx.out), describe(&fx.source));
}

#[cfg(target_os = "linux")]
#[test]
fn an_untouched_file_is_not_opened() {
    use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

    let mut fx = Fixture::new();
    let path = fx.write("file", "contents");
    let first = fx.snapshot(None).unwrap();
    let events = inotify::init(CreateFlags::NONBLOCK).unwrap();
    inotify::add_watch(&events, path, WatchFlags::OPEN).unwrap();
    let opened = || rustix::io::read(&events, &mut [0; 256]).is_ok();
    fx.snapshot(Some(&first)).unwrap();
    assert!(!opened());
    fx.snapshot(None).unwrap();
    assert!(opened());
}

#[test]
fn bytes_inserted_at_the_start_cost_a_chunk_and_both_snapshots_restore() {
    let mut fx = Fixture::new();
    fx.write("big", noise(0, 24 * MIB));
    let (first, before) = (fx.snapshot(None).unwrap(), describe(&fx.source));
    fx.write("big", [b"new".to_vec(), noise(0, 24 * MIB)].concat());
    let second = fx.snapshot(Some(&first)).unwrap();
    assert!(second.added < 2 * MIB as u64, "{}", second.added);
    assert_eq!(fx.restore(&first), before);
    assert_eq!(fx.restore(&second), describe(&fx.source));
}

#[test]
fn repeats_and_text_take_little_room() {
    let mut fx = Fixture::new();
    fx.write("a", noise(0, MIB));
    fx.write("copy of a", noise(0, MIB));
    fx.write("text", (0..200_000).map(|i| format!("line {}\n", i / 9)).collect::<String>());
    fx.write("zeros", vec![0; 9 * MIB]);
    let saved = fx.snapshot(None).unwrap();
    assert!(saved.added < MIB as u64 + 200_000, "{}", saved.added);
    assert_eq!(fx.restore(&saved), describe(&fx.source));
}

#[test]
fn an_edit_that_keeps_size_and_time_is_saved_however_soon_it_comes() {
    let mut fx = Fixture::new();
    let mut parent = None;
    for round in 0..5 {
        let file = File::open(fx.write("file", [round])).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
        let saved = fx.snapshot(parent.as_ref()).unwrap();
        assert_eq!(read(&fx.open(&saved), "file", 0..1), [round]);
        parent = Some(saved);
    }
}

#[test]
fn a_missing_or_emptied_source_is_an_error() {
    let mut fx = Fixture::new();
    let path = fx.write("file", "x");
    let first = fx.snapshot(None).unwrap();
    fs::remove_file(path).unwrap();
    assert!(matches!(fx.snapshot(Some(&first)), Err(Error::Emptied(_))));
    fs::remove_dir(&fx.source).unwrap();
    assert!(matches!(fx.snapshot(Some(&first)), Err(Error::File { .. })));
}

#[test]
fn an_interrupted_backup_goes_on_from_its_last_pack() {
    let mut fx = Fixture::new();
    fx.write("big", noise(0, 24 * MIB));
    let stop = |done: Progress| match done.bytes > 18 * MIB as u64 {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    };
    assert!(matches!(fx.snapshot_watched(None, stop), Err(Error::Cancelled)));
    let saved = fx.snapshot(None).unwrap();
    assert!(saved.added < 9 * MIB as u64);
    assert_eq!(fx.restore(&saved), describe(&fx.source));
}

#[test]
fn a_lost_index_is_refilled_from_a_snapshot() {
    let mut fx = Fixture::new();
    (0..300).for_each(|i| _ = fx.write(format!("f{i}"), noise(i, 100)));
    let first = fx.snapshot(None).unwrap();
    let refilled = Index::default();
    fx.open(&first).refill(&refilled).unwrap();
    assert!(*refilled.0.lock().unwrap() == *fx.index.0.lock().unwrap());
}

#[test]
fn what_a_lost_pack_held_is_stored_again() {
    for lost in [Role::Data, Role::Metadata] {
        let mut fx = Fixture::new();
        (0..300).for_each(|i| _ = fx.write(format!("f{i}"), noise(i, 100)));
        let first = fx.snapshot(None).unwrap();
        let (pack, _) = first.blobs[1..].iter().find(|(_, role)| *role == lost).unwrap();
        fx.blobs.0.remove(pack);
        fx.index.0.lock().unwrap().retain(|_, place| place.pack != *pack);
        let second = fx.snapshot(Some(&first)).unwrap();
        assert_eq!(fx.restore(&second), describe(&fx.source));
    }
}
