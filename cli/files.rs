//! `publish`, `fetch`, `status LINK`, `list`, `unpublish` and `verify`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use nines_node::Exit;
use nines_node::api::reply::{Entry, EntryKind, Fetched, File, Notes, Standing, State, Verified};
use nines_node::api::{self, Call, Destination, Request, Subject};

use crate::community::SHORT_ID;
use crate::output::{Usage, nines, size, table, text, warn};
use crate::session::{Session, absolute, failure};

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
    /// A link or an id; LINK/a/path takes a part of a folder
    link: OsString,
    /// The file or folder to create, or - for standard output [default: its own name]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
    /// Keep a copy in the node too, which makes the file more available to everyone
    #[arg(long)]
    hoard: bool,
    #[command(flatten)]
    taking: Taking,
}

/// The flags that `fetch` and `restore` share.
#[derive(Args)]
pub(crate) struct Taking {
    /// Replace what is at the destination
    #[arg(long)]
    force: bool,
    /// Keep trying for this long while too few members are online, and then give up
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
}

impl Publish {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let Self { private, in_place, tags, target, name, wait, .. } = self;
        let path = (self.path != Path::new("-")).then(|| absolute(&self.path)).transpose()?;
        if path.is_none() && in_place {
            return Err(Usage("standard input cannot be published in place".into()).into());
        }
        let mut stdin = path.is_none().then(tokio::io::stdin);
        let call = Call { input: stdin.as_mut().map(|stdin| stdin as _), ..Call::default() };
        let request =
            api::Publish { path, name, private, in_place, tags, target, wait: wait.request() };
        let file: File = session.call(Request::Publish(request), call)?;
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
        self.taking.take(session, Subject::Link(self.link), self.output.as_deref(), self.hoard)
    }
}

impl Taking {
    pub(crate) fn take(
        self,
        session: &Session,
        subject: Subject,
        output: Option<&Path>,
        hoard: bool,
    ) -> anyhow::Result<()> {
        let streams = output == Some(Path::new("-"));
        let to = match output {
            _ if streams && session.output.json => {
                return Err(Usage("--json and -o - both want standard output".into()).into());
            }
            _ if streams => Destination::Stream(0..u64::MAX),
            Some(path) => Destination::Path(absolute(path)?),
            None => Destination::Folder(absolute(".".as_ref())?),
        };
        let mut stdout = tokio::io::stdout();
        let request = api::Fetch { subject, to, hoard, force: self.force, timeout: self.timeout };
        let fetched: Fetched = session
            .call(Request::Fetch(request), Call { output: Some(&mut stdout), ..Call::default() })?;
        if !streams {
            let files = if fetched.files == 1 {
                String::new()
            } else {
                format!(" in {} files", fetched.files)
            };
            session.output.emit(&fetched, || {
                format!("Wrote {} ({}{files}), verified.", text(&fetched.path), size(fetched.size))
            })?;
        }
        left_out(&fetched.notes)
    }
}

/// Lists the paths that were left out, and fails if the user is missing any.
pub(crate) fn left_out(notes: &Notes) -> anyhow::Result<()> {
    notes.notes.iter().for_each(|note| warn(format_args!("left out: {}", text(note))));
    match notes.failed {
        0 => Ok(()),
        failed => failure(
            Exit::Failed,
            format!("{failed} of the paths could not be copied; all the others were"),
        ),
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
    let file: File = session.ask(Request::Locate { link })?;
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
    let files: Vec<File> = session.ask(Request::List)?;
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
    let entries: Vec<Entry> = session.ask(Request::Contents { of, depth: api::Depth::All })?;
    let row = |entry: &Entry| match entry.kind {
        EntryKind::File => [size(entry.size), entry.path.clone()],
        EntryKind::Folder => ["folder".to_owned(), format!("{}/", entry.path)],
        EntryKind::Symlink => ["symlink".to_owned(), entry.path.clone()],
    };
    session.output.emit(&entries, || table(["SIZE", "PATH"], entries.iter().map(row)))
}

pub(crate) fn unpublish(session: &Session, link: OsString) -> anyhow::Result<()> {
    let file: File = session.ask(Request::Unpublish { link })?;
    let withdrawn = serde_json::json!({ "id": file.id, "name": file.name });
    session.output.emit(&withdrawn, || {
        format!(
            "Withdrew {}. Members that are offline free its space when they return.",
            text(&file.name)
        )
    })
}

pub(crate) fn verify(session: &Session, link: Option<OsString>) -> anyhow::Result<()> {
    let verified: Verified = session.ask(Request::Verify { link })?;
    session.output.emit(&verified, || match verified {
        Verified { checked, damaged: 0 } => format!("Checked {checked} fragments and copies. All are sound."),
        Verified { checked, damaged } => format!("Checked {checked} fragments and copies. Damaged: {damaged}, replaced as soon as enough members are online."),
    })
}
