//! `backup`, `schedules`, `snapshots`, `restore` and `forget`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args};
use nines_node::Client;
use nines_node::api::response::{Schedule, Snapshot};
use nines_node::api::{Retention, Subject, request, shown};

use crate::community::SHORT_ID;
use crate::destination::Destination;
use crate::files::Wait;
use crate::notes::left_out;
use crate::output::{nines, size, table, text, time, warn};
use crate::session::{Session, Work, worst};
use crate::verdict::{losses, state, verdict};

const BACKING_UP: Work = Work {
    interrupted: "The node has stopped, and takes no snapshot. The next backup uses what is stored already.",
    interrupted_later: Some("The snapshot is taken, and the node goes on placing it."),
};

#[derive(Args)]
pub(crate) struct Backup {
    /// The folders or files to back up; each gets a snapshot of its own
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Leave out what matches, like '*.tmp' or node_modules/, by gitignore's rules; give it again for more
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Leave out what the lines of this file match, as in a .gitignore
    #[arg(long, value_name = "FILE")]
    exclude_from: Vec<PathBuf>,
    /// Have the node repeat this backup: hourly, daily, weekly, or like 6h; `off` ends that
    #[arg(long, value_name = "DURATION", value_parser = request::Backup::interval)]
    every: Option<Duration>,
    #[command(flatten)]
    keep: Keep,
    #[command(flatten)]
    wait: Wait,
}

#[derive(Args)]
#[command(group = ArgGroup::new("place").required(true))]
pub(crate) struct Restore {
    /// The start of a snapshot's id, or `latest`, which is the destination's own if it has any;
    /// SNAPSHOT/a/path takes a part
    snapshot: OsString,
    #[command(flatten)]
    destination: Destination,
}

/// A rule applies to each backed-up path by itself. A snapshot stays if any rule keeps it.
#[derive(Args)]
pub(crate) struct Forget {
    /// The start of a snapshot's id, or `latest`
    snapshot: Option<String>,
    #[command(flatten)]
    keep: Keep,
    /// Only say what would go
    #[arg(long)]
    dry_run: bool,
    /// Bring back a snapshot that was forgotten within `grace`, and drop none
    #[arg(long, value_name = "SNAPSHOT", conflicts_with_all = ["snapshot", "dry_run", "keep_last", "keep_hourly", "keep_daily", "keep_weekly", "keep_monthly", "keep_yearly"])]
    undo: Option<String>,
}

#[derive(Args)]
struct Keep {
    /// Keep the newest N
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    keep_last: u32,
    /// Keep the newest of each of the last N hours that have one
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    keep_hourly: u32,
    /// The same for days, in UTC
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    keep_daily: u32,
    /// The same for weeks
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    keep_weekly: u32,
    /// The same for months
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    keep_monthly: u32,
    /// The same for years
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    keep_yearly: u32,
}

impl From<&Keep> for Retention {
    fn from(keep: &Keep) -> Self {
        Self {
            last: keep.keep_last,
            hourly: keep.keep_hourly,
            daily: keep.keep_daily,
            weekly: keep.keep_weekly,
            monthly: keep.keep_monthly,
            yearly: keep.keep_yearly,
        }
    }
}

impl Backup {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let mut patterns = request::Backup::of("");
        self.exclude_from.iter().try_for_each(|file| patterns.exclude_from(file))?;
        patterns.exclude.extend(self.exclude);
        let back_up = async |client: Client, path: &PathBuf| {
            let mut backup = request::Backup::of(path);
            (backup.exclude, backup.every) = (patterns.exclude.clone(), self.every);
            (backup.keep, backup.wait) = ((&self.keep).into(), self.wait.request());
            client.backup(backup).await
        };
        let (snapshots, errors) = session.work_on_each(BACKING_UP, (&self.paths, 1), back_up);
        session.output.emit_each(&snapshots, self.paths.len(), |snapshot| {
            let (id, added) = (&snapshot.snapshot[..SHORT_ID], size(snapshot.added.unwrap_or(0)));
            format!(
                "Snapshot {id} of {}: {} {}, {}, {added} added; {}",
                text(&snapshot.path),
                snapshot.files,
                if snapshot.files == 1 { "file" } else { "files" },
                size(snapshot.size),
                verdict(&snapshot.standing)
            )
        })?;
        for id in snapshots.iter().flat_map(|snapshot| &snapshot.forgotten) {
            session.output.say(format_args!(
                "The rule has forgotten {id:.SHORT_ID$}; `nines forget --undo` brings it back."
            ));
        }
        if !snapshots.is_empty() {
            session.output.say(match self.every.is_some_and(|every| !every.is_zero()) {
                true => "It repeats while the node runs, which `nines service install` has it do from each login. `nines schedules` shows when.",
                false => "`nines snapshots` lists them, and `nines restore latest -o PATH` brings one back.",
            });
        }
        let shortfalls = snapshots.iter().map(|snapshot| {
            snapshot.warnings.iter().for_each(|it| warn(format_args!("warning: {}", text(it))));
            left_out(&snapshot.notes).and(self.wait.judge(&snapshot.standing))
        });
        worst(errors.into_iter().chain(shortfalls.filter_map(Result::err)))
    }
}

