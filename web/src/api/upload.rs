//! Publishes what a browser hands over. If the upload breaks off, nothing is published.

use std::io;
use std::path::{Component, Path};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use axum::Json;
use axum::body::Body;
use axum::extract::multipart::{Field, MultipartError};
use axum::extract::{FromRequest, Multipart, Request, State};
use futures_util::{StreamExt, TryStreamExt};
use nines_node::api::response::File;
use nines_node::{Client, Error};
use nines_platform::path::{self, inner};
use percent_encoding::percent_decode_str;
use tokio::fs;
use tokio_util::io::StreamReader;

use super::publishing;
use crate::failure::{Failure, Result};
use crate::params::Params;

/// Bytes of a folder's body in a row that belong to no file. The parser keeps them all in memory.
const MAX_UNSAVED_LEN: usize = 16 << 20;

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
    request: Request,
) -> Result<Json<File>> {
    let (name, how) = (params.required("name")?, publishing(&params)?);
    let unsaved = Arc::<AtomicUsize>::default();
    let parts = Multipart::from_request(request.map(|body| bounded(body, unsaved.clone())), &());
    let mut parts = parts.await.map_err(|why| Failure::usage(why.body_text()))?;
    let uploads = client.home().uploads();
    fs::create_dir_all(&uploads).await.map_err(Error::from)?;
    let scratch = tempfile::tempdir_in(uploads).map_err(Error::from)?;
    let top = scratch.path().join(inside(name.as_ref())?);
    fs::create_dir(&top).await.map_err(Error::from)?;
    let broken = |why: MultipartError| match unsaved.load(Relaxed) > MAX_UNSAVED_LEN {
        true => Failure::usage("no part begins within 16 MiB; check the boundary"),
        false => Failure::usage(why.body_text()),
    };
    while let Some(part) = parts.next_field().await.map_err(broken)? {
        unsaved.store(0, Relaxed);
        let path = Vec::from_iter(percent_decode_str(part.file_name().unwrap_or_default()));
        let path = &*inner(&path);
        let failed = |cause| Error::File { doing: "take", path: path.into(), cause };
        save(part, &top.join(inside(path)?), &unsaved).await.map_err(failed)?;
    }
    Ok(Json(client.publish(top, how).await?))
}

/// Counts what comes in `unsaved`, and fails once that is too much.
fn bounded(body: Body, unsaved: Arc<AtomicUsize>) -> Body {
    Body::from_stream(body.into_data_stream().map(move |bytes| {
        let bytes = bytes.map_err(io::Error::other)?;
        let fits = unsaved.fetch_add(bytes.len(), Relaxed) <= MAX_UNSAVED_LEN;
        fits.then_some(bytes).ok_or(io::Error::from(io::ErrorKind::InvalidData))
    }))
}

fn inside(path: &Path) -> Result<&Path> {
    let is_name = |part| matches!(part, Component::Normal(_));
    let is_inside =
        path.file_name().is_some() && path.components().all(is_name) && path::check(path).is_ok();
    is_inside
        .then_some(path)
        .ok_or_else(|| Failure::usage(format!("{path:?} is not a path inside a folder")))
}

async fn save(part: Field<'_>, path: &Path, unsaved: &AtomicUsize) -> io::Result<()> {
    let millis = part.name().and_then(|name| name.parse().ok());
    let time = millis.and_then(|millis| UNIX_EPOCH.checked_add(Duration::from_millis(millis)));
    fs::create_dir_all(path.parent().unwrap_or(path)).await?;
    let mut file = fs::File::create_new(path).await?;
    let bytes = part.map_err(io::Error::other).inspect(|_| unsaved.store(0, Relaxed));
    tokio::io::copy_buf(&mut StreamReader::new(bytes), &mut file).await?;
    let file = file.into_std().await;
    time.map_or(Ok(()), |time| file.set_modified(time))
}
