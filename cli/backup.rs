//! `backup`, `snapshots`, `restore` and `forget`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args};
use nines_node::api::response::Snapshot;
use nines_node::api::{Retention, Subject, request};

use crate::community::SHORT_ID;
use crate::destination::Destination;
use crate::files::{Wait, state, verdict};
use crate::notes::left_out;
use crate::output::{nines, size, table, text, warn};
use crate::session::{Session, Work};

const BACKING_UP: Work = Work {
    interrupted: "The node has stopped, and takes no snapshot. The next backup uses what is stored already.",
    interrupted_later: Some("The snapshot is taken, and the node goes on placing it."),
};

#[derive(Args)]
pub(crate) struct Backup {
    /// The folder or file to back up
    path: PathBuf,
    /// Leave out what matches, like '*.tmp' or node_modules/, by gitignore's rules; give it again for more
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Have the node repeat this backup, like 6h or 1d; `off` ends that
    #[arg(long, value_name = "DURATION", value_parser = every)]
    every: Option<Duration>,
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
    /// Only say what would go
    #[arg(long)]
    dry_run: bool,
    /// Bring back a snapshot that was forgotten within `grace`, and drop none
    #[arg(long, value_name = "SNAPSHOT", conflicts_with_all = ["snapshot", "dry_run", "keep_last", "keep_hourly", "keep_daily", "keep_weekly", "keep_monthly", "keep_yearly"])]
    undo: Option<String>,
}

fn every(text: &str) -> Result<Duration, humantime::DurationError> {
    if text == "off" { Ok(Duration::ZERO) } else { humantime::parse_duration(text) }
}

impl Backup {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let mut backup = request::Backup::of(self.path);
        (backup.exclude, backup.every, backup.wait) =
            (self.exclude, self.every, self.wait.request());
        let snapshot = session.work(BACKING_UP, async |client| client.backup(backup).await)?;
        session.output.emit(&snapshot, || {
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
        session.output.say(
            "`nines snapshots` lists them, and `nines restore latest -o PATH` brings one back.",
        );
        snapshot.warnings.iter().for_each(|it| warn(format_args!("warning: {}", text(it))));
        left_out(&snapshot.notes)?;
        self.wait.judge(&snapshot.standing)
    }
}

pub(crate) fn snapshots(session: &Session, forgotten: bool) -> anyhow::Result<()> {
    let snapshots = session.run(async |client| match forgotten {
        true => client.forgotten().await,
        false => client.snapshots().await,
    })?;
    let row = |snapshot: &Snapshot| {
        let Snapshot { snapshot: id, time, path, files, standing, .. } = snapshot;
        let time = time.split('.').next().unwrap_or(time).replace('T', " ");
        [
            id[..SHORT_ID].to_owned(),
            time,
            format!("{files}{}", if snapshot.whole { "" } else { ", not whole" }),
            size(snapshot.size),
            if forgotten { "forgotten".into() } else { state(standing.state) },
            if forgotten { String::new() } else { nines(standing.nines) },
            path.clone(),
        ]
    };
    session.output.emit(&snapshots, || match snapshots.is_empty() {
        true if forgotten => "No snapshot was forgotten within `grace`.".to_owned(),
        true => "There are no snapshots yet. `nines backup FOLDER` takes one.".to_owned(),
        false => table(
            ["SNAPSHOT", "TIME (UTC)", "FILES", "SIZE", "STATE", "AVAILABILITY", "PATH"],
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
        let Self {
            snapshot,
            keep_last: last,
            keep_hourly: hourly,
            keep_daily: daily,
            keep_weekly: weekly,
            keep_monthly: monthly,
            keep_yearly: yearly,
            dry_run,
            undo,
        } = self;
        if let Some(name) = undo {
            let back = session.run(async |client| client.undo_forget(&name).await)?;
            let (id, path) = (&back.snapshot[..SHORT_ID], text(&back.path));
            let line = || format!("Snapshot {id} of {path} is back: {}", verdict(&back.standing));
            return session.output.emit(&back, line);
        }
        let keep = Retention { last, hourly, daily, weekly, monthly, yearly };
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
