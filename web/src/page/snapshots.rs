//! The backups' view: each source with its schedule, and every snapshot, newest first.

use std::collections::BTreeMap;

use askama::Template;
use nines_node::api::response::{Schedule, Snapshot};
use nines_node::api::shown;

use super::words::{self, Badge, counted};
use super::{Pager, View, Visit};
use crate::failure::Result;
use crate::params::encoded;

#[derive(Template)]
#[template(path = "backups.html")]
struct Backups {
    sources: BTreeMap<String, Source>,
    snapshots: Vec<SnapshotRow>,
    pager: Pager,
}

#[derive(Default)]
struct Source {
    /// When the newest snapshot was taken that would survive this machine, and whether none is newer.
    left: Option<String>,
    is_current: bool,
    schedule: Option<Repeat>,
}

struct Repeat {
    words: String,
    failure: Option<String>,
}

pub(super) struct SnapshotRow {
    pub(super) id: String,
    pub(super) path: String,
    pub(super) time: String,
    pub(super) files: String,
    pub(super) size: String,
    pub(super) whole: bool,
    pub(super) badge: Badge,
}

impl SnapshotRow {
    pub(super) fn new(snapshot: &Snapshot, zone: Option<i32>) -> Self {
        Self {
            id: snapshot.snapshot.clone(),
            path: snapshot.path.clone(),
            time: shown::time(&snapshot.time, zone),
            files: counted(snapshot.files, "file"),
            size: shown::size(snapshot.size),
            whole: snapshot.whole,
            badge: Badge::new(&snapshot.standing),
        }
    }
}

pub(super) async fn show(Visit { client, params, zone, .. }: Visit) -> Result<View> {
    let (all, mut sources) = (client.snapshots().await?, BTreeMap::<_, Source>::new());
    for snapshot in &all {
        let source = sources.entry(snapshot.path.clone()).or_default();
        source.is_current = snapshot.standing.survives;
        if source.is_current {
            source.left = Some(shown::time(&snapshot.time, zone));
        }
    }
    for Schedule { path, every, keep, next, failure, .. } in client.schedules().await? {
        let (next, keep) = (shown::time(&next, zone), shown::retention(keep));
        let every = match &every[..] {
            "1h" => "hour",
            "1day" => "day",
            "7days" => "week",
            other => other,
        };
        let words = format!("Repeats every {every}, next at {next}. Keeps {keep}.");
        // A snapshot is of the path that a schedule's symlinks lead to.
        let real = nines_platform::path::real(path.as_ref())
            .map_or(path, |it| it.to_string_lossy().into());
        sources.entry(real).or_default().schedule = Some(Repeat { words, failure });
    }
    let pager = Pager::new("backups", &[], &params, all.len())?;
    let snapshots = pager.cut(all.iter().rev()).map(|it| SnapshotRow::new(it, zone)).collect();
    Ok(View::new("Backups", &Backups { sources, snapshots, pager }))
}
