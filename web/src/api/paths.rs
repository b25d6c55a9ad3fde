//! Paths on the node's machine, as a caller types them.

use std::ffi::OsString;
use std::path::PathBuf;

use axum::Json;

use crate::failure::{Failure, Result};
use crate::params::Params;

/// Names in a folder that are looked at, and paths that are offered.
const MAX_NAMES: usize = 10_000;
const MAX_SUGGESTED: usize = 30;

/// A caller has no working folder there, but `~` is known.
pub(super) fn local_path(params: &Params, key: &'static str) -> Result<OsString> {
    let given = PathBuf::from(params.required(key)?);
    let path = match (given.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => given,
    };
    match path.is_absolute() {
        true => Ok(path.into()),
        false => Err(Failure::usage(format!("{path:?} must start with / or ~/"))),
    }
}

/// The folders whose paths begin with `start`, each written as that is.
pub(super) async fn suggest(params: Params) -> Result<Json<Vec<String>>> {
    let (start, path) = (params.text("start"), PathBuf::from(local_path(&params, "start")?));
    let (above, begun) = start.rsplit_once('/').unwrap_or((&start, ""));
    let folder = if begun.is_empty() { &path } else { path.parent().unwrap_or(&path) };
    let (mut found, mut entries) = (Vec::new(), tokio::fs::read_dir(folder).await.ok());
    for _ in 0..MAX_NAMES {
        let Some(entries) = &mut entries else { break };
        let Ok(Some(entry)) = entries.next_entry().await else { break };
        let Ok(name) = entry.file_name().into_string() else { continue };
        let is_hidden = name.starts_with('.') && !begun.starts_with('.');
        if name.starts_with(begun)
            && !is_hidden
            && entry.file_type().await.is_ok_and(|it| it.is_dir())
        {
            found.push(format!("{above}/{name}"));
        }
    }
    found.sort();
    found.truncate(MAX_SUGGESTED);
    Ok(Json(found))
}
