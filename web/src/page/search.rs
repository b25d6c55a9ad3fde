//! The results of a search. A pasted link opens its file instead.

use askama::Template;

use super::{View, Visit};
use crate::failure::Result;

#[derive(Template)]
#[template(path = "search.html")]
struct Results {
    query: String,
    asked: String,
    rows: Vec<Row>,
}

struct Row {
    name: String,
    link: String,
    size: String,
    nines: String,
}

pub(super) async fn show(visit: Visit) -> Result<View> {
    let query = visit.params.text("q").trim().to_owned();
    let bare = query.trim_matches(|c: char| !c.is_alphanumeric()).to_lowercase();
    // A private link must not go out to other members as a word to search for.
    if bare.contains("nines:") || blake3::Hash::from_hex(&bare).is_ok() {
        return super::file::locate(visit, query.into()).await;
    }
    Ok(View::new("Search", &Results { query, asked: String::new(), rows: Vec::new() }))
}
