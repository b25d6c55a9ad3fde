//! A folder that is held open, so that swapping one above it for a symlink leads nowhere else.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, Dir, FlockOperation, Gid, Mode, OFlags, RenameFlags, Uid};
use rustix::io::Errno;

use super::file::{describe, times};
use super::path::native;
use crate::{Open, Stat, Taken, Time};

/// Its calls take inner paths, and do not follow a symlink in the last place.
pub struct Folder(Option<OwnedFd>);

/// Stands in where a folder is wanted for a native, absolute path.
pub static ANYWHERE: Folder = Folder(None);

const LISTED: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);
const NOT_FOLLOWED: AtFlags = AtFlags::SYMLINK_NOFOLLOW;

fn bits(mode: u32) -> Mode {
    Mode::from_raw_mode(mode as _)
}

impl Folder {
    /// Here symlinks are followed.
    pub fn at(path: &Path) -> io::Result<Self> {
        Ok(Self(Some(fs::open(path, LISTED, Mode::empty())?)))
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.0.as_ref().map_or(fs::CWD, AsFd::as_fd)
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        self.folder(".".as_ref())
    }

    /// The folder itself, for its attributes.
    pub fn as_file(&self) -> io::Result<File> {
        Ok(self.fd().try_clone_to_owned()?.into())
    }

    pub fn about(&self) -> io::Result<Stat> {
        Ok(describe(fs::fstat(self.fd())?))
    }

