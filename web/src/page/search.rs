//! The results of a search. A pasted link opens its file instead.

use askama::Template;
use nines_node::api::response::{Found, Hit};
use nines_node::api::shown;

use super::words::counted;
use super::{PAGE_LEN, View, Visit};
use crate::failure::Result;
use crate::params::encoded;

#[derive(Template)]
#[template(path = "search.html")]
struct Results {
    query: String,
    asked: String,
    is_complete: bool,
    rows: Vec<Row>,
}

struct Row {
    hit: Hit,
    /// The link, for a query.
    link: String,
    size: String,
    nines: String,
    /// Who published it and when, if that is known.
    origin: String,
}

pub(super) async fn show(visit: Visit) -> Result<View> {
    let query = visit.params.text("q").trim().to_owned();
    let bare = query.trim_matches(|c: char| !c.is_alphanumeric()).to_lowercase();
    // A private link must not go out to other members as a word to search for.
    if bare.contains("nines:") || blake3::Hash::from_hex(&bare).is_ok() {
        return super::file::locate(visit, query.into()).await;
    }
    let Found { results, asked, complete, .. } =
        visit.client.search(&query, Some(PAGE_LEN), false).await?;
    let row = |hit: Hit| Row {
        link: encoded(&hit.link),
        size: shown::size(hit.size),
        nines: shown::nines(hit.nines),
        origin: match (&hit.publisher_name, &hit.time) {
            (Some(name), Some(time)) => format!("{name}, {}", shown::time(time, visit.zone)),
            _ => String::new(),
        },
        hit,
    };
    let (asked, rows) = (counted(asked as u64, "member"), results.into_iter().map(row).collect());
    Ok(View::new("Search", &Results { query, asked, is_complete: complete, rows }))
}
