//! Bloom filters, terms and ranking for Nines. Nothing here touches a socket or a database.
//!
//! # Making a file findable
//!
//! 1. The publisher gets the file's text, with the `extract` feature. `Format::of` names the
//!    format from the file's name and first `SNIFF_BYTES`, `Format::bytes_wanted` says how much to
//!    read, and `Format::text` gives the text. Where `Format::is_risky`, that last call belongs in
//!    a child process with limits. Any failure just means an empty text.
//! 2. It makes a [`Card`], and hands [`Card::encode`] to some holders.
//! 3. Everyone who keeps the card puts [`Card::indexed_text`] in an FTS5 table with
//!    `tokenize = 'ascii'`, and keeps the card's path, name, size and [`Card::length`] beside it.
//! 4. Each member gossips the [`Words`] of all its terms.
//!
//! # Searching
//!
//! The asker makes a [`Search`], sends each [`Question`] of [`Search::ask`], and reports back with
//! [`Search::answered`] or [`Search::failed`], until none is outstanding. It may also stop waiting
//! at any time, and take [`Search::results`] as they are.
//!
//! A member replies with [`Question::answer`], which reads its cards through a [`CardStore`]. On an
//! `fts5vocab` table of type `instance`, a term's postings are
//! `SELECT doc, count(*) FROM vocabulary WHERE term = ?1 GROUP BY doc`, joined with the lengths.
//! So no query ever reaches `MATCH`, and none needs escaping.

mod card;
mod deprecated;
#[cfg(feature = "extract")]
mod extract;
mod filter;
mod filter_words;
mod holdings;
mod holdings_census;
mod likeness;
mod search;
mod terms;
mod wire;

pub use card::Card;
pub use deprecated::Shelf;
#[cfg(feature = "extract")]
pub use extract::{ExtractError, Format, MAX_TEXT_BYTES, SNIFF_BYTES};
pub use filter::{Diff, Filter, FilterError, MAX_FILTER_BYTES};
pub use filter_words::{WordProbe, Words};
pub use holdings::{BlobProbe, Claim, Holdings};
pub use holdings_census::Census;
pub use likeness::Likeness;
pub use search::{Answer, CardStore, File, Mode, Posting, QueryError, Question, Search};
pub use wire::{WireError, at_most};
