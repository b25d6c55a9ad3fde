//! `search`.

use std::num::NonZeroUsize;

use clap::Args;
use nines_node::api::response::Hit;

use crate::output::{nines, size, table, time, warn};
use crate::session::Session;

/// The results of a ranked search, unless the user says: about a screenful.
const USUAL_LIMIT: usize = 20;

#[derive(Args)]
pub(crate) struct Search {
    /// Words from a file's name, folders, tags or text, or their first three letters or more
    #[arg(required = true, value_name = "WORD")]
    words: Vec<String>,
    /// Show at most this many files [default: 20, and no limit with --all]
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroUsize>,
    /// List every file that has all the words
    #[arg(long)]
    all: bool,
}

impl Search {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let Self { words, limit, all } = self;
        let limit = limit.map(NonZeroUsize::get).or((!all).then_some(USUAL_LIMIT));
        let found =
            session.run(async |client| client.search(&words.join(" "), limit, all).await)?;
        let row = |hit: &Hit| {
            let name = if hit.folder { format!("{}/", hit.name) } else { hit.name.clone() };
            let (publisher, time) = (hit.publisher_name.clone(), hit.time.as_deref().map(time));
            [
                name,
                size(hit.size),
                publisher.unwrap_or_default(),
                time.unwrap_or_default(),
                nines(hit.nines),
                hit.link.clone(),
            ]
        };
        session.output.emit(&found, || match found.results.is_empty() {
            true => "Nothing was found. Private files and backups are never searched.".to_owned(),
            false => table(
                ["NAME", "SIZE", "PUBLISHER", "TIME", "AVAILABILITY", "LINK"],
                found.results.iter().map(row),
            ),
        })?;
        if !found.complete {
            warn("warning: some members did not answer in full, so files may be missing");
        }
        Ok(())
    }
}
