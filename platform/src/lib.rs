//! All that Nines does differently on Linux, macOS and Windows.
//!
//! Each system has the same modules with the same items, which `unix` documents. This crate serves the
//! other crates of Nines, and promises nothing to other programs.

#[cfg(any(windows, test))]
mod names;
mod stat;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

pub use stat::{Kind, Stat, Time};
pub use system::{ANYWHERE, Folder, attributes, error, file, network, path, process};
#[cfg(feature = "tokio")]
pub use system::{local, signal};
#[cfg(unix)]
use unix as system;
#[cfg(windows)]
use windows as system;

/// What a rename does if something has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Taken {
    Replace,
    Fail,
    /// The two swap names. Few disks can.
    Exchange,
}

/// How a file is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    /// A folder opens too.
    Read,
    Write,
    /// For writing. It must be new, and gets this mode less the umask.
    New(u32),
    /// For reading and writing. If it is new, only its owner may open it.
    Kept,
}

/// What the kernel knows of this boot, in seconds.
pub struct Boot {
    pub age: u64,
    pub asleep: u64,
}
