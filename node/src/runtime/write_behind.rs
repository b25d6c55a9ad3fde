//! Has the disk work while a large file is still being written, so that the last sync is short.
//!
//! Nothing here makes anything durable, and nothing here can fail.

use std::fs::File;
use std::ops::Range;

/// Bytes between two calls of [`start`], each of which costs as much as writing a megabyte.
const STRETCH_LEN: u64 = 16 << 20;

/// The stretch that a write has just completed, if it has.
pub(crate) fn completed(written: Range<u64>) -> Option<Range<u64>> {
    let [start, end] = [written.start, written.end].map(|offset| offset - offset % STRETCH_LEN);
    (start < end).then_some(start..end)
}

/// Starts writing a range out. What is written out already leaves the kernel's cache.
#[cfg(target_os = "linux")]
pub(crate) fn start(file: &File, range: Range<u64>) {
    use std::os::fd::AsRawFd;
    use std::sync::LazyLock;
    use std::sync::mpsc::{SyncSender, sync_channel};

    /// Only a sync empties the disk's own cache. One runs, one waits, and the rest are left out.
    static SYNCER: LazyLock<SyncSender<File>> = LazyLock::new(|| {
        let (syncer, files) = sync_channel::<File>(1);
        let sync_each = move || files.iter().for_each(|file| drop(file.sync_data()));
        std::thread::Builder::new().spawn(sync_each).ok();
        syncer
    });

    let len = std::num::NonZero::new(range.end - range.start);
    rustix::fs::fadvise(file, range.start, len, rustix::fs::Advice::DontNeed).ok();
    // Linux reports a failed write once to each opening of a file. A clone of `file` would take
    // that report from the last sync, which must see it.
    if let Ok(opened_again) = File::open(format!("/proc/self/fd/{}", file.as_raw_fd())) {
        SYNCER.try_send(opened_again).ok();
    }
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn start(_: &File, _: Range<u64>) {}
