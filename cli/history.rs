//! `history` and `diff`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use nines_node::api::response::{Change, Difference, Snapshot, Version};

use crate::output::{size, table, text, time};
use crate::session::Session;

pub(crate) fn history(session: &Session, path: PathBuf) -> anyhow::Result<()> {
    let versions = session.run(async |client| client.history(path).await)?;
    let row = |it: &Version| {
        let size = if it.deleted { "deleted".into() } else { size(it.size) };
        [time(&it.time), it.name.clone(), size, it.version.clone()]
    };
    session.output.emit(&versions, || match versions.is_empty() {
        true => "The history has nothing at that path.".to_owned(),
        false => table(["TIME", "MEMBER", "SIZE", "VERSION"], versions.iter().map(row)),
    })?;
    if !versions.is_empty() {
        session.output.say("`nines restore VERSION -o PATH` brings one back.");
    }
    Ok(())
}

/// Has `latest` mean the newest snapshot of the source that `place` is in, if there is one.
fn latest_at(name: OsString, snapshots: &[Snapshot], place: &Path) -> OsString {
    let newest = snapshots.iter().rfind(|snapshot| place.starts_with(&snapshot.path));
    match (Path::new(&name).strip_prefix("latest"), newest) {
        (Ok(part), Some(newest)) => Path::new(&newest.snapshot).join(part).into(),
        _ => name,
    }
}

pub(crate) fn diff(
    session: &Session,
    earlier: OsString,
    later: Option<OsString>,
) -> anyhow::Result<()> {
    let snapshots = session.run(async |client| client.snapshots().await)?;
    let earlier = latest_at(earlier, &snapshots, &std::env::current_dir().unwrap_or_default());
    let source = session.run(async |client| client.snapshot(&earlier).await)?;
    let later = later.map(|later| latest_at(later, &snapshots, source.path.as_ref()));
    let differences = session.run(async |client| client.diff(earlier, later).await)?;
    session.output.say(format_args!("In {}, since {}:", text(&source.path), time(&source.time)));
    let line = |Difference { path, change, .. }: &Difference| {
        let change = match change {
            Change::Added => "added",
            Change::Removed => "removed",
            Change::Modified => "modified",
        };
        format!("{change:10}{}\n", text(path))
    };
    session.output.emit(&differences, || match differences.is_empty() {
        true => "Nothing has changed.".to_owned(),
        false => differences.iter().map(line).collect(),
    })
}
