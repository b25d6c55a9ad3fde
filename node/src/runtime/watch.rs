//! Hears of changes in a folder on this machine.

use std::io;
use std::path::{Path, PathBuf};

use notify::event::{AccessKind, AccessMode, EventKind, ModifyKind};
use notify::{Config, ErrorKind, RecommendedWatcher, RecursiveMode, Watcher as _};

/// What the system says has happened.
pub(crate) enum Event {
    /// Something at or below this path may have changed.
    Changed(PathBuf),
    /// A file has been written to, and may still be open.
    Written(PathBuf),
    /// Events were dropped, so anything may have changed.
    Lost,
    /// The same, and more will be.
    Failed(io::Error),
}

/// Watches until it is dropped. In a simulation it hears nothing, as if every event were dropped.
pub(crate) struct Watcher {
    _inner: Option<RecommendedWatcher>,
}

impl Watcher {
    /// `hear` is called on another thread.
    pub(crate) fn start(folder: &Path, hear: impl Fn(Event) + Send + 'static) -> io::Result<Self> {
        #[cfg(test)]
        if super::simulation::current().is_some() {
            return Ok(Self { _inner: None });
        }
        // It opens every file, waits for ever at a pipe, and does not say when it runs out of descriptors.
        if cfg!(all(target_os = "macos", feature = "kqueue")) {
            return Err(io::Error::other("this build has no FSEvents"));
        }
        let handle = move |event: notify::Result<notify::Event>| match event {
            Err(error) => hear(Event::Failed(cause(error))),
            Ok(event) if event.need_rescan() => hear(Event::Lost),
            Ok(notify::Event { kind, paths, .. }) => match kind {
                EventKind::Access(how) if how != AccessKind::Close(AccessMode::Write) => {}
                // Only Linux says when the file is closed.
                EventKind::Modify(ModifyKind::Data(_)) if cfg!(target_os = "linux") => {
                    paths.into_iter().map(Event::Written).for_each(&hear)
                }
                _ => paths.into_iter().map(Event::Changed).for_each(&hear),
            },
        };
        let config = Config::default().with_follow_symlinks(false);
        let mut inner = RecommendedWatcher::new(handle, config).map_err(cause)?;
        inner.watch(folder, RecursiveMode::Recursive).map_err(cause)?;
        Ok(Self { _inner: Some(inner) })
    }
}

fn cause(error: notify::Error) -> io::Error {
    let raise =
        |limit| io::Error::other(format!("raise the limit `fs.inotify.{limit}` with sysctl"));
    match error.kind {
        ErrorKind::MaxFilesWatch => raise("max_user_watches"),
        ErrorKind::Io(error) if nines_platform::error::is_out_of_descriptors(&error) => {
            raise("max_user_instances")
        }
        ErrorKind::Io(cause) => match error.paths.first() {
            Some(path) => io::Error::other(format!("{path:?}: {cause}")),
            None => cause,
        },
        _ => io::Error::other(error),
    }
}
