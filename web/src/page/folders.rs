//! The views of shared folders: all of them, one of them, and the history of a path in one.

use askama::Template;
use nines_node::api::response::{Folder, Member};
use nines_node::api::shown;

use super::words::{self, Badge, counted};
use super::{PAGE_LEN, Pager, View, Visit};
use crate::failure::{Failure, Result};
use crate::params::encoded;

#[derive(Template)]
#[template(path = "folders.html")]
struct Folders {
    folders: Vec<Row>,
    others: Vec<Member>,
}

#[derive(Template)]
#[template(path = "folder.html")]
struct One {
    row: Row,
    /// The members that its owner, if that is this one, could share it with too.
    others: Vec<Member>,
}

#[derive(Template)]
#[template(path = "history.html")]
struct History {
    folder: Folder,
    /// From the top of the folder.
    path: String,
    versions: Vec<VersionRow>,
    pager: Pager,
}

struct Row {
    folder: Folder,
    /// Whether this disk is up to date, in a sentence.
    progress: String,
    contents: String,
    badge: Badge,
    /// It is only offered, or its copy is gone, as it is after a recovery.
    needs_joining: bool,
}

struct VersionRow {
    /// Ready for a query.
    version: String,
    utc: String,
    time: String,
    member: String,
    /// `None` if it was deleted.
    size: Option<String>,
}

impl Row {
    fn new(folder: Folder) -> Self {
        let progress = match (&folder.path, &folder.waiting) {
            (None, _) => "Offered to this machine.".into(),
            _ if folder.paused => "Paused.".into(),
            (_, Some(why)) => words::sentence(&format!("it waits {why}")),
            (_, None) => "Up to date.".into(),
        };
        let contents = format!("{}, {}", counted(folder.files, "file"), shown::size(folder.size));
        let is_gone =
            folder.problems.iter().any(|it| it.path.is_empty() && it.why.contains("folder join"));
        let needs_joining = folder.path.is_none() || is_gone;
        Self { progress, contents, badge: Badge::new(&folder.standing), needs_joining, folder }
    }
}

fn many<T>(all: &[T], noun: &str) -> String {
    counted(all.len() as u64, noun)
}

pub(super) async fn list(Visit { client, status, .. }: Visit) -> Result<View> {
    let folders = client.folders().await?.into_iter().map(Row::new).collect();
    let mut others = client.members().await?;
    others.retain(|it| it.member != status.member);
    Ok(View::new("Folders", &Folders { folders, others }))
}

pub(super) async fn show(Visit { client, params, status, .. }: Visit) -> Result<View> {
    let folder = client.folder(params.required("folder")?).await?;
    let mut others = client.members().await?;
    let is_named = |member: &Member| folder.members.iter().any(|it| it.member == member.member);
    others.retain(|it| folder.owner == status.member && !is_named(it));
    Ok(View::new(&folder.name.clone(), &One { row: Row::new(folder), others }))
}

pub(super) async fn history(Visit { client, params, zone, .. }: Visit) -> Result<View> {
    let (folder, path) = (client.folder(params.required("folder")?).await?, params.text("path"));
    let top =
        folder.path.as_ref().ok_or(Failure::usage("a folder has a history once it is joined"))?;
    let all = client.history(format!("{top}/{path}")).await?;
    let pager = Pager::new("history", &["folder", "path"], &params, all.len())?;
    let versions = pager.cut(all.into_iter().rev()).map(|it| VersionRow {
        version: encoded(&it.version),
        time: shown::time(&it.time, zone),
        size: (!it.deleted).then(|| shown::size(it.size)),
        member: it.name,
        utc: it.time,
    });
    Ok(View::new("History", &History { versions: versions.collect(), folder, path, pager }))
}
