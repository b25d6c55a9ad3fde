//! Publishes what a browser hands over. If the upload breaks off, nothing is published.

use std::io;
use std::path::{Component, Path};
use std::time::{Duration, UNIX_EPOCH};

use axum::Json;
use axum::body::Body;
use axum::extract::multipart::Field;
use axum::extract::{Multipart, State};
use futures_util::TryStreamExt;
use nines_node::api::response::File;
use nines_node::{Client, Error};
use nines_platform::path::{self, inner};
use percent_encoding::percent_decode_str;
use tokio::fs;
use tokio_util::io::StreamReader;

use super::publishing;
use crate::failure::{Failure, Result};
use crate::params::Params;

/// The body is the file, and is published as it arrives.
pub(super) async fn file(
    State(client): State<Client>,
    params: Params,
    body: Body,
) -> Result<Json<File>> {
    let how = params.required("name").and(publishing(&params))?;
    let input = StreamReader::new(body.into_data_stream().map_err(io::Error::other));
    Ok(Json(client.publish_stream(input, how).await?))
}

/// Each part of the body is a file. Its file name is its path in the folder, percent-encoded, and its
/// name is its time in milliseconds since 1970.
pub(super) async fn folder(
    State(client): State<Client>,
    params: Params,
    mut parts: Multipart,
) -> Result<Json<File>> {
    let (name, how) = (params.required("name")?, publishing(&params)?);
    let uploads = client.home().uploads();
    fs::create_dir_all(&uploads).await.map_err(Error::from)?;
    let scratch = tempfile::tempdir_in(uploads).map_err(Error::from)?;
    let top = scratch.path().join(inside(name.as_ref())?);
    fs::create_dir(&top).await.map_err(Error::from)?;
    while let Some(part) =
        parts.next_field().await.map_err(|why| Failure::usage(why.body_text()))?
    {
        let path = Vec::from_iter(percent_decode_str(part.file_name().unwrap_or_default()));
        let path = &*inner(&path);
        let failed = |cause| Error::File { doing: "take", path: path.into(), cause };
        save(part, &top.join(inside(path)?)).await.map_err(failed)?;
    }
    Ok(Json(client.publish(top, how).await?))
}

fn inside(path: &Path) -> Result<&Path> {
    let is_name = |part| matches!(part, Component::Normal(_));
    let is_inside =
        path.file_name().is_some() && path.components().all(is_name) && path::check(path).is_ok();
    is_inside
        .then_some(path)
        .ok_or_else(|| Failure::usage(format!("{path:?} is not a path inside a folder")))
}

async fn save(part: Field<'_>, path: &Path) -> io::Result<()> {
    let millis = part.name().and_then(|name| name.parse().ok());
    let time = millis.and_then(|millis| UNIX_EPOCH.checked_add(Duration::from_millis(millis)));
    fs::create_dir_all(path.parent().unwrap_or(path)).await?;
    let mut file = fs::File::create_new(path).await?;
    tokio::io::copy_buf(&mut StreamReader::new(part.map_err(io::Error::other)), &mut file).await?;
    let file = file.into_std().await;
    time.map_or(Ok(()), |time| file.set_modified(time))
}
