//! What a system says of a file.

/// Seconds since 1970 or before it, and nanoseconds past that second.
pub type Time = (i64, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Folder,
    /// On Windows, a junction too.
    Symlink,
    Pipe,
    /// A block device.
    Disk,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub kind: Kind,
    pub device: u64,
    pub inode: u64,
    pub size: u64,
    /// It takes less room than its size, so it may have holes.
    pub is_sparse: bool,
    pub links: u64,
    /// The permission bits. Windows has just one, which is that of writing.
    pub mode: u32,
    /// User and group, which Windows does not number.
    pub owner: Option<(u32, u32)>,
    pub modified: Time,
    /// It moves with every change, and cannot be set back.
    pub changed: Time,
}

impl Stat {
    /// What names the file, whatever path leads to it.
    pub fn identity(&self) -> (u64, u64) {
        (self.device, self.inode)
    }

    pub fn is_folder(&self) -> bool {
        self.kind == Kind::Folder
    }

    pub fn user(&self) -> Option<u32> {
        self.owner.map(|(user, _)| user)
    }
}
