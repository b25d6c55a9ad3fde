//! Names that one member's disk cannot have, or cannot tell apart, and a system with no watches left.
//! `.ci/disks` runs those that need root.

use std::fs;
use std::path::PathBuf;

use super::Family;
use crate::cluster::{Cluster, wait_until};

/// The second member's copy is in `NINES_OTHER_DISK`, if that is set.
fn across_disks(files: &[&str]) -> (Family, Option<tempfile::TempDir>) {
    let mut family = Family::new((1, 3), files);
    let other = std::env::var_os("NINES_OTHER_DISK")
        .map(|it| tempfile::tempdir_in(PathBuf::from(it)).unwrap());
    family.tops[1] = other.as_ref().map_or(family.tops[1].clone(), |it| it.path().join("work"));
    family.share(&["--with", "node1"]);
    family.join(1, &[]);
    (family, other)
}

#[test]
fn a_rename_of_only_case_or_unicode_form_deletes_and_doubles_nothing() {
    let (family, _disk) = across_disks(&["readme", "photos/a", "caf\u{e9}", "back"]);
    for (from, to) in [("readme", "README"), ("photos", "Photos"), ("caf\u{e9}", "cafe\u{301}")] {
        family.rename(0, from, to);
    }
    family.agree();
    family.rename(1, "back", "Back");
    family.sync(1);
    assert_eq!(
        Vec::from_iter(family.agree().into_keys()),
        ["Back", "Photos", "Photos/a", "README", "cafe\u{301}"]
    );
    assert_eq!(family.problems(1), [""; 0]);
}

#[test]
#[ignore = "it needs a case-blind disk"]
fn names_that_a_disk_cannot_have_or_tell_apart_are_reported_and_stay_for_the_others() {
    let (family, _disk) = across_disks(&["Dir/a", "dir/b", "Doc", "doc", "what?", "fine"]);
    std::os::unix::fs::symlink("fine", family.path(0, "link")).unwrap();
    fs::set_permissions(
        family.path(0, "fine"),
        std::os::unix::fs::PermissionsExt::from_mode(0o600),
    )
    .unwrap();
    let whole = family.tree(0);
    family.sync_in_turn(&[0, 1, 0, 1, 0]);
    assert_eq!((family.tree(0), family.texts(1).join("|")), (whole, "Dir/|Dir/a|Doc|fine".into()));
    let problems = family.problems(1);
    assert_eq!(
        Vec::from_iter(problems.iter().map(|it| it.split(':').next().unwrap())),
        ["dir", "doc", "link", "what?"]
    );
    assert!(problems[1].contains("cannot tell its name from another"));
    assert_eq!(family.history(0, "fine").len(), 1);

    family.write(1, "Doc", "edited");
    family.sync(1);
    family.sync(0);
    assert_eq!(
        (&family.tree(0)["Doc"][..], &family.tree(0)["doc"][..]),
        (&b"edited"[..], &b"doc"[..])
    );
    family.delete(0, "Doc");
    // Through FUSE, the kernel remembers the other spelling for a moment.
    wait_until("the other takes its place", || {
        family.sync_in_turn(&[0, 1]);
        family.texts(1).join("|") == "Dir/|Dir/a|doc|fine"
    });
}

#[test]
#[ignore = "it needs a user namespace that may have no watches"]
fn without_watches_a_rescan_finds_changes_and_doctor_says_what_to_raise() {
    let family = Family::of(Cluster::new(2, &[]), 2, &["doc"]);
    family.write(0, "doc", "changed");
    family.arrives(1, "doc", "changed");
    assert!(
        family.cluster[0]
            .attempt(&["doctor"])
            .1
            .to_string()
            .contains("fs.inotify.max_user_watches")
    );
}
