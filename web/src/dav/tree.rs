//! The drive as dav-server sees it during one request.

use std::fmt;
use std::io::SeekFrom;
use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::Request;
use axum::http::StatusCode;
use bytes::{Buf, Bytes};
use dav_server::davpath::DavPath;
use dav_server::fs::{
    DavDirEntry, DavFile, DavFileSystem, DavMetaData, DavProp, FsError, FsFuture, FsResult,
    FsStream, OpenOptions, ReadDirMeta,
};
use futures_util::future::{BoxFuture, ready};
use futures_util::{FutureExt, StreamExt, stream};
use nines_node::api::drive::{Edit, Failure, Kind, Stat};
use nines_node::{Change, Drive, OpenFile};
use parking_lot::Mutex;

use super::memory::{Memory, plain};

#[derive(Clone)]
pub(super) struct Tree(Arc<Shared>);

struct Shared {
    drive: Drive,
    memory: Arc<Memory>,
    /// The time that the client gives a file which it sends.
    modified: Option<i64>,
    is_change: bool,
    edits: Mutex<Vec<Edit>>,
    upload: tokio::sync::Mutex<Option<Change>>,
    /// The first failure, other than a path that leads nowhere.
    failure: Mutex<Option<Failure>>,
}

#[derive(Clone, Debug)]
struct Entry(Vec<u8>, Stat);

/// A file that is read, with its offset, or else one that is sent.
struct File(Tree, Option<(tokio::sync::Mutex<OpenFile>, u64)>);

impl Tree {
    pub(super) fn new(drive: Drive, memory: Arc<Memory>, request: &Request) -> Self {
        let modified =
            request.headers().get("x-oc-mtime").and_then(|it| it.to_str().ok()?.parse().ok());
        let is_change = request.method() != "PROPFIND";
        let (edits, upload, failure) = Default::default();
        Self(Arc::new(Shared { drive, memory, modified, is_change, edits, upload, failure }))
    }

    /// Fails if any of its calls has.
    pub(super) fn check(&self) -> Result<(), Failure> {
        self.0.failure.lock().clone().map_or(Ok(()), Err)
    }

    pub(super) async fn commit(&self) -> Result<(), Failure> {
        let upload = self.0.upload.lock().await.take();
        let edits = std::mem::take(&mut *self.0.edits.lock());
        match upload {
            _ if edits.is_empty() => Ok(()),
            Some(upload) => upload.commit(edits).await,
            None => self.0.drive.change().await?.commit(edits).await,
        }
    }

    /// After one failure nothing more is tried, since each try may take seconds.
    async fn call<T>(&self, call: impl Future<Output = Result<T, Failure>>) -> FsResult<T> {
        self.check().map_err(|_| FsError::GeneralFailure)?;
        call.await.map_err(|failure| match failure {
            Failure::Missing => FsError::NotFound,
            failure => {
                *self.0.failure.lock() = Some(failure);
                FsError::GeneralFailure
            }
        })
    }

    fn note(&self, edit: Edit) -> FsFuture<'_, ()> {
        self.0.edits.lock().push(edit);
        ready(Ok(())).boxed()
    }

    /// Refuses at once a file that could not be committed.
    async fn create(&self, path: &DavPath, options: OpenOptions) -> FsResult<File> {
        let drive = &self.0.drive;
        match self.call(drive.stat(&plain(&path.parent()))).await? {
            folder if folder.kind != Kind::Folder => return Err(FsError::NotFound),
            folder if !folder.is_writable => return Err(FsError::Forbidden),
            _ => {}
        }
        let replaces = match self.call(drive.stat(&plain(path))).await {
            Ok(_) if options.create_new || !options.truncate => return Err(FsError::Exists),
            Err(error) if error != FsError::NotFound || !options.create => return Err(error),
            old => old.ok().map(|old| old.tag),
        };
        *self.0.upload.lock().await = Some(self.call(drive.change()).await?);
        self.note(Edit::Write { path: plain(path), modified: self.0.modified, replaces }).await?;
        Ok(File(self.clone(), None))
    }
}

