//! Reads the index for one question.

use std::collections::BTreeMap;

use nines_index::{File, Likeness, Posting};
use rusqlite::Connection;

use super::index::CardSet;
use crate::proto::link::Link;
use crate::proto::wire;

/// The terms that one which was typed loosely may stand for.
const MAX_LIKE_TERMS: usize = 500;

/// The cards of some card sets, as a question reads them.
pub(super) struct Cards<'a> {
    pub(super) db: &'a Connection,
    pub(super) sets: BTreeMap<i64, CardSet>,
    /// Each term stands for those that are like it.
    pub(super) is_loose: bool,
}

impl Cards<'_> {
    fn terms_like(&self, term: &str) -> rusqlite::Result<Vec<String>> {
        let (likeness, mut found) = (Likeness::of(term), Vec::new());
        let mut terms =
            self.db.prepare_cached("SELECT term FROM terms WHERE term >= ? AND term < ?")?;
        for range in likeness.ranges() {
            let mut rows = terms.query([range.start, range.end])?;
            while let Some(row) = rows.next()?.filter(|_| found.len() < MAX_LIKE_TERMS) {
                found.extend(Some(row.get::<_, String>(0)?).filter(|it| likeness.fits(it)));
            }
        }
        Ok(found)
    }
}

impl nines_index::CardStore for Cards<'_> {
    type Error = rusqlite::Error;

    fn totals(&self) -> rusqlite::Result<(u64, u64)> {
        let sum = |part: fn(&CardSet) -> u64| self.sets.values().map(part).sum();
        Ok((sum(|set| set.cards), sum(|set| set.length)))
    }

    fn postings(&self, term: &str) -> rusqlite::Result<Vec<Posting>> {
        let mut uses = self.db.prepare_cached("SELECT doc FROM uses WHERE term = ?")?;
        let mut counts = BTreeMap::<u64, u32>::new();
        for term in if self.is_loose { self.terms_like(term)? } else { vec![term.into()] } {
            for card in uses.query_map([term], |row| row.get(0))? {
                *counts.entry(card?).or_default() += 1;
            }
        }
        let mut cards =
            self.db.prepare_cached("SELECT deck, length FROM cards WHERE number = ?")?;
        let mut postings = Vec::new();
        for (card, count) in counts {
            let (set, length) = cards.query_row([card], |row| Ok((row.get(0)?, row.get(1)?)))?;
            postings.extend(self.sets.get(&set).map(|_| Posting { card, count, length }));
        }
        Ok(postings)
    }

    fn file(&self, card: u64) -> rusqlite::Result<File> {
        let query = "SELECT deck, path, name, size FROM cards WHERE number = ?";
        self.db.prepare_cached(query)?.query_row([card], |row| {
            let set = self.sets.get(&row.get(0)?).ok_or(rusqlite::Error::QueryReturnedNoRows)?;
            Ok(File {
                item: wire::encode(&Link { form: set.form, root: set.id.root }),
                path: row.get(1)?,
                name: row.get(2)?,
                size: row.get::<_, i64>(3)? as u64,
            })
        })
    }
}
