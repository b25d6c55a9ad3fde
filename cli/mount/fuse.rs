//! Answers the kernel's requests from the drive. Each is a task, so none waits for another file.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fuser::{
    Errno, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen,
    Request,
};
use nines_node::api::drive::{Failure, Kind, Listing, Stat};
use nines_node::{Drive, OpenFile};
use tokio::runtime::Handle;

use super::inodes::{Inode, Inodes, attributes};
use crate::output::{text, warn};

/// How long the kernel may trust what it has been told of a name.
const LIFE: Duration = Duration::from_secs(2);
/// Reads ahead that the kernel has under way, so that those of stalled files leave room.
const MAX_BACKGROUND: u16 = 256;

#[derive(Clone)]
pub(super) struct FileSystem {
    drive: Drive,
    runtime: Handle,
    state: Arc<Mutex<State>>,
}

struct State {
    inodes: Inodes,
    files: HashMap<FileHandle, Arc<tokio::sync::Mutex<OpenFile>>>,
    folders: HashMap<FileHandle, Listing>,
    last_handle: u64,
    /// The last warning, which is not given again.
    warned: String,
}

impl State {
    fn handle(&mut self) -> FileHandle {
        self.last_handle += 1;
        FileHandle(self.last_handle)
    }
}

fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    [folder, name].join(&b'/')
}

impl FileSystem {
    pub(super) fn new(drive: Drive, top: Stat) -> Self {
        let (files, folders, warned) = Default::default();
        let state = State { inodes: Inodes::new(top), files, folders, last_handle: 0, warned };
        Self { drive, runtime: Handle::current(), state: Arc::new(state.into()) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn inode(&self, number: INodeNo) -> Result<Inode, Errno> {
        self.state().inodes.get(number).ok_or(Errno::ESTALE)
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(&self, answer: impl FnOnce(Self) -> F) {
        self.runtime.spawn(answer(self.clone()));
    }

    /// A program is told only of an I/O error, so the terminal gets the reason.
    fn errno(&self, path: &[u8], failure: Failure) -> Errno {
        match failure {
            Failure::Missing => Errno::ENOENT,
            Failure::NoFolder => Errno::ENOTDIR,
            failure => {
                let warning =
                    format!("{:?}: {}", OsStr::from_bytes(path), text(&failure.to_string()));
                if std::mem::replace(&mut self.state().warned, warning.clone()) != warning {
                    warn(warning);
                }
                Errno::EIO
            }
        }
    }

    async fn look_up(&self, folder: INodeNo, name: &[u8]) -> Result<fuser::FileAttr, Errno> {
        let path = join(&self.inode(folder)?.path, name);
        let stat = self.drive.stat(&path).await.map_err(|failure| self.errno(&path, failure))?;
        Ok(self.state().inodes.remember(&path, stat))
    }

    async fn open_file(&self, number: INodeNo) -> Result<FileHandle, Errno> {
        let Inode { path, stat, .. } = self.inode(number)?;
        let file = self.drive.open(&path).await.map_err(|failure| self.errno(&path, failure))?;
        // The kernel then looks the name up again, and opens the new version.
        (file.stat().tag == stat.tag).then_some(()).ok_or(Errno::ESTALE)?;
        let mut state = self.state();
        let handle = state.handle();
        state.files.insert(handle, Arc::new(file.into()));
        Ok(handle)
    }

    async fn open_folder(&self, number: INodeNo) -> Result<FileHandle, Errno> {
        let Inode { path, stat, .. } = self.inode(number)?;
        let mut listing =
            self.drive.list(&path).await.map_err(|failure| self.errno(&path, failure))?;
        listing.splice(..0, [".", ".."].map(|name| (name.into(), stat.clone())));
        let mut state = self.state();
        let handle = state.handle();
        state.folders.insert(handle, listing);
        Ok(handle)
    }

    /// All of the bytes or none, since the kernel takes a short read for the file's end.
    async fn read_file(
        &self,
        (number, handle): (INodeNo, FileHandle),
        mut offset: u64,
        len: u32,
    ) -> Result<Vec<impl AsRef<[u8]> + use<>>, Errno> {
        let (path, file) = (self.inode(number)?.path, self.state().files.get(&handle).cloned());
        let mut file = file.ok_or(Errno::EBADF)?.lock_owned().await;
        let (end, mut pieces) =
            (offset.saturating_add(len.into()).min(file.stat().size), Vec::new());
        while offset < end {
            let piece = file.read(offset, (end - offset) as usize).await;
            let piece = piece.map_err(|failure| self.errno(&path, failure))?;
            offset += Some(piece.len() as u64).filter(|&len| len > 0).ok_or(Errno::EIO)?;
            pieces.push(piece);
        }
        Ok(pieces)
    }
}

impl fuser::Filesystem for FileSystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        config.set_max_background(MAX_BACKGROUND).ok();
        config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS).ok();
        let too_old = |_| io::Error::other("the kernel is too old");
        config.add_capabilities(InitFlags::FUSE_DO_READDIRPLUS).map_err(too_old)
    }

    fn lookup(&self, _: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.spawn(async move |this| match this.look_up(folder, &name).await {
            Ok(found) => reply.entry(&LIFE, &found, Generation(0)),
            Err(errno) => reply.error(errno),
        });
    }

    fn forget(&self, _: &Request, number: INodeNo, lookups: u64) {
        self.state().inodes.forget(number, lookups);
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.inode(number) {
            Ok(inode) => reply.attr(&LIFE, &attributes(number, &inode.stat)),
            Err(errno) => reply.error(errno),
        }
    }

    fn readlink(&self, _: &Request, number: INodeNo, reply: ReplyData) {
        match self.inode(number).map(|inode| inode.stat.kind) {
            Ok(Kind::Symlink(target)) => reply.data(&target),
            other => reply.error(other.err().unwrap_or(Errno::EINVAL)),
        }
    }

    fn open(&self, _: &Request, number: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.spawn(async move |this| match this.open_file(number).await {
            Ok(handle) => {
                reply.opened(handle, FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH)
            }
            Err(errno) => reply.error(errno),
        });
    }

    fn read(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.spawn(async move |this| match this.read_file((number, handle), offset, len).await {
            Ok(pieces) => reply
                .data_vectored(&Vec::from_iter(pieces.iter().map(|it| IoSlice::new(it.as_ref())))),
            Err(errno) => reply.error(errno),
        });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.state().files.remove(&handle);
        reply.ok();
    }

    fn opendir(&self, _: &Request, number: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.spawn(async move |this| match this.open_folder(number).await {
            Ok(handle) => reply.opened(handle, FopenFlags::empty()),
            Err(errno) => reply.error(errno),
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let State { inodes, folders, .. } = &mut *self.state();
        let Some((folder, listing)) = inodes.get(number).zip(folders.get(&handle)) else {
            return reply.error(Errno::EBADF);
        };
        for (nth, (name, stat)) in listing.iter().enumerate().skip(offset as usize) {
            // The kernel counts a lookup for each name that it is given, but for the two dots.
            let is_counted = nth >= 2;
            let found = match is_counted {
                true => inodes.remember(&join(&folder.path, name), stat.clone()),
                false => attributes(number, stat),
            };
            let name = OsStr::from_bytes(name);
            if reply.add(found.ino, nth as u64 + 1, name, &LIFE, &found, Generation(0)) {
                inodes.forget(found.ino, is_counted.into());
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.state().folders.remove(&handle);
        reply.ok();
    }
}
