//! The `folder` commands.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::Subcommand;
use jiff::tz::TimeZone;
use nines_node::Exit;
use nines_node::api::request::Share;
use nines_node::api::response::Folder;

use crate::community::SHORT_ID;
use crate::output::{size, table, text};
use crate::session::{Session, failure};
use crate::verdict::{state, verdict};

/// Conflicts or problems that are printed for one folder.
const LISTED: usize = 20;

/// FOLDER is a name, an id, a link, or a path inside one that is joined.
#[derive(Subcommand)]
pub(crate) enum Command {
    /// Share a folder, or share it with more members
    Share {
        path: PathBuf,
        /// The name that the others see [default: the folder's own]
        #[arg(long)]
        name: Option<String>,
        /// A member that may edit it; give it again for more
        #[arg(long, value_name = "MEMBER")]
        with: Vec<String>,
        /// Let every member read it, and its history; this cannot be taken back
        #[arg(long)]
        everyone: bool,
        /// The members of --with may only read it
        #[arg(long)]
        read_only: bool,
    },
    /// List the folders that are joined here, and those offered to this member
    List,
    /// Keep a folder in step at a path; what is there is merged, and nothing is deleted
    Join {
        folder: OsString,
        path: PathBuf,
        /// Keep only this part of it here; give it again for more
        #[arg(long, value_name = "SUB")]
        only: Vec<OsString>,
    },
    /// Sync now, and return when this disk is up to date and its changes would survive it
    Sync {
        /// [default: all that are joined]
        folder: Option<OsString>,
        /// Keep trying for this long, like 30s or 10m, and then give up
        #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
        timeout: Option<Duration>,
    },
    /// Make a folder what it was at some time, as a new change
    Rewind {
        folder: OsString,
        /// A time like 2026-03-01T18:30:00, by this machine's clock unless it has an offset, or how long ago, like 2h
        #[arg(long, value_name = "TIME", value_parser = time)]
        to: SystemTime,
    },
    /// Let a held mass deletion through
    Confirm { folder: OsString },
    /// Stop syncing for now, and return once nothing is being written
    Pause { folder: OsString },
    /// Start syncing again
    Resume { folder: OsString },
    /// Take a member off; new changes get a key that it is not told
    Unshare { folder: OsString, member: String },
    /// Stop syncing here; the files stay
    Leave { folder: OsString },
    /// End a folder for all its members; their files stay
    Delete { folder: OsString },
}

fn time(given: &str) -> Result<SystemTime, String> {
    let given = given.trim();
    if let Ok(span) = humantime::parse_duration(given.trim_end_matches("ago")) {
        return SystemTime::now().checked_sub(span).ok_or("that is too long ago".into());
    }
    let given = given.replace(" UTC", "Z").replace(" +", "+").replace(" -", "-");
    let local = || TimeZone::system().to_timestamp(given.parse().ok()?).ok();
    let read = || given.parse().ok().or_else(local)?.try_into().ok();
    read().ok_or("write a time like 2026-03-01T18:30:00, or how long ago, like 2h".into())
}

impl Command {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let (hint, must_be_synced) = match &self {
            Self::Share { .. } => (
                "Its members see it in `nines folder list`, and take it with `nines folder join`.",
                false,
            ),
            Self::Leave { .. } => ("It is no longer kept in step here. Its files stay.", false),
            Self::Delete { .. } => ("It is ended for all its members. Their files stay.", false),
            Self::Rewind { .. } => (
                "The whole folder is rewound. What it was just now stays in `nines history`.",
                false,
            ),
            other => ("", matches!(other, Self::Sync { .. })),
        };
        let is_list = matches!(self, Self::List | Self::Sync { folder: None, .. });
        let folders = session.run(async |client| {
            let one = match self {
                Self::List => return client.folders().await,
                Self::Sync { folder: None, timeout } => {
                    let (began, mut synced) = (std::time::Instant::now(), Vec::new());
                    for folder in client
                        .folders()
                        .await?
                        .into_iter()
                        .filter(|it| (it.path.is_some() || it.waiting.is_some()) && !it.paused)
                    {
                        let left = timeout.map(|all| all.saturating_sub(began.elapsed()));
                        synced.push(client.sync_folder(folder.link, left).await?);
                    }
                    return Ok(synced);
                }
                Self::Share { path, name, with, everyone, read_only } => {
                    let mut share = Share::of(path);
                    (share.name, share.with, share.everyone, share.read_only) =
                        (name, with, everyone, read_only);
                    client.share_folder(share).await
                }
                Self::Join { folder, path, only } => client.join_folder(folder, path, only).await,
                Self::Sync { folder: Some(folder), timeout } => {
                    client.sync_folder(folder, timeout).await
                }
                Self::Rewind { folder, to } => client.rewind_folder(folder, to).await,
                Self::Confirm { folder } => client.confirm_folder(folder).await,
                Self::Pause { folder } => client.pause_folder(folder, true).await,
                Self::Resume { folder } => client.pause_folder(folder, false).await,
                Self::Unshare { folder, member } => client.unshare_folder(folder, &member).await,
                Self::Leave { folder } => client.leave_folder(folder).await,
                Self::Delete { folder } => client.delete_folder(folder).await,
            };
            one.map(|folder| vec![folder])
        })?;
        match &folders[..] {
            [folder] if !is_list => session.output.emit(folder, || describe(folder))?,
            all => session.output.emit(&all, || list(all))?,
        }
        if !hint.is_empty() {
            session.output.say(hint);
        }
        match folders
            .iter()
            .find_map(|it| it.waiting.as_ref().filter(|_| must_be_synced).map(|why| (it, why)))
        {
            Some((folder, why)) => failure(
                Exit::NotNow,
                format!("{:?} is not up to date: it waits {why}", folder.name),
            ),
            None => Ok(()),
        }
    }
}

