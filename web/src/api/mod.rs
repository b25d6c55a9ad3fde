//! `/api/v1`: the commands over HTTP. Arguments come in the query, and replies are `--json`'s.

mod folders;
mod paths;
mod upload;

use std::convert::Infallible;
use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;

use axum::body::Body;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use nines_node::Client;
use nines_node::api::request::{Backup, Fetch, Publish};
use nines_node::api::{Depth, Retention, Subject, Wait};
use paths::local_path;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::download::download;
use crate::failure::{Failure, Result};
use crate::params::Params;

/// Results of a search, and how long an invite is good for, unless the call says.
const HITS: usize = 20;
const INVITE_LIFE: Duration = Duration::from_secs(7 * 86_400);

/// Checks a call's parameters, and gives the call to the node, which has not begun yet.
type Command = fn(Client, &Params) -> Result<Call>;
type Call = BoxFuture<'static, Result<Value>>;

pub(crate) fn routes() -> Router<Client> {
    Router::new()
        .route("/status", reads(status))
        .route("/members", reads(|client, _| call(async move { client.members().await })))
        .route("/list", reads(list))
        .route("/search", reads(search))
        .route("/snapshots", reads(snapshots))
        .route("/folders", reads(|client, _| call(async move { client.folders().await })))
        .route("/folder", acts(folders::act))
        .route("/history", reads(history))
        .route("/config", reads(settings).merge(acts(configure)))
        .route("/download", get(download))
        .route("/publish", post(upload::file))
        .route("/publish-folder", post(upload::folder).layer(DefaultBodyLimit::disable()))
        .route("/browse", reads(browse))
        .route("/schedules", reads(|client, _| call(async move { client.schedules().await })))
        .route("/unschedule", acts(unschedule))
        .route("/diff", reads(diff))
        .route("/paths", get(paths::suggest))
        .route("/share", acts(folders::share))
        .route("/unpublish", acts(unpublish))
        .route("/fetch", acts(fetch))
        .route("/restore", acts(fetch))
        .route("/verify", acts(verify))
        .route("/backup", acts(backup))
        .route("/invite", acts(invite))
}

fn reads(command: Command) -> MethodRouter<Client> {
    get(move |State(client), params| run(client, params, command))
}

fn acts(command: Command) -> MethodRouter<Client> {
    post(move |State(client), params| run(client, params, command))
}

fn call<T: Serialize>(
    reply: impl Future<Output = Result<T, nines_node::Error>> + Send + 'static,
) -> Result<Call> {
    Ok(Box::pin(async { Ok(json!(reply.await?)) }))
}

async fn run(client: Client, params: Params, command: Command) -> Result<Response> {
    if params.flag("progress")? {
        return with_progress(&client, &params, command);
    }
    Ok(Json(command(client, &params)?.await?).into_response())
}

/// Answers with a line of JSON for each step, and last with the reply or the failure.
fn with_progress(client: &Client, params: &Params, command: Command) -> Result<Response> {
    let (lines, mut due) = mpsc::channel(1);
    // A reader that falls behind misses steps, and never the end.
    let steps = lines.clone();
    let hear = move |progress| drop(steps.try_send(json!({ "progress": progress })));
    let call = command(client.with_progress(hear), params)?;
    let work = async move {
        let last = call.await.map_or_else(|failure| failure.json(), |it| json!({ "reply": it }));
        let _ = lines.send(last).await;
    };
    // The body drives the work, so a caller that hangs up cancels it.
    let work = stream::once(work).filter_map(async |()| None);
    let lines = stream::select(stream::poll_fn(move |context| due.poll_recv(context)), work);
    let body = Body::from_stream(lines.map(|line| Ok::<_, Infallible>(format!("{line}\n"))));
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], body).into_response())
}

fn status(client: Client, params: &Params) -> Result<Call> {
    match params.optional("link") {
        Some(link) => call(async move { client.locate(link).await }),
        None => call(async move { client.status().await }),
    }
}

fn list(client: Client, params: &Params) -> Result<Call> {
    match params.optional("link") {
        Some(link) => contents(client, Subject::Link(link)),
        None => call(async move { client.list().await }),
    }
}

fn search(client: Client, params: &Params) -> Result<Call> {
    params.required("q")?;
    let (all, limit) = (params.flag("all")?, params.parsed("limit")?.map(NonZeroUsize::get));
    let (query, limit) = (params.text("q"), limit.or((!all).then_some(HITS)));
    call(async move { client.search(&query, limit, all).await })
}