    /// In no order. A name that is replaced during the listing can show twice.
    pub fn names(&self) -> io::Result<Vec<PathBuf>> {
        let mut names = Vec::new();
        for entry in Dir::read_from(self.fd())? {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(native(name).into()),
            }
        }
        Ok(names)
    }

    pub fn stat(&self, name: &Path) -> io::Result<Stat> {
        Ok(describe(fs::statat(self.fd(), name, NOT_FOLLOWED)?))
    }

    pub fn folder(&self, name: &Path) -> io::Result<Self> {
        Ok(Self(Some(fs::openat(self.fd(), name, LISTED | OFlags::NOFOLLOW, Mode::empty())?)))
    }

    pub fn open(&self, name: &Path, how: Open) -> io::Result<File> {
        let (flags, mode) = match how {
            // Without NONBLOCK, a pipe that has just taken the file's place would hang the caller.
            Open::Read => (OFlags::RDONLY | OFlags::NONBLOCK, 0),
            Open::Write => (OFlags::WRONLY, 0),
            Open::New(mode) => (OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL, mode),
            Open::Kept => (OFlags::RDWR | OFlags::CREATE, 0o600),
        };
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(fs::openat(self.fd(), name, flags, bits(mode))?.into())
    }

    /// The target, as an inner path.
    pub fn read_link(&self, name: &Path) -> io::Result<PathBuf> {
        Ok(native(fs::readlinkat(self.fd(), name, Vec::new())?.as_bytes()).into())
    }

    pub fn make_folder(&self, name: &Path, mode: u32) -> io::Result<()> {
        Ok(fs::mkdirat(self.fd(), name, bits(mode))?)
    }

    pub fn make_symlink(&self, name: &Path, target: &Path) -> io::Result<()> {
        Ok(fs::symlinkat(target, self.fd(), name)?)
    }

    pub fn make_hard_link(&self, name: &Path, original: &Path) -> io::Result<()> {
        Ok(fs::linkat(self.fd(), original, self.fd(), name, AtFlags::empty())?)
    }

    /// A symlink too.
    pub fn remove_file(&self, name: &Path) -> io::Result<()> {
        Ok(fs::unlinkat(self.fd(), name, AtFlags::empty())?)
    }

    pub fn remove_folder(&self, name: &Path) -> io::Result<()> {
        Ok(fs::unlinkat(self.fd(), name, AtFlags::REMOVEDIR)?)
    }

    /// Some disks can only replace, and say that all else is unsupported.
    pub fn rename(&self, name: &Path, to: (&Self, &Path), taken: Taken) -> io::Result<()> {
        let with = |flags| fs::renameat_with(self.fd(), name, to.0.fd(), to.1, flags);
        Ok(match taken {
            Taken::Replace => fs::renameat(self.fd(), name, to.0.fd(), to.1),
            Taken::Fail => with(RenameFlags::NOREPLACE),
            Taken::Exchange => with(RenameFlags::EXCHANGE),
        }?)
    }

    /// Not for a symlink.
    pub fn set_mode(&self, name: &Path, mode: u32) -> io::Result<()> {
        Ok(fs::chmodat(self.fd(), name, bits(mode), AtFlags::empty())?)
    }

    pub fn set_owner(&self, name: &Path, (user, group): (u32, u32)) -> io::Result<()> {
        let (user, group) = (Uid::from_raw(user), Gid::from_raw(group));
        Ok(fs::chownat(self.fd(), name, Some(user), Some(group), NOT_FOLLOWED)?)
    }

    pub fn set_modified(&self, name: &Path, time: Time) -> io::Result<()> {
        Ok(fs::utimensat(self.fd(), name, &times(time), NOT_FOLLOWED)?)
    }

    /// Makes durable the names in it.
    pub fn sync(&self) -> io::Result<()> {
        super::file::sync(&self.as_file()?)
    }

    /// Makes durable every name on its disk, and each file that was [handed over](super::file::hand_over).
    /// A sync for each would take a hundred times as long.
    pub fn sync_disk(&self) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        return Ok(fs::syncfs(self.fd())?);
        #[cfg(not(target_os = "linux"))]
        {
            // The first reaches the disk's own cache, and the second empties that.
            fs::sync();
            self.sync()
        }
    }

    /// Whether [`sync_disk`](Self::sync_disk) covers names. If not, each folder needs a sync.
    pub fn can_sync_disk(&self) -> bool {
        !super::file::is_on_fuse(self.fd())
    }

    /// Locks it until it is dropped, or says that another has. A disk without locks says that it could.
    pub fn try_lock(&mut self) -> bool {
        fs::flock(self.fd(), FlockOperation::NonBlockingLockExclusive) != Err(Errno::WOULDBLOCK)
    }

    /// Whether something is mounted on it. Only Linux tells a bind mount of the same disk.
    pub fn is_mount(&self) -> bool {
        #[cfg(target_os = "linux")]
        if fs::statx(self.fd(), "", AtFlags::EMPTY_PATH, fs::StatxFlags::empty())
            .is_ok_and(|found| found.stx_attributes.contains(fs::StatxAttributes::MOUNT_ROOT))
        {
            return true;
        }
        let device = |name: &str| self.stat(name.as_ref()).ok().map(|it| it.device);
        device(".").zip(device("..")).is_some_and(|(own, above)| own != above)
    }

    /// Whether `nines mount` shows its tree here.
    pub fn is_drive(&self) -> bool {
        let table = || std::fs::read("/proc/self/mountinfo").unwrap_or_default();
        let is_listed = |stat: fs::Stat| {
            let device = format!("{}:{}", fs::major(stat.st_dev), fs::minor(stat.st_dev));
            let is_this = |line: &str| line.split(' ').nth(2) == Some(&device);
            // Mounted by root without `fusermount3`, it has no subtype.
            let is_ours =
                |line: &str| line.contains(" - fuse.nines ") || line.contains(" - fuse nines ");
            String::from_utf8_lossy(&table()).lines().any(|it| is_this(it) && is_ours(it))
        };
        self.is_mount() && fs::fstat(self.fd()).is_ok_and(is_listed)
    }

    /// Tells its disk from most others, and is the same after a reboot, unlike a device's number.
    pub fn disk_id(&self) -> Vec<u8> {
        let id = fs::fstatvfs(self.fd()).map_or(0, |disk| disk.f_fsid).to_le_bytes();
        #[cfg(target_os = "linux")]
        let kind = fs::fstatfs(self.fd()).map_or(0, |disk| disk.f_type as u32).to_le_bytes();
        #[cfg(not(target_os = "linux"))]
        let kind: [u8; 0] = [];
        [&id[..], &kind].concat()
    }
}