fn progress(folder: &Folder) -> &'static str {
    match folder {
        Folder { path: None, .. } => "offered",
        Folder { paused: true, .. } => "paused",
        Folder { waiting: Some(_), .. } => "waiting",
        _ => "up to date",
    }
}

/// What needs the user, a line each.
fn remarks(folder: &Folder) -> Vec<String> {
    let is_told = folder.problems.iter().any(|it| {
        folder.waiting.as_ref().is_some_and(|why| why.ends_with(&it.why) || it.why.ends_with(why))
    });
    let waiting = folder.waiting.iter().filter(|_| !is_told).map(|why| format!("It waits {why}."));
    let conflicts = folder.conflicts.iter().map(|path| format!("Conflict copy: {path}"));
    let problems = folder.problems.iter().map(|it| match &it.path[..] {
        "" => format!("Problem: {}", it.why),
        path => format!("Problem at {path}: {}", it.why),
    });
    let more = folder.conflicts.len().saturating_sub(LISTED)
        + folder.problems.len().saturating_sub(LISTED);
    let more = (more > 0).then(|| format!("And {more} more, which --json lists."));
    let lines = waiting.chain(conflicts.take(LISTED)).chain(problems.take(LISTED)).chain(more);
    lines.map(|line| text(&line)).collect()
}

fn describe(folder: &Folder) -> String {
    let place =
        folder.path.as_ref().map(|path| format!(" at {}, {}", text(path), progress(folder)));
    let files = if folder.files == 1 { "file" } else { "files" };
    let head = format!(
        "{} ({} {files}, {}){}; {}",
        text(&folder.name),
        folder.files,
        size(folder.size),
        place.unwrap_or_default(),
        verdict(&folder.standing)
    );
    [vec![head, folder.link.clone()], remarks(folder)].concat().join("\n")
}

fn list(folders: &[Folder]) -> String {
    if folders.is_empty() {
        return "No folder is shared here yet. `nines folder share PATH --with MEMBER` shares one."
            .into();
    }
    let row = |folder: &Folder| {
        let owner = folder.members.iter().find(|it| it.member == folder.owner);
        [
            folder.name.clone(),
            folder.folder[..SHORT_ID].to_owned(),
            owner.map_or(&folder.owner[..SHORT_ID], |it| &it.name).to_owned(),
            if folder.writable { "edit" } else { "read" }.to_owned(),
            folder.files.to_string(),
            size(folder.size),
            state(&folder.standing),
            progress(folder).to_owned(),
            folder.path.clone().unwrap_or_default(),
        ]
    };
    let header = ["NAME", "ID", "OWNER", "MAY", "FILES", "SIZE", "STATE", "SYNC", "PATH"];
    let remarks = folders
        .iter()
        .flat_map(|it| remarks(it).into_iter().map(|line| format!("\n{}: {line}", text(&it.name))));
    table(header, folders.iter().map(row)) + &String::from_iter(remarks)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_as_people_and_programs_write_it() {
        let expected = humantime::parse_rfc3339("2026-03-01T18:30:00Z").unwrap();
        for given in [
            "2026-03-01T18:30:00.000Z",
            " 2026-03-01 18:30 UTC",
            "2026-03-01T20:00+01:30",
            "2026-03-01 13:30:00 -05",
        ] {
            assert_eq!(time(given), Ok(expected), "{given}");
        }
        let shown = crate::output::time("2026-03-01T18:30:00Z");
        assert_eq!(time(&shown), Ok(expected), "as `history` shows it");
        assert_eq!(time("2026-03-01"), time("2026-03-01 00:00"));
        assert!(time("2h ago").unwrap() < time("1h").unwrap());
        assert!(time("yesterday").is_err() && time("2026-03-01T18:30+99").is_err());
    }
}
