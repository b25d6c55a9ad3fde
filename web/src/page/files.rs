//! The first view: the verdict, and this node's files and backups.

use std::time::Duration;

use askama::Template;
use nines_node::api::response::File;
use nines_node::api::{Glance, shown};

use super::snapshots::SnapshotRow;
use super::verdict::Verdict;
use super::words::{Badge, counted};
use super::{PAGE_LEN, Pager, View, Visit};
use crate::failure::Result;

/// How long the view waits for states to be counted. The next refresh has the rest.
const PATIENCE: Duration = Duration::from_millis(100);

#[derive(Template)]
#[template(path = "files.html")]
struct Files {
    verdict: Verdict,
    has_others: bool,
    /// Only the files with this in their name are listed.
    name: String,
    files: Vec<FileRow>,
    pager: Pager,
    snapshots: Vec<SnapshotRow>,
}

pub(super) struct FileRow {
    pub(super) name: String,
    pub(super) link: String,
    pub(super) size: String,
    pub(super) time: String,
    /// What else is worth knowing of it, in a word or two each.
    pub(super) labels: Vec<String>,
    pub(super) badge: Badge,
}

impl FileRow {
    pub(super) fn new(file: &File, zone: Option<i32>) -> Self {
        let folder = (file.files != 1).then(|| counted(file.files, "file"));
        let private = file.private.then(|| "private".to_owned());
        let older = file.superseded.then(|| "older version".to_owned());
        Self {
            time: file.time.as_ref().map(|time| shown::time(time, zone)).unwrap_or_default(),
            name: file.name.clone(),
            link: file.link.clone(),
            size: shown::size(file.size),
            labels: folder
                .into_iter()
                .chain(private)
                .chain(older)
                .chain(file.tags.clone())
                .collect(),
            badge: Badge::new(&file.standing),
        }
    }
}

pub(super) async fn show(Visit { client, params, status, zone }: Visit) -> Result<View> {
    let (name, pager) = (params.text("name"), Pager::new("files", &["name"], &params, 0)?);
    let glance =
        Glance { name: name.clone(), skip: pager.skip, take: PAGE_LEN, patience: PATIENCE };
    let overview = client.overview(glance).await?;
    let files = Files {
        verdict: Verdict::new(&overview, client.folders().await?, &status),
        has_others: status.members > 1,
        name,
        files: overview.listed.iter().map(|it| FileRow::new(it, zone)).collect(),
        pager: Pager { total: overview.matching, ..pager },
        snapshots: overview.backups.iter().map(|it| SnapshotRow::new(it, zone)).collect(),
    };
    Ok(View::new("Files", &files))
}
