//! The numbers by which the kernel knows paths, for as long as it remembers them.
//!
//! Each version of a file has a number of its own, so the kernel's cache never mixes two.

use std::collections::HashMap;
use std::sync::Arc;

use fuser::{FileAttr, FileType, INodeNo};
use nines_node::api::drive::{Kind, Stat};

/// A path, with the version of a file or a symlink there.
type Identity = (Arc<[u8]>, Option<u128>);

pub(super) struct Inodes {
    by_number: HashMap<INodeNo, Inode>,
    numbers: HashMap<Identity, INodeNo>,
    last: u64,
}

#[derive(Clone)]
pub(super) struct Inode {
    pub(super) path: Arc<[u8]>,
    pub(super) stat: Stat,
    /// How often the kernel has been told of it.
    lookups: u64,
}

impl Inode {
    fn identity(&self) -> Identity {
        (self.path.clone(), (self.stat.kind != Kind::Folder).then_some(self.stat.tag))
    }
}

impl Inodes {
    pub(super) fn new(top: Stat) -> Self {
        let mut inodes = Self { by_number: HashMap::new(), numbers: HashMap::new(), last: 0 };
        inodes.remember(b"", top);
        inodes
    }

    pub(super) fn get(&self, number: INodeNo) -> Option<Inode> {
        self.by_number.get(&number).cloned()
    }

    /// Counts one more lookup.
    pub(super) fn remember(&mut self, path: &[u8], stat: Stat) -> FileAttr {
        let inode = Inode { path: path.into(), stat, lookups: 0 };
        let number = *self.numbers.entry(inode.identity()).or_insert_with(|| {
            self.last += 1;
            INodeNo(self.last)
        });
        let known = self.by_number.entry(number).or_insert_with(|| inode.clone());
        (known.stat, known.lookups) = (inode.stat, known.lookups + 1);
        attributes(number, &known.stat)
    }

    pub(super) fn forget(&mut self, number: INodeNo, lookups: u64) {
        let Some(inode) = self.by_number.get_mut(&number).filter(|_| number != INodeNo::ROOT)
        else {
            return;
        };
        inode.lookups = inode.lookups.saturating_sub(lookups);
        if inode.lookups == 0 {
            self.numbers.remove(&inode.identity());
            self.by_number.remove(&number);
        }
    }
}

/// Everything belongs to the user who mounts it.
pub(super) fn attributes(ino: INodeNo, stat: &Stat) -> FileAttr {
    let (kind, size) = match &stat.kind {
        Kind::File => (FileType::RegularFile, stat.size),
        Kind::Folder => (FileType::Directory, 0),
        Kind::Symlink(target) => (FileType::Symlink, target.len() as u64),
    };
    let time = stat.modified();
    FileAttr {
        ino,
        size,
        blocks: size.div_ceil(512),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind,
        perm: stat.mode as u16,
        nlink: 1,
        uid: rustix::process::getuid().as_raw(),
        gid: rustix::process::getgid().as_raw(),
        rdev: 0,
        blksize: 128 << 10,
        flags: 0,
    }
}