pub(crate) fn schedules(session: &Session, end: Option<PathBuf>) -> anyhow::Result<()> {
    let schedules = session.run(async |client| match end {
        Some(path) => client.unschedule(path).await,
        None => client.schedules().await,
    })?;
    let row = |it: &Schedule| {
        let last = it.last.as_deref().map_or("never".into(), time);
        [it.path.clone(), it.every.clone(), shown::retention(it.keep), last, time(&it.next)]
    };
    session.output.emit(&schedules, || match schedules.is_empty() {
        true => "No backup repeats. `nines backup FOLDER --every daily` starts one.".to_owned(),
        false => table(["PATH", "EVERY", "KEEPS", "LAST", "NEXT"], schedules.iter().map(row)),
    })?;
    for (path, why) in schedules.iter().filter_map(|it| Some((&it.path, it.failure.as_ref()?))) {
        session.output.say(format_args!("The last backup of {} failed: {}", text(path), text(why)));
    }
    Ok(())
}

pub(crate) fn snapshots(session: &Session, forgotten: bool) -> anyhow::Result<()> {
    let snapshots = session.run(async |client| match forgotten {
        true => client.forgotten().await,
        false => client.snapshots().await,
    })?;
    let row = |snapshot: &Snapshot| {
        let Snapshot { snapshot: id, path, files, standing, .. } = snapshot;
        [
            id[..SHORT_ID].to_owned(),
            time(&snapshot.time),
            format!("{files}{}", if snapshot.whole { "" } else { ", not whole" }),
            size(snapshot.size),
            if forgotten { "forgotten".into() } else { state(standing) },
            if forgotten { String::new() } else { losses(standing) },
            if forgotten { String::new() } else { nines(standing.nines) },
            path.clone(),
        ]
    };
    session.output.emit(&snapshots, || match snapshots.is_empty() {
        true if forgotten => "No snapshot was forgotten within `grace`.".to_owned(),
        true => "There are no snapshots yet. `nines backup FOLDER` takes one.".to_owned(),
        false => table(
            ["SNAPSHOT", "TIME", "FILES", "SIZE", "STATE", "SURVIVES", "AVAILABILITY", "PATH"],
            snapshots.iter().map(row),
        ),
    })
}

impl Restore {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        self.destination.fetch(session, Subject::Snapshot(self.snapshot), false)
    }
}

impl Forget {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let Self { snapshot, keep, dry_run, undo } = self;
        if let Some(name) = undo {
            let back = session.run(async |client| client.undo_forget(&name).await)?;
            let (id, path) = (&back.snapshot[..SHORT_ID], text(&back.path));
            let line = || format!("Snapshot {id} of {path} is back: {}", verdict(&back.standing));
            let schedules = session.run(async |client| client.schedules().await)?;
            if schedules.iter().any(|it| it.path == back.path && it.keep.is_some()) {
                session.output.say("Its schedule has a rule that may forget it again, so restore what you need now.");
            }
            return session.output.emit(&back, line);
        }
        let keep = Retention::from(&keep);
        let result = session.run(async |client| client.forget(snapshot, keep, dry_run).await)?;
        session.output.emit(&result, || {
            let verb = if dry_run { "Would forget" } else { "Forgot" };
            let lines: String =
                result.forgotten.iter().map(|id| format!("{verb} {}\n", &id[..SHORT_ID])).collect();
            let spared = result.spared.iter().map(|it| {
                format!(
                    "Kept {:.SHORT_ID$} beyond the rule, since after it {}\n",
                    it.snapshot,
                    text(&it.why)
                )
            });
            let lines: String = [lines].into_iter().chain(spared).collect();
            format!("{lines}Snapshots kept: {}.", result.kept)
        })?;
        if let Some(why) = &result.waiting {
            warn(format_args!("Their space is not free yet: it waits {}.", text(why)));
        }
        if !dry_run && !result.forgotten.is_empty() {
            session.output.say("Within `grace`, `nines forget --undo SNAPSHOT` brings one back.");
        }
        Ok(())
    }
}
