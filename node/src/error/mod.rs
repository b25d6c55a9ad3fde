//! Everything that can go wrong in a node, in words that say what to do.

mod fault;

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use nines_codec::{BlobId, DATA_ROWS};
use serde::{Deserialize, Serialize};

pub(crate) use fault::{Fault, Refusal};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a command or a node failed. Text from users is quoted, with control characters escaped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot {doing} {path:?}: {cause}{}", advice(cause))]
    File { doing: &'static str, path: PathBuf, cause: io::Error },
    #[error("{0}{advice}", advice = advice(.0))]
    Io(io::Error),
    #[error("the database failed: {0}{advice}", advice = database_advice(.0))]
    Database(#[from] rusqlite::Error),
    #[error("{0:?} is damaged; restore it from a copy, or run `nines recover` in a new home")]
    Damaged(PathBuf),

    #[error(
        "there is no node in {0:?}; run `nines init` to found a community, or `nines join INVITE`"
    )]
    NoHome(PathBuf),
    #[error(
        "{0:?} already belongs to a member; start it with `nines start`, or choose another --home"
    )]
    HomeInUse(PathBuf),
    #[error("{0:?} was written by a newer Nines, and is left untouched; upgrade this one")]
    NewerHome(PathBuf),
    #[error("a node is already running in {0:?}; `nines stop` stops it")]
    AlreadyRunning(PathBuf),
    #[error("the node in {0:?} is not running; start it with `nines start`")]
    NotRunning(PathBuf),
    #[error(
        "the running node is another release of Nines; run `nines stop` with that one, then `nines start`"
    )]
    OtherRelease,
    #[error(
        "the node stopped before it had finished; start it with `nines start`, and run the command again"
    )]
    NodeStopped,
    #[error(
        "the node in {0:?} does not answer; if it was suspended, as by Ctrl-Z, resume it with `fg` or `kill -CONT`, and otherwise end its process and run `nines start`"
    )]
    NotAnswering(PathBuf),
    #[error(
        "the node sees another folder at {0:?} than this command does, as across a container's wall; use a path that both share, or - for a stream"
    )]
    OtherView(PathBuf),
    #[error("a part of the node failed, so it has stopped; please report this, with {0:?}")]
    WorkerFailed(PathBuf),
    #[error(
        "cannot listen on {address}: {cause}; choose another with --listen or `nines config set listen ADDR`"
    )]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("{path:?}, line {line}: {why}")]
    BadConfig { path: PathBuf, line: usize, why: String },
    #[error("{0}")]
    BadSetting(String),

    #[error(
        "that is not a valid link: {0}; copy it again, whole, from `nines publish` or `nines list`"
    )]
    BadLink(&'static str),
    #[error("that is not a valid invite: {0}; copy it again, whole")]
    BadInvite(&'static str),
    #[error("that is not a valid recovery phrase: {0}")]
    BadPhrase(String),
    #[error("{0}")]
    Usage(String),

    #[error(transparent)]
    Gossip(#[from] nines_gossip::Error),
    #[error("{0}")]
    NotAdmitted(String),
    #[error("no member answers at {0}; check that one is running, and that UDP can reach it")]
    NobodyAnswers(String),
    #[error(
        "this node is no longer a member of its community; it keeps its own files, and needs a new home and an invite to join again"
    )]
    Removed,
    #[error("no member is called {0:?}; `nines members` lists them")]
    NoSuchMember(String),
    #[error("{0:?} fits several members; give more of the id, from `nines members`")]
    AmbiguousMember(String),
    #[error("{0:?} is still a member; `nines members remove` comes first")]
    StillMember(String),
    #[error("no former member is called {0:?}; those that are not purged yet are: {1}")]
    NoSuchFormerMember(String, String),
    #[error("{name:?} {fault}")]
    Member { name: String, fault: Fault },
    #[error("{0}; wait for more members or space, or leave anyway with --force")]
    CannotLeave(String),

    #[error(
        "no member that is online knows of {0}; check the link, or try again when more members are online"
    )]
    UnknownBlob(BlobId),
    #[error("{0}")]
    Unavailable(Shortfall),
    #[error("that was withdrawn by {0:?}; only publishing it again brings it back")]
    Withdrawn(String),
    #[error(
        "{0:?} is not a valid link, nor the name or the start of an id of anything here; `nines browse` lists what there is, and `nines search` finds a file by a part of its name"
    )]
    NoSuchName(String),
    #[error("the copy of {0} on this disk is damaged")]
    Rotten(BlobId),
    #[error("this node neither publishes nor hoards that; `nines list` shows what it does")]
    NotListed,
    #[error("{0:?} was withdrawn by another command while this one ran")]
    Overtaken(String),
    #[error("there is no snapshot {0:?}; `nines snapshots` lists them")]
    NoSuchSnapshot(String),
    #[error(
        "no snapshot {0:?} was forgotten within `grace`; `nines snapshots --forgotten` lists those that were"
    )]
    NotForgotten(String),
    #[error(
        "{0:?} kept changing while it was read; publish it when it is at rest, or without --in-place"
    )]
    KeptChanging(PathBuf),
    #[error(
        "the holders are not taking the data, and staging is full; when more members are online, run the command again"
    )]
    StagingFull,
    #[error(transparent)]
    Archive(nines_archive::Error),
    #[error("the catalog cannot be read: {0}")]
    Catalog(#[from] nines_sync::Error),
    #[error(
        "no shared folder here is {0:?}; `nines folder list` shows those that this member has been offered"
    )]
    NoSuchFolder(String),
    /// Why a shared folder cannot go on, or cannot be changed so.
    #[error("{0}")]
    Folder(String),
    /// With the rest of a sentence that starts "it waits".
    #[error("the folder is not up to date: it waits {0}")]
    FolderWaits(String),
    #[error("the time ran out{0}")]
    TimedOut(String),
    #[error("cancelled")]
    Cancelled,
    /// What the running node answered.
    #[error("{message}")]
    Reported { exit: Exit, message: String },
}