fn snapshots(client: Client, params: &Params) -> Result<Call> {
    match params.optional("snapshot") {
        Some(name) => contents(client, Subject::Snapshot(name)),
        None => call(async move { client.snapshots().await }),
    }
}

fn contents(client: Client, of: Subject) -> Result<Call> {
    call(async move { client.contents(of, Depth::All).await })
}

fn settings(client: Client, _: &Params) -> Result<Call> {
    call(async move { client.settings().await })
}

fn configure(client: Client, params: &Params) -> Result<Call> {
    params.required("key").and(params.required("value"))?;
    let (key, value) = (params.text("key"), params.text("value"));
    call(async move { client.configure(&key, &value).await })
}

fn unpublish(client: Client, params: &Params) -> Result<Call> {
    let link = params.required("link")?;
    call(async move { client.unpublish(link).await })
}

fn verify(client: Client, params: &Params) -> Result<Call> {
    let link = params.optional("link");
    call(async move { client.verify(link).await })
}

fn fetch(client: Client, params: &Params) -> Result<Call> {
    params.only(&["link", "snapshot", "output", "into", "hoard", "force", "timeout"])?;
    let mut fetch = match (params.optional("output"), params.optional("into")) {
        (Some(_), Some(_)) => return Err(Failure::usage("give `output` or `into`, not both")),
        (None, Some(_)) => Fetch::into_folder(params.subject()?, local_path(params, "into")?),
        _ => Fetch::to(params.subject()?, local_path(params, "output")?),
    };
    (fetch.hoard, fetch.force) = (params.flag("hoard")?, params.flag("force")?);
    fetch.timeout = params.duration("timeout")?;
    call(async move { client.fetch(fetch).await })
}

fn backup(client: Client, params: &Params) -> Result<Call> {
    let keeps =
        ["keep-last", "keep-hourly", "keep-daily", "keep-weekly", "keep-monthly", "keep-yearly"];
    params.only(&[&["path", "exclude", "every", "wait", "timeout"], &keeps[..]].concat())?;
    let mut backup = Backup::of(local_path(params, "path")?);
    (backup.exclude, backup.wait) = (params.texts("exclude"), wait(params)?);
    backup.every =
        params.bytes("every").map(|_| Backup::interval(&params.text("every"))).transpose()?;
    let [last, hourly, daily, weekly, monthly, yearly] =
        keeps.map(|key| params.parsed(key).map(Option::unwrap_or_default));
    let (last, hourly, daily, weekly, monthly, yearly) =
        (last?, hourly?, daily?, weekly?, monthly?, yearly?);
    backup.keep = Retention { last, hourly, daily, weekly, monthly, yearly };
    call(async move { client.backup(backup).await })
}

fn unschedule(client: Client, params: &Params) -> Result<Call> {
    let path = local_path(params, "path")?;
    call(async move { client.unschedule(path).await })
}

fn diff(client: Client, params: &Params) -> Result<Call> {
    let (earlier, later) = (params.required("snapshot")?, params.optional("later"));
    call(async move { client.diff(earlier, later).await })
}

fn browse(client: Client, params: &Params) -> Result<Call> {
    let (member, limit) =
        (params.parsed("member")?, params.parsed("limit")?.map(NonZeroUsize::get));
    call(async move { client.browse(member, limit).await })
}

fn publishing(params: &Params) -> Result<Publish> {
    params.only(&["name", "private", "tag", "target", "wait", "timeout"])?;
    let mut how = Publish::default();
    (how.name, how.private) = (params.optional("name"), params.flag("private")?);
    (how.tags, how.target, how.wait) =
        (params.texts("tag"), params.parsed("target")?, wait(params)?);
    Ok(how)
}

fn history(client: Client, params: &Params) -> Result<Call> {
    let path = local_path(params, "path")?;
    call(async move { client.history(path).await })
}

fn invite(client: Client, params: &Params) -> Result<Call> {
    params.only(&["uses", "expires", "admin"])?;
    let (uses, admin) = (params.parsed("uses")?.map_or(1, NonZeroU32::get), params.flag("admin")?);
    let expires = params.duration("expires")?.unwrap_or(INVITE_LIFE);
    call(async move { client.invite(uses, expires, admin).await })
}

fn wait(params: &Params) -> Result<Wait> {
    let timeout = params.duration("timeout")?;
    Ok(Wait { until_placed: params.flag("wait")? || timeout.is_some(), timeout })
}
