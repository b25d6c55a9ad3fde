//! The node's local API, which the command line and the page are clients of.
//!
//! A call is one connection to a socket in the home that only its user can open. A [`Client`] sends
//! a [`request`], and the node answers with progress, data, and then a [`response`].

mod caller;
mod client;
mod deprecated;
pub(crate) mod job;
pub mod request;
pub mod response;
pub(crate) mod server;
pub mod shown;
mod transport;

use std::ffi::OsString;
use std::io;
use std::time::Duration;

pub(crate) use caller::Caller;
pub use client::Client;
pub use deprecated::{Backup, Destination, Fetch, Publish, Request, reply};
pub use nines_archive::Retention;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
pub use transport::Call;

use crate::error::Exit;
use crate::wire;

/// The first byte of a call, which the node sends back if it knows it. In version 2 a [`Caller`] and
/// a command follow as JSON, so that both can grow.
const VERSION: u8 = 2;
/// Bytes in a frame to the node, and in one from it: a listing of two million files.
const MAX_REQUEST_LEN: usize = 2 << 20;
const MAX_REPLY_LEN: usize = 1 << 30;

/// Which files an overview lists.
#[derive(Clone, Default, Serialize, Deserialize)]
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

/// Whether to return only at `safe` or `limited`, and how long that may take.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Wait {
    pub until_placed: bool,
    pub timeout: Option<Duration>,
}

/// How far a long call has come.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub phase: Phase,
    pub done: u64,
    /// While placing, it is unknown until all is read and the item is listed.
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
    /// The node is still at work. Only version 2 has it.
    Alive,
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
