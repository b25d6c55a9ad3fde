//! What release 1 offered, in terms of what has taken its place.
//!
//! Its types cannot grow, and [`Request`] is also the format of version 1 of the local socket.
#![allow(deprecated)]

use std::ffi::OsString;
use std::ops::Range;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::api::request::{self, Command, Target};
use crate::api::{Depth, Glance, Retention, Subject, Wait};
pub use crate::client::Client;
pub use crate::client::transport::Call;
use crate::error::Result;

impl Client {
    /// Makes a short call.
    #[deprecated = "`Client` has a method for each call"]
    pub async fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.call(request, Call::default()).await
    }

    /// Makes a call. Dropping it cancels the node's work.
    #[deprecated = "`Client` has a method for each call"]
    pub async fn call<T: DeserializeOwned>(&self, request: &Request, call: Call<'_>) -> Result<T> {
        self.send(request.clone().into(), call).await
    }
}

/// What a client asks. Paths are absolute, since the node reads and writes them itself.
#[derive(Clone, Serialize, Deserialize)]
#[deprecated = "`Client` has a method for each call"]
pub enum Request {
    Stop,
    Status,
    Members,
    Remove { member: String },
    Invite { uses: u32, expires: Duration, admin: bool },
    Leave { force: bool, timeout: Option<Duration> },
    Advise { target: Option<f64>, tolerate: Option<u8> },
    Configure { change: Option<(String, String)> },
    Publish(Publish),
    Fetch(Fetch),
    Locate { link: OsString },
    List,
    Overview(Glance),
    Weeks { members: Vec<String> },
    Probe,
    Contents { of: Subject, depth: Depth },
    Unpublish { link: OsString },
    Verify { link: Option<OsString> },
    Backup(Backup),
    Snapshots,
    Forget { snapshot: Option<String>, keep: Retention, dry_run: bool },
    CatchUp,
    Search { query: String, limit: Option<usize>, all: bool },
}

#[derive(Clone, Serialize, Deserialize)]
#[deprecated = "use `request::Publish`"]
pub struct Publish {
    pub path: Option<OsString>,
    pub name: Option<OsString>,
    pub private: bool,
    pub in_place: bool,
    pub tags: Vec<String>,
    pub target: Option<f64>,
    pub wait: Wait,
}

#[derive(Clone, Serialize, Deserialize)]
#[deprecated = "use `request::Fetch`"]
pub struct Fetch {
    pub subject: Subject,
    pub to: Destination,
    pub hoard: bool,
    pub force: bool,
    pub timeout: Option<Duration>,
}

#[derive(Clone, Serialize, Deserialize)]
#[deprecated = "use the constructors of `request::Fetch`"]
pub enum Destination {
    Path(OsString),
    Folder(OsString),
    Stream(Range<u64>),
}

#[derive(Clone, Serialize, Deserialize)]
#[deprecated = "use `request::Backup`"]
pub struct Backup {
    pub path: OsString,
    pub exclude: Vec<String>,
    pub every: Option<Duration>,
    pub wait: Wait,
}

/// Reads a call of another version than today's. Any release can stop any other.
pub(crate) fn decode(version: u8, request: &[u8]) -> Option<Command> {
    let request = crate::proto::wire::decode(request);
    request.filter(|it| version == 1 || matches!(it, Request::Stop)).map(Into::into)
}

impl From<Request> for Command {
    fn from(request: Request) -> Self {
        match request {
            Request::Stop => Self::Stop,
            Request::Status => Self::Status,
            Request::Members => Self::Members,
            Request::Remove { member } => Self::Remove { member },
            Request::Invite { uses, expires, admin } => Self::Invite { uses, expires, admin },
            Request::Leave { force, timeout } => Self::Leave { force, timeout },
            Request::Advise { target, tolerate } => Self::Advise { target, tolerate },
            Request::Configure { change } => Self::Configure { change },
            Request::Publish(Publish { path, name, private, in_place, tags, target, wait }) => {
                Self::Publish(request::Publish {
                    path,
                    name,
                    private,
                    in_place,
                    tags,
                    target,
                    wait,
                })
            }
            Request::Fetch(Fetch { subject, to, hoard, force, timeout }) => {
                let to = match to {
                    Destination::Path(path) => Target::Path(path),
                    Destination::Folder(folder) => Target::OwnName(folder),
                    Destination::Stream(range) => Target::Stream(range),
                };
                Self::Fetch(request::Fetch { subject, to, hoard, force, timeout })
            }
            Request::Locate { link } => Self::Locate { link },
            Request::List => Self::List,
            Request::Overview(glance) => Self::Overview(glance),
            Request::Weeks { members } => Self::Weeks { members },
            Request::Probe => Self::Probe,
            Request::Contents { of, depth } => Self::Contents { of, depth },
            Request::Unpublish { link } => Self::Unpublish { link },
            Request::Verify { link } => Self::Verify { link },
            Request::Backup(Backup { path, exclude, every, wait }) => {
                let today = |glob: &String| nines_archive::Exclude::from_release_1(glob);
                let exclude = exclude.iter().map(today).collect();
                Self::Backup(request::Backup { exclude, every, wait, ..request::Backup::of(path) })
            }
            Request::Snapshots => Self::Snapshots,
            Request::Forget { snapshot, keep, dry_run } => Self::Forget { snapshot, keep, dry_run },
            Request::CatchUp => Self::CatchUp,
            Request::Search { query, limit, all } => Self::Search { query, limit, all },
        }
    }
}

