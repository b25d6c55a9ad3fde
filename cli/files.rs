//! `publish`, `fetch`, `status LINK`, `list`, `unpublish` and `verify`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use nines_node::Exit;
use nines_node::api::response::{Entry, EntryKind, File, Standing, State, Verified};
use nines_node::api::{self, Depth, Subject, request};

use crate::community::SHORT_ID;
use crate::destination::Destination;
use crate::notes::{NOT_WHOLE, left_out};
use crate::output::{nines, size, table, text, warn};
use crate::session::{Session, Work, failure};

/// The names of standard input.
const STANDARD_INPUT: [&str; 4] = ["-", "/dev/stdin", "/dev/fd/0", "/proc/self/fd/0"];

const PUBLISHING: Work = Work {
    interrupted: "The node has stopped reading it, and publishes nothing.",
    interrupted_later: Some(
        "It is published, and the node goes on placing it. `nines list` has its link.",
    ),
};

#[derive(Args)]
pub(crate) struct Publish {
    /// A file, a folder, or - for standard input
    path: PathBuf,
    /// Encrypt it; only those who have the link can read it, and search does not find it
    #[arg(long)]
    private: bool,
    /// Keep no copy; a file is served from where it is, for as long as it stays unchanged
    #[arg(long)]
    in_place: bool,
    /// A word to find it by; give it again for more
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// The nines to aim for [default: the community's target]
    #[arg(long, value_name = "N")]
    target: Option<f64>,
    /// The name to publish a single file or standard input under
    #[arg(long)]
    name: Option<OsString>,
    #[command(flatten)]
    wait: Wait,
}

#[derive(Args)]
pub(crate) struct Wait {
    /// Return only when it is safe, or as good as the community can make it
    #[arg(long)]
    wait: bool,
    /// Wait at most this long, like 30s or 10m
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
}

#[derive(Args)]
pub(crate) struct Fetch {
    /// A link or an id; LINK/a/path takes a part of a folder. Without -o or --into it gets its own name
    link: OsString,
    /// Keep a copy in the node too, which makes the file more available to everyone
    #[arg(long)]
    hoard: bool,
    #[command(flatten)]
    destination: Destination,
}

impl Publish {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let (Self { path, wait, .. }, mut how) = (&self, request::Publish::default());
        (how.private, how.in_place, how.wait) = (self.private, self.in_place, wait.request());
        (how.name, how.tags, how.target) = (self.name.clone(), self.tags.clone(), self.target);
        let file = session.work(PUBLISHING, async |client| {
            match STANDARD_INPUT.iter().any(|name| path.as_os_str() == *name) {
                true => client.publish_stream(tokio::io::stdin(), how).await,
                false => client.publish(path, how).await,
            }
        })?;
        session.output.emit(&file, || file.link.clone())?;
        session.output.say(format_args!(
            "Published {} ({}): {}",
            text(&file.name),
            size(file.size),
            verdict(&file.standing)
        ));
        session
            .output
            .say("Next, on any member: `nines fetch LINK`. `nines status LINK` shows where it is.");
        left_out(&file.notes)?;
        wait.judge(&file.standing)
    }
}

impl Wait {
    pub(crate) fn request(&self) -> api::Wait {
        api::Wait { until_placed: self.wait || self.timeout.is_some(), timeout: self.timeout }
    }

    /// Waiting has succeeded if what was waited for would outlive this machine.
    pub(crate) fn judge(&self, standing: &Standing) -> anyhow::Result<()> {
        match (self.request().until_placed, standing.state, standing.survives) {
            (true, State::Spreading, _) => {
                failure(Exit::NotNow, "the time ran out; the node goes on placing it".into())
            }
            (true, _, false) => {
                let reason = standing.reason.as_deref().unwrap_or_default();
                failure(
                    Exit::NotNow,
                    format!("it would not yet survive the loss of this machine: {reason}"),
                )
            }
            _ => Ok(()),
        }
    }
}

impl Fetch {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        self.destination.fetch(session, Subject::Link(self.link), self.hoard)
    }
}

