//! The view inside a snapshot or a published folder.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use askama::Template;
use nines_node::api::response::{Entry, EntryKind};
use nines_node::api::{Depth, Subject, shown};
use nines_platform::path::{inner, native};

use super::{Pager, View, Visit};
use crate::download::{describe, has_thumbnail};
use crate::failure::Result;
use crate::params::encoded;

#[derive(Template)]
#[template(path = "browse.html")]
struct Browse {
    is_snapshot: bool,
    /// It is a snapshot that lacks paths which could not be read.
    has_gaps: bool,
    /// The folders from the top down to this one.
    trail: Vec<Row>,
    name: String,
    /// What is shown is one file in it.
    is_file: bool,
    /// When the snapshot was taken, and where the form offers to write.
    time: String,
    output: String,
    /// This folder, as a parameter of the API.
    subject: String,
    rows: Vec<Row>,
    pager: Pager,
}

struct Row {
    name: String,
    /// Opens a folder, or downloads a file. A symlink has none.
    url: String,
    kind: EntryKind,
    size: String,
    /// Opens it in this view, whatever it is.
    view: String,
    /// Of a photo.
    thumbnail: Option<String>,
}

/// A snapshot or a link, as the visit names it.
struct Top {
    key: &'static str,
    name: Vec<u8>,
}

impl Top {
    fn with(&self, path: &[u8]) -> Vec<u8> {
        [&self.name[..], path].join(&b'/')
    }

    fn subject(&self, path: &[u8]) -> Subject {
        let name = inner(&self.with(path)).into_owned().into_os_string();
        if self.key == "link" { Subject::Link(name) } else { Subject::Snapshot(name) }
    }

    fn parameter(&self, path: &[u8]) -> String {
        format!("{}={}", self.key, encoded(self.with(path)))
    }

    fn row(&self, path: &[u8], kind: EntryKind, size: u64) -> Row {
        let view = format!("browse?{}={}&path={}", self.key, encoded(&self.name), encoded(path));
        let url = match kind {
            EntryKind::Folder => view.clone(),
            EntryKind::File => format!("api/v1/download?{}", self.parameter(path)),
            EntryKind::Symlink => String::new(),
        };
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
        let name = String::from_utf8_lossy(name).into_owned();
        let is_photo = kind == EntryKind::File && has_thumbnail(&name);
        let thumbnail = is_photo.then(|| format!("thumbnail?{}", self.parameter(path)));
        Row { name, url, kind, size: shown::size(size), view, thumbnail }
    }
}

pub(super) async fn show(Visit { client, params, zone, .. }: Visit) -> Result<View> {
    let key = if params.bytes("snapshot").is_some() { "snapshot" } else { "link" };
    let top = Top { key, name: params.required(key)?.into_encoded_bytes() };
    let path = params.bytes("path").unwrap_or_default();
    let whole = describe(&client, top.subject(b"")).await?;
    let mut entries = client.contents(top.subject(path), Depth::Children).await?;
    entries.sort_by_key(|entry| entry.kind != EntryKind::Folder);

    let ends = (0..path.len()).filter(|&at| path[at] == b'/').chain([path.len()]);
    let folders =
        ends.filter(|&end| end > 0).map(|end| top.row(&path[..end], EntryKind::Folder, 0));
    let first = Row { name: whole.path.clone(), ..top.row(b"", EntryKind::Folder, 0) };
    let mut trail: Vec<_> = [first].into_iter().chain(folders).collect();
    let name = trail.pop().map(|last| last.name).unwrap_or_default();

    let pager = Pager::new("browse", &[key, "path"], &params, entries.len())?;
    let row = |entry: &Entry| match whole.kind {
        EntryKind::Folder => {
            top.row(entry.bytes.as_deref().unwrap_or(entry.path.as_bytes()), entry.kind, entry.size)
        }
        // The backup of a single file.
        _ => Row { name: entry.path.clone(), ..top.row(b"", entry.kind, entry.size) },
    };
    let rows = pager.cut(&entries).map(row).collect();
    let (is_snapshot, subject) = (key == "snapshot", top.parameter(path));
    let snapshot =
        if is_snapshot { Some(client.snapshot(params.required(key)?).await?) } else { None };
    let browse = Browse {
        is_snapshot,
        has_gaps: snapshot.as_ref().is_some_and(|it| !it.whole),
        is_file: describe(&client, top.subject(path)).await?.kind != EntryKind::Folder,
        time: snapshot.as_ref().map(|it| shown::time(&it.time, zone)).unwrap_or_default(),
        output: snapshot.map_or(format!("~/{name}"), |it| restored(&it.path, path)),
        trail,
        name,
        subject,
        rows,
        pager,
    };
    Ok(View::new(&browse.name, &browse))
}

/// Where it was, if that place is free. Otherwise beside it, or in the user's home.
fn restored(source: &str, path: &[u8]) -> String {
    let place = PathBuf::from_iter(Path::new(source).join(native(path)).components());
    let mut name = place.file_stem().unwrap_or_default().to_owned();
    name.push(" (restored)");
    place.extension().into_iter().for_each(|extension| name.extend([OsStr::new("."), extension]));
    match place.parent().filter(|folder| folder.is_dir()) {
        Some(_) if place.symlink_metadata().is_err() => place,
        folder => folder.unwrap_or("~".as_ref()).join(name),
    }
    .to_string_lossy()
    .into()
}
