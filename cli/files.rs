//! `fetch`, `status LINK`, `list`, `browse`, `unpublish` and `verify`.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::time::Duration;

use clap::Args;
use nines_node::Exit;
use nines_node::api::response::{Entry, EntryKind, File, Published, Standing, State, Verified};
use nines_node::api::{self, Depth, Subject, shown};

use crate::community::SHORT_ID;
use crate::destination::Destination;
use crate::notes::NOT_WHOLE;
use crate::output::{nines, size, table, text, time, warn};
use crate::session::{Session, failure};
use crate::verdict::{losses, state, verdict};

/// The newest that `browse` shows a person who sets no limit.
const BROWSED: usize = 100;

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
    /// A link, an id or a name; LINK/a/path takes a part of a folder. Without -o or --into it gets its own name
    link: OsString,
    /// Keep a copy in the node too, which makes the file more available to everyone
    #[arg(long)]
    hoard: bool,
    #[command(flatten)]
    destination: Destination,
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
            versioned(&file.name, file.superseded),
            size(file.size),
            file.time.as_deref().map(time).unwrap_or_default(),
            state(&file.standing),
            losses(&file.standing),
            nines(file.standing.nines),
            file.link.clone(),
        ]
    };
    let header = ["NAME", "SIZE", "PUBLISHED", "STATE", "SURVIVES", "AVAILABILITY", "LINK"];
    session.output.emit(&files, || match files.is_empty() {
        true => "Nothing is published here yet. `nines publish FILE` shares a file, and `nines browse` lists the others'.".to_owned(),
        false => table(header, files.iter().map(row)),
    })?;
    let worst = files.iter().min_by_key(|file| file.standing.condition());
    if let Some((file, remedy)) = worst.and_then(|it| Some((it, shown::remedy(&it.standing)?))) {
        session.output.say(format_args!("\n{}: {}", text(&file.name), text(&remedy)));
    }
    Ok(())
}

fn versioned(name: &str, is_superseded: bool) -> String {
    format!("{name}{}", if is_superseded { " (older version)" } else { "" })
}

pub(crate) fn browse(
    session: &Session,
    member: Option<String>,
    limit: Option<NonZeroUsize>,
) -> anyhow::Result<()> {
    let most = limit.map(NonZeroUsize::get).or((!session.output.json).then_some(BROWSED));
    let all = session.run(async |client| client.browse(member, most).await)?;
    let row = |it: &Published| {
        let name =
            versioned(&format!("{}{}", it.name, if it.folder { "/" } else { "" }), it.superseded);
        [
            name,
            size(it.size),
            it.files.to_string(),
            it.publisher_name.clone(),
            time(&it.time),
            it.link.clone(),
        ]
    };
    session.output.emit(&all, || match all.is_empty() {
        true => "Nothing is published for all, as far as the members that are online know.".into(),
        false => table(["NAME", "SIZE", "FILES", "PUBLISHER", "TIME", "LINK"], all.iter().map(row)),
    })?;
    if limit.is_none() && all.len() == BROWSED {
        session.output.say(format_args!("These are the newest {BROWSED}. `--limit N` shows more."));
    }
    if !all.is_empty() {
        session
            .output
            .say("`nines fetch NAME` gets one, and `nines list NAME` shows what a folder holds.");
    }
    Ok(())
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
            "Withdrew {}. The members free its space, unless another has published it too.",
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