pub(crate) fn state(state: State) -> String {
    format!("{state:?}").to_lowercase()
}

/// A state in a sentence.
pub(crate) fn verdict(standing: &Standing) -> String {
    let reason = standing.reason.as_ref().map(|reason| format!("; {reason}")).unwrap_or_default();
    format!("{}, {}{reason}.", state(standing.state), nines(standing.nines))
}

pub(crate) fn status(session: &Session, link: OsString) -> anyhow::Result<()> {
    let file = session.run(async |client| client.locate(link).await)?;
    session.output.emit(&file, || {
        let Standing { copies, holders, .. } = &file.standing;
        let whole = copies.iter().map(|hoarder| (hoarder, "whole".to_owned()));
        let rows = holders.iter().map(|holder| (holder, holder.width.to_string()));
        let rows = whole.chain(rows).map(|(holder, rows)| {
            let state = if holder.online { "online" } else { "offline" };
            [holder.name.clone(), holder.member[..SHORT_ID].to_owned(), rows, state.to_owned()]
        });
        let places = table(["MEMBER", "ID", "ROWS", "STATE"], rows);
        format!(
            "{} ({}): {}\n{}\n\n{places}",
            text(&file.name),
            size(file.size),
            verdict(&file.standing),
            file.link
        )
    })
}

pub(crate) fn list(session: &Session) -> anyhow::Result<()> {
    let files = session.run(async |client| client.list().await)?;
    let row = |file: &File| {
        [
            file.name.clone(),
            size(file.size),
            state(file.standing.state),
            nines(file.standing.nines),
            file.link.clone(),
        ]
    };
    session.output.emit(&files, || match files.is_empty() {
        true => "Nothing is published here yet. `nines publish FILE` shares a file.".to_owned(),
        false => table(["NAME", "SIZE", "STATE", "AVAILABILITY", "LINK"], files.iter().map(row)),
    })
}

pub(crate) fn contents(session: &Session, of: Subject) -> anyhow::Result<()> {
    if let Subject::Snapshot(name) = &of
        && !session.run(async |client| client.snapshot(name).await)?.whole
    {
        warn(NOT_WHOLE);
    }
    let entries = session.run(async |client| client.contents(of, Depth::All).await)?;
    let row = |entry: &Entry| match entry.kind {
        EntryKind::File => [size(entry.size), entry.path.clone()],
        EntryKind::Folder => ["folder".to_owned(), format!("{}/", entry.path)],
        EntryKind::Symlink => ["symlink".to_owned(), entry.path.clone()],
    };
    session.output.emit(&entries, || table(["SIZE", "PATH"], entries.iter().map(row)))
}

pub(crate) fn unpublish(session: &Session, link: OsString) -> anyhow::Result<()> {
    let file = session.run(async |client| client.unpublish(link).await)?;
    let withdrawn = serde_json::json!({ "id": file.id, "name": file.name });
    session.output.emit(&withdrawn, || {
        format!(
            "Withdrew {}. Members that are offline free its space when they return.",
            text(&file.name)
        )
    })
}

pub(crate) fn verify(session: &Session, link: Option<OsString>, read: bool) -> anyhow::Result<()> {
    let verified = session.run(async |client| match link {
        Some(link) if read => client.verify_all(link).await,
        link => client.verify(link).await,
    })?;
    let Verified { checked, damaged, lost, .. } = &verified;
    session.output.emit(&verified, || {
        let found = match (damaged, lost.len()) {
            (0, 0) => "All are sound.".into(),
            (_, 0) => format!("Damaged: {damaged}, replaced as soon as enough members are online."),
            _ => format!("Damaged: {damaged}. These files are lost:"),
        };
        let paths = String::from_iter(lost.iter().map(|path| format!("\n  {}", text(path))));
        format!("Checked {checked} fragments and copies. {found}{paths}")
    })?;
    match lost.is_empty() {
        true => Ok(()),
        false => failure(Exit::Failed, "some files are lost; backing up or publishing them again stores what this machine still has".into()),
    }
}
