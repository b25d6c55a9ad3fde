//! A node's folder: where each thing lives, its version, and the lock that keeps it to one node.

pub(crate) mod config;
pub(crate) mod durable;
pub(crate) mod secret;

use std::fs::{File, TryLockError};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use nines_platform::{Stat, file};

use crate::error::{Context, Error, Result};

/// The newest layout of a home that this release opens.
const VERSION: u32 = 1;

/// A node's folder.
#[derive(Clone, Debug)]
pub struct Home(PathBuf);

/// Proof that no other process is using a home, until it is dropped.
pub(crate) struct Lock {
    _file: File,
}

/// Tells a home from a copy of it, which may be out of date.
#[derive(Clone, Copy, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Fingerprint(u64, i64, i64);

impl Home {
    /// Names a home, which need not exist yet.
    pub fn new(path: &Path) -> Result<Self> {
        std::path::absolute(path).on("find", path).map(Self)
    }

    /// The folder itself.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Where a background node writes its log.
    pub fn log(&self) -> PathBuf {
        self.join("nines.log")
    }

    /// Where the page puts a folder that it is handed, until that is published.
    pub fn uploads(&self) -> PathBuf {
        self.join("uploads")
    }

    pub(crate) fn join(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Fails unless `init`, `join` or `recover` finished here, in a layout that this release knows.
    pub fn check(&self) -> Result<()> {
        let path = self.join("version");
        let text = match File::open(&path).and_then(|file| io::read_to_string(file.take(1024))) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(Error::NoHome(self.0.clone()));
            }
            result => result.on("read", &path)?,
        };
        match text.trim().parse::<u32>() {
            Ok(VERSION) => Ok(()),
            Ok(found) if found > VERSION => Err(Error::NewerHome(self.0.clone())),
            _ => Err(Error::Damaged(path)),
        }
    }

    /// Makes the folder for a new member, private to this user. It counts as a home only after
    /// [`Home::finish`], so a set-up that failed can be run again.
    pub(crate) fn begin(&self) -> Result<Lock> {
        match self.check() {
            Err(Error::NoHome(_)) => {}
            Ok(()) => return Err(Error::HomeInUse(self.0.clone())),
            Err(error) => return Err(error),
        }
        // A volume may stay open to others. The key and the socket have modes of their own.
        file::make_private(&self.0).on("create", &self.0)?;
        self.take_lock()
    }

    pub(crate) fn finish(&self) -> Result<()> {
        durable::write(&self.join("version"), format!("{VERSION}\n").as_bytes())
    }

    /// Takes the home for this process.
    pub(crate) fn lock(&self) -> Result<Lock> {
        self.check()?;
        self.take_lock()
    }

    /// A copy either makes the database a new file, or writes over the lock, which nothing else does.
    pub(crate) fn fingerprint(&self) -> Result<Fingerprint> {
        let look = |name| Stat::at(&self.join(name)).on("read", &self.join(name));
        let (db, lock) = (look("nines.db")?, look("lock")?);
        Ok(Fingerprint(db.inode, lock.changed.0, lock.changed.1.into()))
    }

    /// Whether a node has it.
    pub fn is_in_use(&self) -> bool {
        matches!(self.lock(), Err(Error::AlreadyRunning(_)))
    }

    fn take_lock(&self) -> Result<Lock> {
        let path = self.join("lock");
        let file =
            File::options().create(true).read(true).append(true).open(&path).on("open", &path)?;
        match file.try_lock() {
            Ok(()) => Ok(Lock { _file: file }),
            Err(TryLockError::WouldBlock) => Err(Error::AlreadyRunning(self.0.clone())),
            Err(TryLockError::Error(error)) => Err(error).on("lock", &path),
        }
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.join("node.sock")
    }
}
