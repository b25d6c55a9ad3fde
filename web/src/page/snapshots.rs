//! The backups' view: every snapshot, newest first.

use std::time::Duration;

use askama::Template;
use nines_node::api::response::Snapshot;
use nines_node::api::shown;

use super::words::{Badge, counted};
use super::{Pager, View, Visit};
use crate::failure::Result;

#[derive(Template)]
#[template(path = "backups.html")]
struct Backups {
    snapshots: Vec<SnapshotRow>,
    pager: Pager,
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
            time: local_time(&snapshot.time, zone).unwrap_or_else(|| snapshot.time.clone()),
            files: counted(snapshot.files, "file"),
            size: shown::size(snapshot.size),
            whole: snapshot.whole,
            badge: Badge::new(&snapshot.standing),
        }
    }
}

pub(super) async fn show(Visit { client, params, zone, .. }: Visit) -> Result<View> {
    let all = client.snapshots().await?;
    let pager = Pager::new("backups", &[], &params, all.len())?;
    let snapshots = pager.cut(all.iter().rev()).map(|it| SnapshotRow::new(it, zone)).collect();
    Ok(View::new("Backups", &Backups { snapshots, pager }))
}

/// As in `2026-03-01 14:05`, in the browser's zone if that is known.
pub(super) fn local_time(utc: &str, zone: Option<i32>) -> Option<String> {
    let (time, minutes) = (humantime::parse_rfc3339(utc).ok()?, zone.unwrap_or(0));
    let shift = Duration::from_secs(60 * u64::from(minutes.unsigned_abs().min(24 * 60)));
    let time = if minutes < 0 { time - shift } else { time + shift };
    let text = humantime::format_rfc3339(time.max(std::time::UNIX_EPOCH)).to_string();
    Some(text.get(..16)?.replace('T', " ") + if zone.is_none() { " UTC" } else { "" })
}
