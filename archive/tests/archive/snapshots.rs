//! Snapshots store only what is new, and miss no change.

use std::fs::{self, File};
use std::ops::ControlFlow;
use std::path::PathBuf;

use nines_archive::*;

use crate::fixture::*;

#[test]
fn an_unchanged_backup_adds_only_a_root_and_an_edit_only_its_page() {
    let mut fx = Fixture::new();
    fx.write_many();
    let first = fx.snapshot(None).unwrap();
    let second = fx.snapshot(Some(&first)).unwrap();
    assert_eq!((second.added, &second.blobs[1..]), (second.root.size, &first.blobs[1..]));
    assert!(second.added < 8000, "{}", second.added);

    for i in (0..100).step_by(2) {
        fx.write(format!("d0/f{i}"), noise(i, 501));
    }
    let third = fx.snapshot(Some(&second)).unwrap();
    let pages = |saved: &Saved| saved.blobs[1..3].iter().map(|blob| blob.0.size).max().unwrap();
    assert!(third.added < 26_000 + pages(&third) / 2, "{} of {}", third.added, pages(&third));

    // Old and new pieces alternate, yet each pack is asked for once.
    let source = Metered::new(&fx.blobs, u64::MAX);
    let archive = Archive::open(&source, third.root, Some(&key())).unwrap().with_index(&fx.index);
    extract(&archive, "", &fx.out, KEEP, go_on).unwrap();
    // Pages are read once more, to tell whether a checkpoint still holds.
    let pages = third.blobs[1..].iter().filter(|(_, role)| *role == Role::Metadata).count();
    assert_eq!(source.take().0, third.blobs.len() + pages);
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
fn a_snapshot_restores_from_new_packs_once_its_chunks_have_moved() {
    let mut fx = Fixture::new();
    (0..300).for_each(|i| _ = fx.write(format!("f{i}"), noise(i, 100)));
    let saved = fx.snapshot(None).unwrap();
    let (old, mut pieces) = (fx.blobs.clone(), Vec::from_iter(fx.index.0.lock().unwrap().drain()));
    pieces.sort_by_key(|(name, _)| *name);
    fx.blobs.0.retain(|blob, _| *blob == saved.root);
    repack((&old, &pieces), (&mut fx.blobs, Role::Data), &fx.index).unwrap();
    assert_eq!(fx.blobs.0.len(), 2);
    assert_eq!(fx.restore(&saved), describe(&fx.source));
}

#[test]
fn a_restore_that_is_cut_off_is_whole_although_its_chunks_move_before_it_goes_on() {
    let mut fx = Fixture::new();
    fx.write("big", noise(0, 20 * MIB));
    let saved = fx.snapshot(None).unwrap();
    let stop = |done: Progress| match done.bytes > 8 * MIB as u64 {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    };
    assert!(extract(&fx.open(&saved), "", &fx.out, (true, true), stop).is_err());
    let (old, mut pieces) = (fx.blobs.clone(), Vec::from_iter(fx.index.0.lock().unwrap().drain()));
    pieces.sort_by_key(|(name, _)| *name);
    repack((&old, &pieces), (&mut fx.blobs, Role::Data), &fx.index).unwrap();
    assert_eq!(fx.restore(&saved), describe(&fx.source));
}

/// Restores from a damaged source. Checks that all which arrives is right, and gives what does not.
fn lacking(fx: &Fixture, saved: &Saved, source: &Damaged) -> (Vec<PathBuf>, Notes) {
    let archive = Archive::open(source, saved.root, Some(&key())).unwrap().with_index(&fx.index);
    let done = extract(&archive, "", &fx.out, (false, true), go_on).unwrap();
    let (wanted, got) = (describe(&fx.source), describe(&fx.out));
    let is_file = |path: &&PathBuf| fx.source.join(path).is_file();
    assert!(got.keys().filter(is_file).all(|path| got[path] == wanted[path]));
    let lacking = wanted.keys().filter(is_file).filter(|path| !got.contains_key(*path));
    let lacking = Vec::from_iter(lacking.cloned());
    assert!(!archive.lost_paths(true, go_on).unwrap().is_empty());
    (lacking, done.notes)
}

#[test]
fn a_bad_stripe_costs_only_the_files_in_it_and_they_are_named() {
    let mut fx = Fixture::new();
    (0..40).for_each(|i| _ = fx.write(format!("f{i:02}"), noise(i, 100_000)));
    let saved = fx.snapshot(None).unwrap();
    let source = Damaged(&fx.blobs, saved.blobs.last().unwrap().0, Some(2));
    let (lacking, notes) = lacking(&fx, &saved, &source);
    assert_eq!(lacking, Vec::from_iter((13..20).map(|i| PathBuf::from(format!("f{i}")))));
    assert!(
        notes
            .listed
            .iter()
            .map(|note| note.path.clone())
            .eq(lacking.iter().map(|it| fx.out.join(it)))
    );

    let archive = Archive::open(&source, saved.root, Some(&key())).unwrap().with_index(&fx.index);
    assert!(archive.lost_paths(true, go_on).unwrap().iter().eq(&lacking));
    let before = describe(&fx.source);
    assert!(extract(&archive, "", &fx.source, (true, true), go_on).is_err());
    assert_eq!(describe(&fx.source).len(), before.len(), "what it lacks is not deleted");
}

#[test]
fn lost_pages_cost_only_their_files_although_they_had_the_folders_of_others() {
    let mut fx = Fixture::new();
    fx.write_many();
    let first = fx.snapshot(None).unwrap();
    fx.write("d0/f0", "edited");
    fx.write("d15/f1500", "edited");
    let second = fx.snapshot(Some(&first)).unwrap();
    let is_new = |blob: &&(_, Role)| blob.1 == Role::Metadata && !first.blobs.contains(blob);
    let source = Damaged(&fx.blobs, second.blobs[1..].iter().find(is_new).unwrap().0, None);
    let (lacking, notes) = lacking(&fx, &second, &source);
    assert!((2..1500).contains(&lacking.len()) && notes.failed > 0, "{}", lacking.len());
}

#[cfg(target_os = "linux")]
#[test]
fn access_lists_and_extended_attributes_come_back() {
    use rustix::fs::{XattrFlags, getxattr, setxattr};

    let entry = |(tag, rights, id): (u8, u8, u32)| [[tag, 0, rights, 0], id.to_le_bytes()].concat();
    let me = rustix::process::geteuid().as_raw();
    let entries = [(1, 7, !0), (2, 7, me), (4, 0, !0), (16, 7, !0), (32, 0, !0)];
    let list = [vec![2, 0, 0, 0], entries.map(entry).concat()].concat();
    let attributes = [
        ("a/file", "user.colour", &b"red"[..]),
        ("a/file", "user.empty", b""),
        ("a/file", "system.posix_acl_access", &list),
        ("a", "system.posix_acl_default", &list),
        ("", "system.posix_acl_access", &list),
    ];
    let mut fx = Fixture::new();
    fx.write("a/file", "x");
    fx.write("a/plain", "x");
    for (path, name, value) in attributes {
        setxattr(fx.source.join(path), name, value, XattrFlags::empty()).unwrap();
    }
    let saved = fx.snapshot(None).unwrap();
    assert_eq!((&saved.notes, fx.restore(&saved)), (&Notes::default(), describe(&fx.source)));
    let get = |path, name| {
        let mut value = [0; 99];
        getxattr(fx.out.join(path), name, &mut value).map(|len| value[..len].to_vec())
    };
    attributes.into_iter().for_each(|(path, name, value)| {
        assert_eq!(get(path, name).as_deref(), Ok(value), "{path} {name}")
    });
    assert!(get("a/plain", "system.posix_acl_access").is_err());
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
