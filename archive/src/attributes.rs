//! Extended attributes, of which Linux's access lists are two.

use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;

use nines_platform::attributes::{self, MAX_LEN};
use nines_platform::error::is_unsupported;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

pub(crate) const LIST: &str = "system.posix_acl_access";
/// The system's policy gives each file its label, which is no part of the file.
const LABEL: &[u8] = b"security.selinux";

/// Names and values, in the order of the names, and at most `MAX_LEN` bytes of them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Attributes(Vec<(ByteBuf, ByteBuf)>);

impl Attributes {
    /// Takes those of the file at `path`. Returns whether it got them all.
    pub(crate) fn read(&mut self, path: &Path) -> bool {
        let mut names = match attributes::names(path) {
            Ok(names) => names,
            Err(error) => return is_unsupported(&error) || error.kind() == ErrorKind::NotFound,
        };
        names.retain(|name| name != LABEL);
        names.sort_unstable();
        let mut room = MAX_LEN;
        for name in &names {
            if let Ok(value) = attributes::get(path, name)
                && let Some(left) = room.checked_sub(name.len() + value.len())
            {
                room = left;
                self.0.push((name.clone().into(), value.into()));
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
    pub(crate) fn write(&self, file: &File, with_list: bool) -> Vec<String> {
        let is_list = |name: &ByteBuf| name[..] == *LIST.as_bytes();
        let (list, others): (Vec<_>, Vec<_>) = self.0.iter().partition(|(name, _)| is_list(name));
        let fails = |(name, value): &&(ByteBuf, ByteBuf)| {
            is_list(name) && !with_list || attributes::set(file, name, value).is_err()
        };
        let failed = others.into_iter().chain(list).filter(fails);
        failed.map(|(name, _)| String::from_utf8_lossy(name).into()).collect()
    }
}
