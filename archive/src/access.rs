//! Keeps a copy from giving anyone more access than the original did.
//!
//! Only a snapshot keeps access lists, and not every disk takes them back. In the mode of a file that
//! has a list, the group's bits are the most that anyone on the list may do, so without the list they
//! must not be given to the group.

use std::fs::File;
use std::io;
use std::path::Path;

use nines_platform::{Folder, Stat, attributes, file};

use crate::attributes::LIST;
use crate::folder::if_supported;

/// Set-user-id and set-group-id, which would lend the rights of whoever extracts.
pub(crate) const SET_ID: u32 = 0o6000;
const GROUP_AND_OTHERS: u32 = 0o077;

/// The mode for a copy that cannot have the original's group. Anyone may have changed sides
/// between the group and the others, so both get what both had.
pub(crate) fn for_another_group(mode: u32) -> u32 {
    let both = mode & (mode >> 3) & 0o7;
    mode & !GROUP_AND_OTHERS | both << 3 | both
}

/// The mode that stands in for the access list of the file at `path`, if it has one.
pub(crate) fn in_place_of_list(path: &Path, mode: u32) -> Option<u32> {
    let list = (mode & GROUP_AND_OTHERS != 0).then(|| attributes::get(path, LIST.as_bytes()))?;
    Some(narrowed(mode, &list.ok()?))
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
pub(crate) fn narrow((new, built): (&File, &Stat), (path, old): (&Path, &Stat)) -> io::Result<()> {
    let (group, mut had) = (|stat: &Stat| stat.owner.map(|(_, group)| group), old.mode);
    if !take_list(new, path) || group(old) != group(built) {
        had = for_another_group(in_place_of_list(path, had).unwrap_or(had));
    }
    // Whoever could read a file could run a copy of it.
    had |= if old.is_folder() { 0 } else { (had & 0o044) >> 2 };
    if_supported(file::set_mode(new, built.mode & (had | !GROUP_AND_OTHERS)))
}

/// Gives `new` the access list that the file at `path` has or lacks. Returns whether it could.
fn take_list(new: &File, path: &Path) -> bool {
    let name = LIST.as_bytes();
    attributes::remove(new, name).ok();
    attributes::get(path, name).ok().is_none_or(|list| attributes::set(new, name, &list).is_ok())
}

/// Has what is created in `folder` inherit no access list from the folder above it.
pub(crate) fn end_inheritance(folder: &Folder) {
    folder.as_file().and_then(|it| attributes::remove(&it, b"system.posix_acl_default")).ok();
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
