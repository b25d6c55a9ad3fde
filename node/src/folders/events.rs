//! Gathers the system's events for a folder, and says when the paths have held still.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nines_platform::path::inner_bytes;
use nines_sync::folder::Path;
use parking_lot::Mutex;

use super::disk::OWN;
use super::filter::ignore_file;
use crate::runtime::watch::{Event, Watcher};
use crate::runtime::{Instant, Signal};

/// How long the folder must be quiet before it is read, and the longest that a change waits for that.
const QUIET: Duration = Duration::from_millis(200);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// The same for a file that its writer has not closed.
const QUIET_WHILE_OPEN: Duration = Duration::from_secs(3);
/// Paths beyond which the whole folder is scanned instead.
const MAX_PATHS: usize = 50_000;

/// A handle on the events that wait.
#[derive(Clone, Default)]
pub(super) struct Events(Arc<Mutex<Waiting>>);

#[derive(Default)]
struct Waiting {
    /// Each with the time of its last write, if it is still open.
    paths: BTreeMap<Path, Option<Instant>>,
    /// The times of the first and the last change.
    span: Option<(Instant, Instant)>,
    failure: Option<String>,
    /// Whether anything has changed since the watching began.
    has_heard: bool,
}

impl Events {
    /// `wake` fires when there is something new to wait for.
    pub(super) fn watch(&self, top: &std::path::Path, wake: &Signal) -> Option<Watcher> {
        let (events, wake, folder) = (self.clone(), wake.clone(), top.to_owned());
        let inside = move |path: std::path::PathBuf| {
            let path = Path::parse(&inner_bytes(path.strip_prefix(&folder).ok()?))?;
            let is_own = path.names().next().is_some_and(|name| name.starts_with(OWN));
            (!is_own || path == ignore_file()).then_some(path)
        };
        let hear = move |event| {
            let (path, is_open) = match event {
                Event::Changed(path) => (inside(path), false),
                Event::Written(path) => (inside(path), true),
                Event::Lost => (Some(Path::top()), false),
                Event::Failed(error) => {
                    events.0.lock().failure = Some(error.to_string());
                    (Some(Path::top()), false)
                }
            };
            let due = events.due();
            path.into_iter().for_each(|path| events.add(path, is_open));
            if events.due().is_some_and(|new| due.is_none_or(|old| new < old)) {
                wake.notify();
            }
        };
        self.0.lock().failure = None;
        self.0.lock().has_heard = false;
        Watcher::start(top, hear).map_err(|it| self.0.lock().failure = Some(it.to_string())).ok()
    }

    pub(super) fn add(&self, path: Path, is_open: bool) {
        let (mut waiting, now) = (self.0.lock(), Instant::now());
        if waiting.paths.len() >= MAX_PATHS {
            waiting.paths = [(Path::top(), None)].into();
        }
        waiting.has_heard = true;
        waiting.paths.insert(path, is_open.then_some(now));
        if !is_open {
            waiting.span = Some((waiting.span.map_or(now, |(first, _)| first), now));
        }
    }

    /// Whether a new folder may be unwatched. One is missed, with no word of that, when events are
    /// dropped or it changes while it is walked.
    pub(super) fn may_have_gaps(&self) -> bool {
        self.0.lock().has_heard
    }

    /// Why changes go unheard, if they do.
    pub(super) fn failure(&self) -> Option<String> {
        self.0.lock().failure.clone()
    }

    /// When there will be something to take.
    pub(super) fn due(&self) -> Option<Instant> {
        let waiting = self.0.lock();
        let closed = waiting.span.map(|(first, last)| (last + QUIET).min(first + LONGEST_WAIT));
        closed.or_else(|| Some(*waiting.paths.values().flatten().min()? + QUIET_WHILE_OPEN))
    }

    /// The paths that are due, in order, and none of them below another.
    pub(super) fn take(&self) -> Vec<Path> {
        if self.due().is_none_or(|due| due > Instant::now()) {
            return Vec::new();
        }
        let mut waiting = self.0.lock();
        let is_due =
            |written: &Option<Instant>| written.is_none_or(|it| it.elapsed() >= QUIET_WHILE_OPEN);
        let (due, open): (BTreeMap<_, _>, _) = std::mem::take(&mut waiting.paths)
            .into_iter()
            .partition(|(_, written)| is_due(written));
        (waiting.paths, waiting.span) = (open, None);
        let mut paths = Vec::from_iter(due.into_keys());
        paths.dedup_by(|next, kept| next.starts_with(kept));
        paths
    }

    /// Forgets them all, before a scan of the whole that must leave no file for later.
    pub(super) fn clear(&self) {
        let mut waiting = self.0.lock();
        (waiting.paths, waiting.span) = Default::default();
    }

    /// Whether a file is being written, and will be in a later [`Events::take`].
    pub(super) fn is_open(&self, path: &Path) -> bool {
        self.0.lock().paths.get(path).is_some_and(Option::is_some)
    }
}
