//! The types of the node's local API, which the command line and the page are clients of.
//!
//! A call is one connection to a socket in the home that only its user can open. A
//! [`Client`] sends a [`request`], and the node answers with progress, data, and then
//! a [`response`].

pub(crate) mod caller;
pub mod drive;
pub(crate) mod frames;
pub mod request;
pub mod response;
pub mod shown;

use std::ffi::OsString;
use std::time::Duration;

pub use nines_archive::Retention;
use serde::{Deserialize, Serialize};

#[allow(deprecated)]
pub use crate::deprecated::{Backup, Call, Client, Destination, Fetch, Publish, Request, reply};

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
