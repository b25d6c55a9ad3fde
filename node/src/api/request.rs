//! What a client asks. Each type is made by its constructor, and its options are set as fields.

use std::ffi::OsString;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Depth, Glance, Retention, Subject, Wait};
use crate::error::{Error, Result};

/// One call, as it crosses the socket. Its paths are absolute by then. [`Client`](crate::Client)
/// has a method for each, which says what it does.
#[derive(Serialize, Deserialize)]
pub(crate) enum Command {
    Stop,
    Status,
    Members,
    Remove { member: String },
    Promote { member: String },
    Purge { member: String },
    Invite { uses: u32, expires: Duration, admin: bool },
    Leave { force: bool, timeout: Option<Duration> },
    Advise { target: Option<f64>, tolerate: Option<u8> },
    Configure { change: Option<(String, String)> },
    Publish(Publish),
    Fetch(Fetch),
    Losses(Fetch),
    Locate { link: OsString },
    List,
    Overview(Glance),
    Weeks { members: Vec<String> },
    Probe,
    Contents { of: Subject, depth: Depth },
    Unpublish { link: OsString },
    Verify { link: Option<OsString> },
    VerifyAll { link: OsString },
    Backup(Backup),
    Snapshots,
    Snapshot { name: OsString },
    Forget { snapshot: Option<String>, keep: Retention, dry_run: bool },
    Forgotten,
    Undo { snapshot: String },
    CatchUp,
    Search { query: String, limit: Option<usize>, all: bool },
    Share(Share),
    Folders,
    Folder(Named, Action),
    History { path: OsString },
    Browse { member: Option<String>, limit: Option<usize> },
    Thumbnail(Subject),
    Schedules,
    Unschedule { path: OsString },
    Diff { earlier: OsString, later: Option<OsString> },
}

/// A shared folder as the user names it: by its name, id or link, or by a path in it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Named {
    pub(crate) text: OsString,
    /// The text as an absolute path.
    pub(crate) path: OsString,
}

/// What to do with one shared folder.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Action {
    Show,
    Join { path: OsString, only: Vec<OsString> },
    Sync { timeout: Option<Duration> },
    Rewind { unix_millis: u64 },
    Confirm,
    Pause(bool),
    Unshare { member: String },
    Leave,
    Delete,
    Settle { copy: OsString, keeps_copy: bool },
}

/// Shares a folder, or shares it with more members.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Share {
    pub(crate) path: OsString,
    /// The name that the others see, if not its own.
    pub name: Option<String>,
    /// Members, by their names or ids.
    pub with: Vec<String>,
    /// Those members may not edit it.
    pub read_only: bool,
    /// Every member may read it, and its history.
    pub everyone: bool,
}

impl Share {
    /// Of the folder at `path`, with nobody yet.
    pub fn of(path: impl Into<PathBuf>) -> Self {
        let path = path.into().into();
        Self { path, name: None, with: Vec::new(), read_only: false, everyone: false }
    }
}

/// How to publish. The default is in public, under its own name, with a copy kept in the node.
#[derive(Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Publish {
    /// `None` publishes the call's input.
    pub(crate) path: Option<OsString>,
    /// The name to publish it under, if not its own.
    pub name: Option<OsString>,
    /// Encrypts it, with a key that only its link has.
    pub private: bool,
    /// Keeps no copy in the node.
    pub in_place: bool,
    /// Words to find it by.
    pub tags: Vec<String>,
    /// The nines to aim for, if not the community's.
    pub target: Option<f64>,
    pub wait: Wait,
}

/// A fetch or a restore.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fetch {
    pub(crate) subject: Subject,
    pub(crate) to: Target,
    /// Keeps a copy in the node too.
    pub hoard: bool,
    /// Replaces what is at the destination. [`Client::losses`](crate::Client::losses) says what.
    pub force: bool,
    /// How long to keep trying. Without it, too few members online is an error at once.
    pub timeout: Option<Duration>,
}

/// Where a fetch puts its result.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Target {
    Path(OsString),
    OwnName(OsString),
    Into(OsString),
    /// These bytes of a file, as the call's output.
    Stream(Range<u64>),
}

impl Fetch {
    /// Creates the file or folder `path`, fills it if it is an empty folder, or writes into it if it
    /// is a device or a pipe.
    pub fn to(subject: Subject, path: impl Into<PathBuf>) -> Self {
        Self::new(subject, Target::Path(path.into().into()))
    }

    /// The same, under its own name in `folder`.
    pub fn under_own_name(subject: Subject, folder: impl Into<PathBuf>) -> Self {
        Self::new(subject, Target::OwnName(folder.into().into()))
    }

    /// Adds it to `folder`, which exists. Nothing is deleted, and what is the same is skipped.
    pub fn into_folder(subject: Subject, folder: impl Into<PathBuf>) -> Self {
        Self::new(subject, Target::Into(folder.into().into()))
    }

    /// Reads some bytes of one file, for [`Client::read`](crate::Client::read).
    pub fn range(subject: Subject, bytes: Range<u64>) -> Self {
        Self::new(subject, Target::Stream(bytes))
    }

    fn new(subject: Subject, to: Target) -> Self {
        Self { subject, to, hoard: false, force: false, timeout: None }
    }
}

/// A backup of one file or folder.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Backup {
    pub(crate) path: OsString,
    /// What to leave out, by gitignore's rules.
    pub exclude: Vec<String>,
    /// Has the node repeat it. Zero ends the repeating.
    pub every: Option<Duration>,
    /// Which snapshots of this path stay after it, and after each repeat. By default all do.
    #[serde(default)]
    pub keep: Retention,
    pub wait: Wait,
}

impl Backup {
    /// Of all at `path`, once.
    pub fn of(path: impl Into<PathBuf>) -> Self {
        let (exclude, keep, wait) = Default::default();
        Self { path: path.into().into(), exclude, every: None, keep, wait }
    }

    /// Reads how often to repeat: `hourly`, `daily`, `weekly`, `monthly`, a duration, or `off`.
    pub fn interval(text: &str) -> Result<Duration> {
        let duration = match &text.trim().to_lowercase()[..] {
            "off" => "0s",
            "hourly" | "hour" => "1h",
            "daily" | "day" => "1d",
            "weekly" | "week" => "7d",
            "monthly" | "month" => "30d",
            _ => text,
        };
        let wrong = |_| {
            Error::Usage(format!(
                "{text:?} is not hourly, daily, weekly, monthly, off, or a time like 6h"
            ))
        };
        humantime::parse_duration(duration).map_err(wrong)
    }
}