impl DavFileSystem for Tree {
    fn open<'a>(
        &'a self,
        path: &'a DavPath,
        options: OpenOptions,
    ) -> FsFuture<'a, Box<dyn DavFile>> {
        Box::pin(async move {
            Ok(Box::new(match options.write {
                true => self.create(path, options).await?,
                false => File(
                    self.clone(),
                    Some((self.call(self.0.drive.open(&plain(path))).await?.into(), 0)),
                ),
            }) as _)
        })
    }

    fn read_dir<'a>(
        &'a self,
        path: &'a DavPath,
        _: ReadDirMeta,
    ) -> FsFuture<'a, FsStream<Box<dyn DavDirEntry>>> {
        Box::pin(async move {
            // Removing or copying a folder starts with a walk, which may be of the whole community.
            if self.0.is_change && !self.call(self.0.drive.stat(&plain(path))).await?.is_writable {
                return Err(FsError::Forbidden);
            }
            let listing = self.call(self.0.drive.list(&plain(path))).await?;
            Ok(stream::iter(listing)
                .map(|(name, stat)| Ok(Box::new(Entry(name, stat)) as _))
                .boxed())
        })
    }

    fn metadata<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, Box<dyn DavMetaData>> {
        Box::pin(async move {
            Ok(Box::new(Entry(Vec::new(), self.call(self.0.drive.stat(&plain(path))).await?)) as _)
        })
    }

    fn create_dir<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        self.note(Edit::MakeFolder(plain(path)))
    }

    /// It comes after the removals of all that is in it, and stands for them.
    fn remove_dir<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        let (inside, mut edits) = ([&plain(path)[..], b"/"].concat(), self.0.edits.lock());
        while edits
            .pop_if(|it| matches!(it, Edit::Remove(path) if path.starts_with(&inside)))
            .is_some()
        {}
        drop(edits);
        self.remove_file(path)
    }

    fn remove_file<'a>(&'a self, path: &'a DavPath) -> FsFuture<'a, ()> {
        self.0.memory.forget(path);
        self.note(Edit::Remove(plain(path)))
    }

    fn rename<'a>(&'a self, from: &'a DavPath, to: &'a DavPath) -> FsFuture<'a, ()> {
        self.0.memory.properties(from).into_iter().for_each(|it| self.0.memory.set(to, it));
        self.0.memory.forget(from);
        self.note(Edit::Move(plain(from), plain(to)))
    }

    fn copy<'a>(&'a self, from: &'a DavPath, to: &'a DavPath) -> FsFuture<'a, ()> {
        self.note(Edit::Copy(plain(from), plain(to)))
    }

    fn have_props<'a>(&'a self, _: &'a DavPath) -> BoxFuture<'a, bool> {
        ready(true).boxed()
    }

    fn patch_props<'a>(
        &'a self,
        path: &'a DavPath,
        patch: Vec<(bool, DavProp)>,
    ) -> FsFuture<'a, Vec<(StatusCode, DavProp)>> {
        let apply = |(sets, property): (bool, DavProp)| {
            let name = DavProp { xml: None, ..property.clone() };
            self.0.memory.set(path, if sets { property } else { name.clone() });
            (StatusCode::OK, name)
        };
        ready(Ok(patch.into_iter().map(apply).collect())).boxed()
    }

    fn get_props<'a>(&'a self, path: &'a DavPath, with_values: bool) -> FsFuture<'a, Vec<DavProp>> {
        let all = self.0.memory.properties(path).into_iter();
        ready(Ok(all.map(|it| DavProp { xml: it.xml.filter(|_| with_values), ..it }).collect()))
            .boxed()
    }

    fn get_prop<'a>(&'a self, path: &'a DavPath, name: DavProp) -> FsFuture<'a, Vec<u8>> {
        let mut all = self.0.memory.properties(path).into_iter();
        let found = all.find(|it| (&it.namespace, &it.name) == (&name.namespace, &name.name));
        ready(found.and_then(|it| it.xml).ok_or(FsError::NotFound)).boxed()
    }
}

impl DavFile for File {
    fn metadata(&mut self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        let stat = self.1.as_mut().map(|(file, _)| file.get_mut().stat().clone());
        ready(
            stat.map(|stat| Box::new(Entry(Vec::new(), stat)) as _).ok_or(FsError::NotImplemented),
        )
        .boxed()
    }

    fn write_buf(&mut self, mut buffer: Box<dyn Buf + Send>) -> FsFuture<'_, ()> {
        self.write_bytes(buffer.copy_to_bytes(buffer.remaining()))
    }

    fn write_bytes(&mut self, bytes: Bytes) -> FsFuture<'_, ()> {
        Box::pin(async move {
            let mut upload = self.0.0.upload.lock().await;
            self.0.call(upload.as_mut().ok_or(FsError::Forbidden)?.send(&bytes)).await
        })
    }

    fn read_bytes(&mut self, count: usize) -> FsFuture<'_, Bytes> {
        Box::pin(async move {
            let (file, offset) = self.1.as_mut().ok_or(FsError::Forbidden)?;
            let bytes = self.0.call(file.get_mut().read(*offset, count)).await?;
            *offset += bytes.len() as u64;
            // For no bytes, dav-server would send zeros.
            if bytes.is_empty() { Err(FsError::GeneralFailure) } else { Ok(bytes) }
        })
    }

    fn seek(&mut self, to: SeekFrom) -> FsFuture<'_, u64> {
        let moved = match (&mut self.1, to) {
            (Some((_, offset)), SeekFrom::Start(to)) => {
                *offset = to;
                Ok(to)
            }
            _ => Err(FsError::NotImplemented),
        };
        ready(moved).boxed()
    }

    /// This comes before the body's length is checked, so it commits nothing.
    fn flush(&mut self) -> FsFuture<'_, ()> {
        ready(Ok(())).boxed()
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("File")
    }
}

impl DavDirEntry for Entry {
    fn name(&self) -> Vec<u8> {
        self.0.clone()
    }

    fn metadata(&self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        ready(Ok(Box::new(self.clone()) as _)).boxed()
    }
}

impl DavMetaData for Entry {
    fn len(&self) -> u64 {
        self.1.size
    }

    /// HTTP has no date before 1970 or after 9999.
    fn modified(&self) -> FsResult<SystemTime> {
        const LAST: std::time::Duration = std::time::Duration::from_secs(253_402_300_799);
        Ok(self.1.modified().clamp(SystemTime::UNIX_EPOCH, SystemTime::UNIX_EPOCH + LAST))
    }

    fn is_dir(&self) -> bool {
        self.1.kind == Kind::Folder
    }

    fn is_file(&self) -> bool {
        self.1.kind == Kind::File
    }

    fn is_symlink(&self) -> bool {
        matches!(self.1.kind, Kind::Symlink(_))
    }

    fn etag(&self) -> Option<String> {
        DavMetaData::is_file(self).then(|| format!("{:032x}", self.1.tag))
    }
}
