//! File systems that lack locks, syncs, rename flags or links, as FAT and network disks do.
//!
//! The kernel is told to refuse those calls, on one thread and those that it starts.
#![cfg(target_os = "linux")]

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;

use libc::{EINVAL, EIO, ENOLCK, ENOSYS, EPERM};
use nines_archive::*;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::fixture::*;

fn without<T: Send>(calls: &[(i64, i32)], work: impl FnOnce() -> T + Send) -> T {
    let refuse = |&(call, error): &(i64, i32)| {
        let (rules, arch) =
            ([(call, Vec::new())].into(), std::env::consts::ARCH.try_into().unwrap());
        let filter =
            SeccompFilter::new(rules, SeccompAction::Allow, SeccompAction::Errno(error as _), arch);
        seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
    };
    let confined = || {
        calls.iter().for_each(refuse);
        work()
    };
    std::thread::scope(|scope| scope.spawn(confined).join().unwrap())
}

#[test]
fn a_file_or_a_folder_arrives_without_locks_syncs_or_rename_flags() {
    let mut fx = Fixture::new();
    fx.write("sub/file", "text");
    let saved = fx.publish();
    let calls = [
        (libc::SYS_flock, ENOLCK),
        (libc::SYS_fsync, EINVAL),
        (libc::SYS_syncfs, ENOSYS),
        (libc::SYS_renameat2, EINVAL),
    ];
    without(&calls, || {
        for bytes in ["first", "second"] {
            let staged = destination(&fx.out, Kind::File, FORCE).unwrap().stage_file().unwrap();
            staged.file().write_all(bytes.as_bytes()).unwrap();
            staged.install().unwrap();
            assert_eq!(fs::read_to_string(&fx.out).unwrap(), bytes);
        }
        for _ in 0..2 {
            assert_eq!(fx.restore(&saved), describe(&fx.source));
        }
    });
}

#[test]
fn a_symlink_that_is_refused_is_reported_a_hard_link_becomes_a_copy_and_the_rest_arrives() {
    let mut fx = Fixture::new();
    fs::hard_link(fx.write("a", noise(0, MIB)), fx.source.join("twin")).unwrap();
    symlink("a", fx.source.join("link")).unwrap();
    fx.write("z", "last");
    let saved = fx.publish();
    for error in [EPERM, ENOSYS, EIO, libc::ENOENT] {
        let calls = [(libc::SYS_linkat, error), (libc::SYS_symlinkat, error)];
        let done = without(&calls, || extract(&fx.open(&saved), "", &fx.out, KEEP, go_on)).unwrap();
        let noted: Vec<_> =
            done.notes.listed.iter().map(|it| (it.path.clone(), it.failed)).collect();
        assert_eq!(noted, [(fx.out.join("link"), true), (fx.out.join("twin"), false)]);
        assert!(
            fs::read(fx.out.join("twin")).unwrap() == noise(0, MIB) && fx.out.join("z").exists()
        );

        let again = without(&calls, || extract(&fx.open(&saved), "", &fx.out, FORCE, go_on));
        assert!(again.unwrap_err().to_string().contains("kept as it was"));
        fs::remove_dir_all(&fx.out).unwrap();
        assert_eq!(fx.leftovers(), 0);
    }
}