/// The kinds of failure that scripts tell apart, with their exit codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Failed = 1,
    Usage = 2,
    /// It may work later, when more members are online.
    NotNow = 3,
}

/// Why too few rows could be had.
#[derive(Debug)]
pub struct Shortfall {
    pub(crate) rows: usize,
    pub(crate) missing: Vec<String>,
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NAMED: usize = 20;
        match self.rows {
            rows @ ..DATA_ROWS => {
                write!(f, "only {rows} of the {DATA_ROWS} rows needed are online")?
            }
            rows => write!(
                f,
                "{rows} rows are online, but fewer than the {DATA_ROWS} needed are sound"
            )?,
        }
        let names: Vec<_> =
            self.missing.iter().take(NAMED).map(|name| name.escape_debug().to_string()).collect();
        match self.missing.len() {
            0 => {}
            1..=NAMED => write!(f, "; missing: {}", names.join(", "))?,
            all => write!(f, "; missing: {}, and {} more", names.join(", "), all - NAMED)?,
        }
        f.write_str("; try again when more members are online, or wait for them with --timeout")
    }
}

impl Error {
    /// What kind of failure this is.
    pub fn exit(&self) -> Exit {
        match self {
            Self::Reported { exit, .. } => *exit,
            Self::Usage(_) | Self::Archive(nines_archive::Error::Pattern(_)) => Exit::Usage,
            Self::NobodyAnswers(_)
            | Self::CannotLeave(_)
            | Self::UnknownBlob(_)
            | Self::Unavailable(_)
            | Self::StagingFull
            | Self::FolderWaits(_)
            | Self::TimedOut(_) => Exit::NotNow,
            _ => Exit::Failed,
        }
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        match self {
            Self::File { cause, .. } | Self::Io(cause) => is_full(cause),
            Self::Database(error) => {
                error.sqlite_error_code() == Some(rusqlite::ErrorCode::DiskFull)
            }
            _ => false,
        }
    }
}

fn is_full(cause: &io::Error) -> bool {
    matches!(
        cause.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge
    )
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        _ if is_full(cause) => "; free some space, and run the command again",
        io::ErrorKind::NotFound => "; check the path",
        io::ErrorKind::PermissionDenied => "; check its permissions",
        _ => "",
    }
}

fn database_advice(error: &rusqlite::Error) -> &'static str {
    match error.sqlite_error_code() {
        Some(rusqlite::ErrorCode::DiskFull) => advice(&io::ErrorKind::StorageFull.into()),
        Some(rusqlite::ErrorCode::DatabaseCorrupt) => "; `nines stop` and `nines start` rebuild it",
        _ => "",
    }
}

/// Errors pass through `Read` and `Write` wrapped in an `io::Error`, and come out as they were.
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::Io)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Io(error) => error,
            error => Self::other(error),
        }
    }
}

impl From<nines_archive::Error> for Error {
    fn from(error: nines_archive::Error) -> Self {
        match error {
            nines_archive::Error::Io(error) => error.into(),
            nines_archive::Error::File { path, cause } => Self::File { doing: "use", path, cause },
            error => Self::Archive(error),
        }
    }
}

/// The cause stays in this node's log. The member hears only that it failed.
impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        tracing::warn!("{error}");
        if error.is_disk_full() { Self::Full } else { Self::Failed }
    }
}

/// Names the file that an I/O error is about.
pub(crate) trait Context<T> {
    fn on(self, doing: &'static str, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn on(self, doing: &'static str, path: &Path) -> Result<T> {
        self.map_err(|error| match error.into() {
            Error::Io(cause) => Error::File { doing, path: path.to_owned(), cause },
            error => error,
        })
    }
}
