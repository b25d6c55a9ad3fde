//! Extended attributes, of which Linux's access lists are two.

use std::ffi::OsStr;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::buffer::spare_capacity;
use rustix::fs::{XattrFlags, fsetxattr, lgetxattr, llistxattr};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// Bytes in the names and values of one file. Linux allows a quarter of that for one value.
const MAX_LEN: usize = 256 << 10;
pub(crate) const LIST: &str = "system.posix_acl_access";
/// The system's policy gives each file its label, which is no part of the file.
const LABEL: &[u8] = b"security.selinux";

/// Names and values, in the order of the names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Attributes(Vec<(ByteBuf, ByteBuf)>);

/// Makes a call that fills a buffer: a small one, since that is quick, or else the largest.
fn filled(call: impl Fn(&mut Vec<u8>) -> rustix::io::Result<usize>) -> rustix::io::Result<Vec<u8>> {
    let with = |len| {
        let mut bytes = Vec::with_capacity(len);
        call(&mut bytes).map(|_| bytes)
    };
    with(256).or_else(|cause| if cause == Errno::RANGE { with(MAX_LEN) } else { Err(cause) })
}

impl Attributes {
    /// Takes those of the file at `path`. Returns whether it got them all.
    pub(crate) fn read(&mut self, path: &Path) -> bool {
        let names = filled(|to| llistxattr(path, spare_capacity(to)));
        let Ok(names) = names else { return matches!(names, Err(Errno::NOTSUP | Errno::NOENT)) };
        let mut names = Vec::from_iter(names.split(|&byte| byte == 0));
        names.retain(|&name| !name.is_empty() && name != LABEL);
        names.sort_unstable();
        let mut room = MAX_LEN;
        for name in names.iter().map(|name| OsStr::from_bytes(name)) {
            if let Ok(value) = filled(|to| lgetxattr(path, name, spare_capacity(to)))
                && let Some(left) = room.checked_sub(name.len() + value.len())
            {
                room = left;
                self.0.push((name.as_bytes().to_vec().into(), value.into()));
            }
        }
        self.0.len() == names.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn access_list(&self) -> Option<&[u8]> {
        self.0.iter().find(|(name, _)| name[..] == *LIST.as_bytes()).map(|it| &it.1[..])
    }

    /// Sets them on `file`, the access list last, since it may take the right to set the others.
    /// That names its file's owner and group only as such, so it is set only `with_list`. Gives the
    /// names that were not set.
    pub(crate) fn write(&self, file: BorrowedFd, with_list: bool) -> Vec<String> {
        let is_list = |name: &ByteBuf| name[..] == *LIST.as_bytes();
        let (list, others): (Vec<_>, Vec<_>) = self.0.iter().partition(|(name, _)| is_list(name));
        let fails = |(name, value): &&(ByteBuf, ByteBuf)| {
            is_list(name) && !with_list
                || fsetxattr(file, OsStr::from_bytes(name), value, XattrFlags::empty()).is_err()
        };
        let failed = others.into_iter().chain(list).filter(fails);
        failed.map(|(name, _)| String::from_utf8_lossy(name).into()).collect()
    }
}