/// The answers of [`response`](crate::api::response), with the fields that they had in release 1.
#[deprecated = "use `api::response`"]
pub mod reply {
    use serde::{Deserialize, Serialize};

    pub use crate::api::response::{EntryKind, Membership, Route, State};

    #[derive(Clone, Serialize, Deserialize)]
    pub struct Status {
        pub member: String,
        pub name: String,
        pub community: String,
        pub listen: String,
        pub web: Option<String>,
        pub members: usize,
        pub online: usize,
        pub store: Store,
        pub traffic: Traffic,
        pub admin: bool,
        pub removed: bool,
        pub clique: Vec<String>,
        pub warnings: Vec<String>,
        pub pid: u32,
    }

    #[derive(Clone, Serialize, Deserialize)]
    pub struct Store {
        pub used: u64,
        pub quota: u64,
        pub fragments: usize,
    }

    #[derive(Clone, Serialize, Deserialize)]
    pub struct Traffic {
        pub sent: u64,
        pub received: u64,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Member {
        pub member: String,
        pub name: String,
        pub online: bool,
        pub uptime: f64,
        pub admin: bool,
        pub quota: u64,
        pub used: u64,
        pub published: u64,
        pub site: Option<String>,
        pub addresses: Vec<String>,
        pub route: Option<Route>,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Removed {
        pub member: String,
        pub name: String,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Invite {
        pub invite: String,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Standing {
        pub state: State,
        pub nines: f64,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub reason: Option<String>,
        pub survives: bool,
        pub hoarders: Vec<String>,
        pub copies: Vec<Holder>,
        pub holders: Vec<Holder>,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Holder {
        pub member: String,
        pub name: String,
        pub width: usize,
        pub online: bool,
    }

    #[derive(Serialize, Deserialize)]
    pub struct File {
        pub id: String,
        pub link: String,
        pub name: String,
        pub size: u64,
        pub files: u64,
        pub private: bool,
        pub tags: Vec<String>,
        pub listed: bool,
        #[serde(flatten)]
        pub standing: Standing,
        #[serde(flatten)]
        pub notes: Notes,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Overview {
        pub files: Tally,
        pub snapshots: Tally,
        pub reason: Option<String>,
        pub matching: usize,
        pub listed: Vec<File>,
        pub backups: Vec<Snapshot>,
    }

    #[derive(Default, Serialize, Deserialize)]
    pub struct Tally {
        pub safe: usize,
        pub spreading: usize,
        pub limited: usize,
        pub unavailable: usize,
        pub unchecked: usize,
        pub size: u64,
        pub least_nines: Option<f64>,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Week {
        pub member: String,
        pub hours: Vec<f32>,
        pub days: u64,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Probe {
        pub member: String,
        pub name: String,
        pub seconds: f64,
        pub clock_ahead: Option<f64>,
        pub fault: Option<String>,
    }

    #[derive(Default, Serialize, Deserialize)]
    pub struct Notes {
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        pub notes: Vec<String>,
        #[serde(default, skip_serializing_if = "is_zero")]
        pub failed: u64,
    }

    fn is_zero(count: &u64) -> bool {
        *count == 0
    }

    impl From<nines_archive::Notes> for Notes {
        fn from(notes: nines_archive::Notes) -> Self {
            Self {
                notes: notes.listed.iter().map(ToString::to_string).collect(),
                failed: notes.failed,
            }
        }
    }

    #[derive(Serialize, Deserialize)]
    pub struct Fetched {
        pub path: String,
        pub size: u64,
        pub files: u64,
        #[serde(flatten)]
        pub notes: Notes,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Found {
        pub results: Vec<Hit>,
        pub asked: usize,
        pub complete: bool,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Hit {
        pub link: String,
        pub name: String,
        pub path: String,
        pub folder: bool,
        pub size: u64,
        pub score: f64,
        pub nines: f64,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Entry {
        pub path: String,
        pub size: u64,
        pub kind: EntryKind,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub bytes: Option<Vec<u8>>,
    }

    #[derive(Default, Serialize, Deserialize)]
    pub struct Verified {
        pub checked: u64,
        pub damaged: u64,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Snapshot {
        pub snapshot: String,
        pub time: String,
        pub path: String,
        pub files: u64,
        pub size: u64,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub added: Option<u64>,
        #[serde(flatten)]
        pub standing: Standing,
        #[serde(flatten)]
        pub notes: Notes,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Forgotten {
        pub forgotten: Vec<String>,
        pub kept: usize,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Recovered {
        pub files: usize,
        pub snapshots: usize,
        pub complete: bool,
    }
}
