//! The page: its views, the frame around them, and its assets.
//!
//! All views are siblings under one path, so their links are relative. Templates escape every value.

mod browse;
mod community;
mod file;
mod files;
mod folders;
mod members;
mod search;
mod settings;
mod snapshots;
mod verdict;
mod week;
mod words;

use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use nines_node::Client;
use nines_node::api::response::Status;

use crate::failure::{Failure, Result};
use crate::params::{Params, encoded};

/// Rows in a list before it goes on to another page.
const PAGE_LEN: usize = 50;

pub(crate) fn routes() -> Router<Client> {
    assets()
        .route("/community", view("Community", community::show))
        .route("/settings", view("Settings", settings::show))
        .route("/thumbnail", get(crate::download::thumbnail))
        .route("/files", view("Files", files::show))
        .route("/file", view("Files", file::show))
        .route("/browse", view("", browse::show))
        .route("/folders", view("Folders", folders::list))
        .route("/folder", view("Folders", folders::show))
        .route("/history", view("Folders", folders::history))
        .route("/backups", view("Backups", snapshots::show))
        .route("/members", view("Members", members::show))
        .route("/search", view("", search::show))
}

pub(crate) fn assets<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let asset =
        |kind, text: &'static str| get(async move || ([(header::CONTENT_TYPE, kind)], text));
    Router::new()
        .route("/jobs.js", asset("text/javascript", include_str!("../../assets/jobs.js")))
        .route("/upload.js", asset("text/javascript", include_str!("../../assets/upload.js")))
        .route("/page.css", asset("text/css", include_str!("../../assets/page.css")))
        .route("/page.js", asset("text/javascript", include_str!("../../assets/page.js")))
        .route("/icon.svg", asset("image/svg+xml", include_str!("../../assets/icon.svg")))
}

/// What a view is made from.
struct Visit {
    client: Client,
    params: Params,
    status: Status,
    /// Minutes that the browser's clock is ahead of UTC, once its script has said.
    zone: Option<i32>,
}

/// What a view makes.
struct View {
    title: String,
    html: String,
}

impl View {
    fn new(title: &str, content: &impl Template) -> Self {
        Self { title: title.to_owned(), html: render(content) }
    }
}

#[derive(Template)]
#[template(path = "frame.html")]
struct Frame<'a> {
    view: View,
    section: &'a str,
    query: &'a str,
    status: &'a Status,
}

#[derive(Template)]
#[template(path = "failure.html")]
struct Failed<'a> {
    message: &'a str,
}

fn view<F>(section: &'static str, show: fn(Visit) -> F) -> MethodRouter<Client>
where
    F: Future<Output = Result<View>> + Send + 'static,
{
    get(move |State(client): State<Client>, params: Params, headers: HeaderMap| async move {
        let status = client.status().await?;
        let zone = headers.get("nines-zone").and_then(|zone| zone.to_str().ok()?.parse().ok());
        let query = params.text("q");
        let (code, view) = match show(Visit { client, params, status: status.clone(), zone }).await
        {
            Ok(view) => (StatusCode::OK, view),
            Err(failure) => {
                let message = &words::sentence(&failure.message);
                (failure.status(), View::new("Not shown", &Failed { message }))
            }
        };
        let frame = Frame { view, section, query: &query, status: &status };
        Ok::<Response, Failure>((code, Html(render(&frame))).into_response())
    })
}

pub(crate) fn render(template: &impl Template) -> String {
    template.render().expect("the templates only write text")
}

/// The place in a long list, and links to the pages beside it.
#[derive(Template)]
#[template(path = "pager.html")]
struct Pager {
    /// The view's URL, ready for one more parameter.
    base: String,
    skip: usize,
    total: usize,
    /// There may be more than `total`.
    is_open: bool,
}

impl Pager {
    /// `kept` are the parameters that say which list it is.
    fn new(view: &str, kept: &[&'static str], params: &Params, total: usize) -> Result<Self> {
        let pair = |key: &&'static str| Some(format!("{key}={}&", encoded(params.bytes(key)?)));
        let base = format!("{view}?{}", kept.iter().filter_map(pair).collect::<String>());
        Ok(Self { base, skip: params.parsed("skip")?.unwrap_or(0), total, is_open: false })
    }

    fn cut<T>(&self, all: impl IntoIterator<Item = T>) -> impl Iterator<Item = T> {
        all.into_iter().skip(self.skip).take(PAGE_LEN)
    }

    fn previous(&self) -> Option<usize> {
        (self.skip > 0).then(|| self.skip.min(self.total).saturating_sub(PAGE_LEN))
    }

    fn next(&self) -> Option<usize> {
        Some(self.skip.saturating_add(PAGE_LEN)).filter(|&next| next < self.total)
    }

    fn place(&self) -> String {
        let last = self.next().unwrap_or(self.total);
        let first = self.skip.saturating_add(1).min(last);
        let [first, last, total] =
            [first, last, self.total].map(|count| words::number(count as u64));
        if self.is_open {
            format!("{first}–{last}")
        } else {
            format!("{first}–{last} of {total}")
        }
    }
}
