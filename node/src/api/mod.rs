//! The node's local API, which the command line and the page are clients of.
//!
//! A call is one connection to a socket in the home that only its user can open. The client sends
//! a [`Request`], and the node answers with progress, data, and then one of the [`reply`] types.

mod client;
pub(crate) mod job;
pub mod reply;
pub(crate) mod server;
pub mod shown;

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::time::Duration;

pub use client::{Call, Client};
pub use nines_archive::Retention;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::error::Exit;
use crate::wire;

/// The first byte of a call, which the node sends back if it is its own.
const VERSION: u8 = 1;
/// Bytes in a frame to the node, and in one from it: a listing of two million files.
const MAX_REQUEST_LEN: usize = 2 << 20;
const MAX_REPLY_LEN: usize = 1 << 30;

/// What a client asks. Paths are absolute, since the node reads and writes them itself.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Stops the node. It is first, so that it stays the same in every version. Gives `()`.
    Stop,
    /// Gives a [`reply::Status`].
    Status,
    /// Gives a list of [`reply::Member`].
    Members,
    /// Gives a [`reply::Removed`].
    Remove { member: String },
    /// Gives a [`reply::Invite`].
    Invite { uses: u32, expires: Duration, admin: bool },
    /// Hands the fragments over, leaves and stops. Gives `()`.
    Leave { force: bool, timeout: Option<Duration> },
    /// Gives the policy's advice on space for this community, and the settings that it is for.
    Advise { target: Option<f64>, tolerate: Option<u8> },
    /// Changes a setting, if one is given. Gives a map of all settings.
    Configure { change: Option<(String, String)> },
    /// Gives a [`reply::File`].
    Publish(Publish),
    /// Gives a [`reply::Fetched`].
    Fetch(Fetch),
    /// Gives a [`reply::File`], after asking its holders.
    Locate { link: OsString },
    /// Gives a list of [`reply::File`]: what this node publishes or hoards.
    List,
    /// Gives a [`reply::Overview`].
    Overview(Glance),
    /// Gives a list of [`reply::Week`], for those of these ids that are members.
    Weeks { members: Vec<String> },
    /// Calls some members. Gives a list of [`reply::Probe`].
    Probe,
    /// Gives a list of [`reply::Entry`].
    Contents { of: Subject, depth: Depth },
    /// Gives the [`reply::File`] as it was.
    Unpublish { link: OsString },
    /// Gives a [`reply::Verified`].
    Verify { link: Option<OsString> },
    /// Gives a [`reply::Snapshot`].
    Backup(Backup),
    /// Gives a list of [`reply::Snapshot`].
    Snapshots,
    /// Drops one snapshot, or those that a rule does not keep. Gives a [`reply::Forgotten`].
    Forget { snapshot: Option<String>, keep: Retention, dry_run: bool },
    /// Gives a [`reply::Recovered`] once the members that are online have listed this one's contracts.
    CatchUp,
    /// Gives a [`reply::Found`]: the best files, or `all` that have every word, up to any `limit`.
    Search { query: String, limit: Option<usize>, all: bool },
}

/// Which files an overview lists.
#[derive(Default, Serialize, Deserialize)]
pub struct Glance {
    /// A part of their names, in any letter case.
    pub name: String,
    pub skip: usize,
    pub take: usize,
    /// How long to wait for a new count of all states. After that, the last findings do.
    pub patience: Duration,
}

/// How much of a folder to list. A file is always listed as itself.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Depth {
    Itself,
    Children,
    All,
}

/// Something to read, perhaps with `/a/path` after it.
#[derive(Clone, Serialize, Deserialize)]
pub enum Subject {
    /// A link, or an id.
    Link(OsString),
    /// The start of a snapshot's id, or `latest`.
    Snapshot(OsString),
}

#[derive(Serialize, Deserialize)]
pub struct Publish {
    /// `None` publishes the call's input.
    pub path: Option<OsString>,
    /// The name to publish it under, if not its own.
    pub name: Option<OsString>,
    pub private: bool,
    pub in_place: bool,
    pub tags: Vec<String>,
    pub target: Option<f64>,
    pub wait: Wait,
}

/// Whether to return only at `safe` or `limited`, and how long that may take.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Wait {
    pub until_placed: bool,
    pub timeout: Option<Duration>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Fetch {
    pub subject: Subject,
    pub to: Destination,
    pub hoard: bool,
    pub force: bool,
    /// How long to keep trying. Without it, too few members online is an error at once.
    pub timeout: Option<Duration>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Destination {
    /// This very path.
    Path(OsString),
    /// Its own name, in this folder.
    Folder(OsString),
    /// These bytes of a file, as the call's output.
    Stream(Range<u64>),
}

#[derive(Serialize, Deserialize)]
pub struct Backup {
    pub path: OsString,
    pub exclude: Vec<String>,
    /// Has the node repeat it. Zero ends the repeating.
    pub every: Option<Duration>,
    pub wait: Wait,
}

/// How far a long call has come.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub phase: Phase,
    pub done: u64,
    pub total: Option<u64>,
}

/// What a long call is doing. All count bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    Reading,
    Placing,
    Fetching,
    Checking,
    Leaving,
    Indexing,
}

/// A frame from the node. The client's frames after its request are input, ended by an empty one.
#[derive(Serialize, Deserialize)]
pub(crate) enum Event {
    /// The reply, in JSON.
    Done(String),
    Failed(Exit, String),
    Progress(Progress),
    /// The next frame is output, as it is.
    Data,
}

async fn write_frame(to: &mut (impl AsyncWrite + Unpin), body: &[u8]) -> io::Result<()> {
    to.write_u32_le(body.len() as u32).await?;
    to.write_all(body).await
}

async fn read_frame(from: &mut (impl AsyncRead + Unpin), limit: usize) -> io::Result<Vec<u8>> {
    let len = from.read_u32_le().await? as usize;
    let mut body =
        vec![0; Some(len).filter(|&len| len <= limit).ok_or(io::ErrorKind::InvalidData)?];
    from.read_exact(&mut body).await.map(|_| body)
}

async fn read_value<T: DeserializeOwned>(
    from: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> io::Result<T> {
    wire::decode(&read_frame(from, limit).await?).ok_or(io::ErrorKind::InvalidData.into())
}
