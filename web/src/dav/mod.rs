//! Serves the drive by WebDAV.
//!
//! dav-server speaks the protocol, on a `tree` that is made for each request. That only notes the
//! edits. They are committed here, as one change, once the request has turned out whole and good.
//! dav-server passes over some failures, so the tree notes those too, and they decide the status.

mod memory;
mod tree;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, options};
use dav_server::{DavHandler, DavMethodSet};
use futures_util::{StreamExt, stream};
use nines_node::api::drive::Failure;
use nines_node::{Drive, Home};

use crate::download::media_type;
use crate::login::PREFIX;
use memory::Memory;
use tree::Tree;

/// Bytes of a file that are sent at a time.
const PIECE_LEN: usize = 256 << 10;
/// Bytes in any other answer: a listing of about 100,000 names.
const MAX_ANSWER_LEN: usize = 64 << 20;

pub(crate) fn routes(home: &Home) -> Router {
    let abilities = || async { [("dav", "1, 2"), ("ms-author-via", "DAV")] };
    Router::new()
        .route("/", options(abilities))
        .route(PREFIX, any(serve))
        .route(&format!("{PREFIX}/"), any(serve))
        .route(&format!("{PREFIX}/{{*path}}"), any(serve))
        .with_state((Drive::new(home), Arc::default()))
}

async fn serve(State((drive, memory)): State<(Drive, Arc<Memory>)>, request: Request) -> Response {
    let mut response = answer(drive, memory, request).await.unwrap_or_else(refusal);
    let sandbox = HeaderValue::from_static("default-src 'none'; sandbox");
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, sandbox);
    response
}

async fn answer(
    drive: Drive,
    memory: Arc<Memory>,
    mut request: Request,
) -> Result<Response, Failure> {
    if request.method() == Method::PATCH || request.headers().contains_key(header::CONTENT_RANGE) {
        return Ok((StatusCode::BAD_REQUEST, "A file can only be written whole.\n").into_response());
    }
    memory.prepare(&mut request).await?;
    let tree = Tree::new(drive, memory.clone(), &request);
    let is_download = matches!(*request.method(), Method::GET | Method::HEAD);
    let media = media_type(request.uri().path());
    let handler = DavHandler::builder()
        .strip_prefix(PREFIX)
        .methods(DavMethodSet::WEBDAV_RW)
        .filesystem(Box::new(tree.clone()))
        .locksystem(Box::new(memory.locks.clone()))
        .read_buf_size(PIECE_LEN)
        .build_handler();
    let locked = (request.method() == "LOCK").then(|| request.uri().path().to_owned());
    let (mut head, mut body) = handler.handle(request).await.into_parts();
    if let Some(path) = &locked {
        memory.note_lock(path).await;
    }
    if is_download {
        // A file that cannot begin gets a status of its own. One that fails later ends short.
        let first = body.next().await;
        tree.check()?;
        head.headers.insert(header::CONTENT_DISPOSITION, HeaderValue::from_static("attachment"));
        let kind = head.headers.get_mut(header::CONTENT_TYPE);
        if let Some(kind) = kind.filter(|it| !it.as_bytes().starts_with(b"multipart/byteranges")) {
            *kind = HeaderValue::from_static(media);
        }
        return Ok(Response::from_parts(head, Body::from_stream(stream::iter(first).chain(body))));
    }
    let body = axum::body::to_bytes(Body::from_stream(body), MAX_ANSWER_LEN).await;
    tree.check()?;
    let body = body.map_err(|_| {
        Failure::Failed("the listing is over the limit of 64 MiB, or about 100,000 names".into())
    })?;
    if head.status.is_success()
        && head.status != StatusCode::MULTI_STATUS
        && let Err(failure) = tree.commit().await
    {
        let token = head.headers.get("lock-token").and_then(|it| it.to_str().ok());
        if let Some((path, token)) = locked.zip(token) {
            memory.unlock(&path, token).await;
        }
        return Err(failure);
    }
    Ok(Response::from_parts(head, body.into()))
}

fn refusal(failure: Failure) -> Response {
    let status = match failure {
        Failure::Missing => StatusCode::NOT_FOUND,
        Failure::NoFolder => StatusCode::CONFLICT,
        Failure::Exists => StatusCode::METHOD_NOT_ALLOWED,
        Failure::Refused(_) => StatusCode::FORBIDDEN,
        Failure::Elsewhere => StatusCode::BAD_GATEWAY,
        Failure::DiskFull(_) => StatusCode::INSUFFICIENT_STORAGE,
        Failure::NotNow(_) => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    (status, format!("{failure}\n")).into_response()
}
