//! `/api/v1`: the commands over HTTP. Arguments come in the query, and replies are `--json`'s.

use std::convert::Infallible;
use std::ffi::OsString;
use std::io;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use futures_util::{StreamExt, TryStreamExt, stream};
use nines_node::api::{
    Backup, Call, Client, Depth, Destination, Fetch, Publish, Request, Subject, Wait,
};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio_util::io::StreamReader;

use crate::download::download;
use crate::failure::{Failure, Result};
use crate::params::Params;

/// Results of a search, and how long an invite is good for, unless the call says.
const HITS: usize = 20;
const INVITE_LIFE: Duration = Duration::from_secs(7 * 86_400);

/// Turns a call's parameters into what the node is asked.
type Command = fn(&Params) -> Result<Request>;

pub(crate) fn routes() -> Router<Client> {
    Router::new()
        .route("/status", reads(status))
        .route("/members", reads(|_| Ok(Request::Members)))
        .route("/list", reads(list))
        .route("/search", reads(search))
        .route("/snapshots", reads(snapshots))
        .route("/config", reads(|_| Ok(Request::Configure { change: None })).merge(acts(configure)))
        .route("/download", get(download))
        .route("/publish", post(upload))
        .route(
            "/unpublish",
            acts(|params| Ok(Request::Unpublish { link: params.required("link")? })),
        )
        .route("/fetch", acts(fetch))
        .route("/restore", acts(fetch))
        .route("/verify", acts(|params| Ok(Request::Verify { link: params.optional("link") })))
        .route("/backup", acts(backup))
        .route("/invite", acts(invite))
}

fn reads(command: Command) -> MethodRouter<Client> {
    get(move |State(client), params| run(client, params, command))
}

fn acts(command: Command) -> MethodRouter<Client> {
    post(move |State(client), params| run(client, params, command))
}

async fn run(client: Client, params: Params, command: Command) -> Result<Response> {
    let request = command(&params)?;
    if params.flag("progress")? {
        return Ok(with_progress(client, request));
    }
    Ok(Json(client.ask::<Value>(&request).await?).into_response())
}

/// Answers with a line of JSON for each step, and last with the reply or the failure.
fn with_progress(client: Client, request: Request) -> Response {
    let (lines, mut due) = mpsc::channel(1);
    let work = async move {
        // A reader that falls behind misses steps, and never the end.
        let mut hear = |progress| drop(lines.try_send(json!({ "progress": progress })));
        let call = Call { progress: Some(&mut hear), ..Call::default() };
        let last = match client.call::<Value>(&request, call).await {
            Ok(reply) => json!({ "reply": reply }),
            Err(error) => Failure::from(error).json(),
        };
        let _ = lines.send(last).await;
    };
    // The body drives the work, so a caller that hangs up cancels it.
    let work = stream::once(work).filter_map(async |()| None);
    let lines = stream::select(stream::poll_fn(move |context| due.poll_recv(context)), work);
    let body = Body::from_stream(lines.map(|line| Ok::<_, Infallible>(format!("{line}\n"))));
    ([(header::CONTENT_TYPE, "application/x-ndjson")], body).into_response()
}

/// Publishes the body as it arrives. If it breaks off, nothing is published.
async fn upload(State(client): State<Client>, params: Params, body: Body) -> Result<Json<Value>> {
    params.only(&["name", "private", "tag", "target", "wait", "timeout"])?;
    let request = Request::Publish(Publish {
        path: None,
        name: Some(params.required("name")?),
        private: params.flag("private")?,
        in_place: false,
        tags: params.texts("tag"),
        target: params.parsed("target")?,
        wait: wait(&params)?,
    });
    let mut input = StreamReader::new(body.into_data_stream().map_err(io::Error::other));
    Ok(Json(client.call(&request, Call { input: Some(&mut input), ..Call::default() }).await?))
}

fn status(params: &Params) -> Result<Request> {
    Ok(params.optional("link").map_or(Request::Status, |link| Request::Locate { link }))
}

fn list(params: &Params) -> Result<Request> {
    Ok(params.optional("link").map(Subject::Link).map_or(Request::List, contents))
}

fn search(params: &Params) -> Result<Request> {
    params.required("q")?;
    let (all, limit) = (params.flag("all")?, params.parsed("limit")?.map(NonZeroUsize::get));
    Ok(Request::Search { query: params.text("q"), limit: limit.or((!all).then_some(HITS)), all })
}

fn snapshots(params: &Params) -> Result<Request> {
    Ok(params.optional("snapshot").map(Subject::Snapshot).map_or(Request::Snapshots, contents))
}

fn contents(of: Subject) -> Request {
    Request::Contents { of, depth: Depth::All }
}

fn configure(params: &Params) -> Result<Request> {
    params.required("key").and(params.required("value"))?;
    Ok(Request::Configure { change: Some((params.text("key"), params.text("value"))) })
}

fn fetch(params: &Params) -> Result<Request> {
    params.only(&["link", "snapshot", "output", "hoard", "force", "timeout"])?;
    Ok(Request::Fetch(Fetch {
        subject: params.subject()?,
        to: Destination::Path(local_path(params, "output")?),
        hoard: params.flag("hoard")?,
        force: params.flag("force")?,
        timeout: params.duration("timeout")?,
    }))
}

fn backup(params: &Params) -> Result<Request> {
    params.only(&["path", "exclude", "every", "wait", "timeout"])?;
    Ok(Request::Backup(Backup {
        path: local_path(params, "path")?,
        exclude: params.texts("exclude"),
        every: match params.bytes("every") {
            Some(b"off") => Some(Duration::ZERO),
            _ => params.duration("every")?,
        },
        wait: wait(params)?,
    }))
}

fn invite(params: &Params) -> Result<Request> {
    params.only(&["uses", "expires", "admin"])?;
    Ok(Request::Invite {
        uses: params.parsed("uses")?.map_or(1, NonZeroU32::get),
        expires: params.duration("expires")?.unwrap_or(INVITE_LIFE),
        admin: params.flag("admin")?,
    })
}

fn wait(params: &Params) -> Result<Wait> {
    let timeout = params.duration("timeout")?;
    Ok(Wait { until_placed: params.flag("wait")? || timeout.is_some(), timeout })
}

/// A path on the node's machine. A caller has no working folder there, but `~` is known.
fn local_path(params: &Params, key: &'static str) -> Result<OsString> {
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
