//! Keeps a copy from giving anyone more access than the original did.
//!
//! Only a snapshot keeps access lists, and not every disk takes them back. In the mode of a file that
//! has a list, the group's bits are the most that anyone on the list may do, so without the list they
//! must not be given to the group.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

use rustix::fs::{Mode, Stat};

#[cfg(target_os = "linux")]
use crate::attributes::LIST;
use crate::folder::if_supported;

/// Set-user-id and set-group-id, which would lend the rights of whoever extracts.
pub(crate) const SET_ID: u32 = 0o6000;
const GROUP_AND_OTHERS: u32 = 0o077;
/// Bytes of a list that are read: room for 500 users and groups.
#[cfg(target_os = "linux")]
const MAX_LIST_LEN: usize = 4096;

/// The mode for a copy that cannot have the original's group. Anyone may have changed sides
/// between the group and the others, so both get what both had.
pub(crate) fn for_another_group(mode: u32) -> u32 {
    let both = mode & (mode >> 3) & 0o7;
    mode & !GROUP_AND_OTHERS | both << 3 | both
}

/// The mode that stands in for the access list of the file at `path`, if it has one.
#[cfg(target_os = "linux")]
pub(crate) fn in_place_of_list(path: &Path, mode: u32) -> Option<u32> {
    use rustix::io::Errno;
    if mode & GROUP_AND_OTHERS == 0 {
        return None;
    }
    let mut list = [0; MAX_LIST_LEN];
    match rustix::fs::lgetxattr(path, LIST, &mut list[..]) {
        Ok(len) => Some(narrowed(mode, &list[..len])),
        Err(Errno::RANGE) => Some(mode & !GROUP_AND_OTHERS),
        Err(_) => None,
    }
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn in_place_of_list(_: &Path, _: u32) -> Option<u32> {
    None
}

/// Without the list, a named user counts as the group or as others, and a named group as others.
/// So those get no more than the least of them had. `list` is as Linux keeps it: a version, and for
/// each entry a tag, its rights and an id.
pub(crate) fn narrowed(mode: u32, list: &[u8]) -> u32 {
    const NAMED_USER: u8 = 0x02;
    const OWNING_GROUP: u8 = 0x04;
    const NAMED_GROUP: u8 = 0x08;
    let mask = mode >> 3 & 0o7;
    let (mut group, mut others) = (mask, mode & 0o7);
    for entry in list.get(4..).unwrap_or_default().chunks_exact(8) {
        let rights = u32::from(entry[2]) & mask;
        match entry[0] {
            NAMED_USER => (group, others) = (group & rights, others & rights),
            OWNING_GROUP => group &= rights,
            NAMED_GROUP => others &= rights,
            _ => {}
        }
    }
    mode & !GROUP_AND_OTHERS | group << 3 | others
}

/// Opens `new` to nobody but its owner who is shut out of the `old` one that it replaces.
pub(crate) fn narrow(
    (new, built): (BorrowedFd, &Stat),
    (path, old): (&Path, &Stat),
) -> io::Result<()> {
    let (wanted, mut had): (u32, u32) = (built.st_mode as _, old.st_mode as _);
    if !take_list(new, path) || old.st_gid != built.st_gid {
        had = for_another_group(in_place_of_list(path, had).unwrap_or(had));
    }
    // Whoever could read a file could run a copy of it.
    had |= if crate::folder::is_folder(old) { 0 } else { (had & 0o044) >> 2 };
    let mode = wanted & (had | !GROUP_AND_OTHERS);
    if_supported(rustix::fs::fchmod(new, Mode::from_raw_mode(mode as _)))
}

/// Gives `new` the access list that the file at `path` has or lacks. Returns whether it could.
#[cfg(target_os = "linux")]
fn take_list(new: BorrowedFd, path: &Path) -> bool {
    use rustix::fs::{XattrFlags, fremovexattr, fsetxattr, lgetxattr};
    let mut list = [0; MAX_LIST_LEN];
    fremovexattr(new, LIST).ok();
    match lgetxattr(path, LIST, &mut list[..]) {
        Ok(len) => fsetxattr(new, LIST, &list[..len], XattrFlags::empty()).is_ok(),
        Err(cause) => cause != rustix::io::Errno::RANGE,
    }
}

#[cfg(not(target_os = "linux"))]
fn take_list(_: BorrowedFd, _: &Path) -> bool {
    true
}

/// Has what is created in `folder` inherit no access list from the folder above it.
pub(crate) fn end_inheritance(folder: BorrowedFd) {
    #[cfg(target_os = "linux")]
    rustix::fs::fremovexattr(folder, "system.posix_acl_default").ok();
    #[cfg(not(target_os = "linux"))]
    let _ = folder;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn under_another_group_the_group_and_the_others_get_what_both_had() {
        assert_eq!(
            [0o640, 0o664, 0o604, 0o1755].map(for_another_group),
            [0o600, 0o644, 0o600, 0o1755]
        );
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn nobody_on_a_list_or_off_it_gains_by_its_loss() {
        let list = |entries: &[(u8, u8)]| {
            let entries = entries.iter().flat_map(|&(tag, rights)| [tag, 0, rights, 0, 0, 0, 0, 0]);
            [2, 0, 0, 0].into_iter().chain(entries).collect::<Vec<_>>()
        };
        assert_eq!(narrowed(0o660, &list(&[(1, 6), (2, 6), (4, 0), (16, 6), (32, 0)])), 0o600);
        assert_eq!(narrowed(0o664, &list(&[(1, 6), (2, 6), (4, 4), (16, 6), (32, 4)])), 0o644);
        assert_eq!(narrowed(0o644, &list(&[(1, 6), (2, 0), (4, 4), (16, 4), (32, 4)])), 0o600);
        assert_eq!(narrowed(0o644, &list(&[(1, 6), (4, 4), (8, 0), (16, 4), (32, 4)])), 0o640);
    }
}
