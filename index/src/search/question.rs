//! What one member asks of another, and how the other answers from its cards.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::bm25::Statistics;
use crate::card::check_place;
use crate::terms::is_term;
use crate::wire::{self, WireError, at_most, check};

/// The most distinct terms in one query: about a long paragraph.
pub(super) const MAX_TERMS: usize = 128;
/// The most hits in one answer, as a rule about 100 kB. A longer listing continues in further
/// answers.
pub(super) const MAX_HITS: u16 = 1000;
/// The longest [`File::item`]: room for a hash, and whatever else a link needs.
const MAX_ITEM_BYTES: usize = 128;

/// One member's cards, as the answering side reads them.
pub trait CardStore {
    /// Why they could not be read.
    type Error;

    /// How many cards there are, and the sum of their [lengths](crate::Card::length).
    fn totals(&self) -> Result<(u64, u64), Self::Error>;

    /// Each card that has `term`, once, in any order.
    fn postings(&self, term: &str) -> Result<Vec<Posting>, Self::Error>;

    /// The file that a card stands for.
    fn file(&self, card: u64) -> Result<File, Self::Error>;
}

/// One card's use of one term.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Posting {
    /// The store's own number for the card, such as its row id.
    pub card: u64,
    /// How often the card has the term.
    pub count: u32,
    /// The card's [length](crate::Card::length).
    pub length: u32,
}

/// A file that was found. Its `item` and `path` together identify it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct File {
    /// Names the published file or folder, in at most 128 bytes that are the same on every member.
    #[serde(with = "serde_bytes")]
    pub item: Vec<u8>,
    /// As on its [`Card`](crate::Card).
    #[serde(with = "serde_bytes")]
    pub path: Vec<u8>,
    /// As on its card.
    pub name: String,
    /// As on its card.
    pub size: u64,
}

/// What a [`Search`](crate::Search) asks of one member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Question(pub(super) Asked);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Asked {
    pub(super) terms: Vec<String>,
    pub(super) wanted: Wanted,
    /// The statistics summed over the answers so far, so that a member with few cards still knows
    /// which terms are rare.
    pub(super) totals: Statistics,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Wanted {
    /// This many of the best cards.
    Best(u16),
    /// The cards that have every term, from this card number on.
    AllFrom(u64),
}

/// What a member replies. It holds counts and no scores, so that the asker can rank all alike.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer(pub(super) Reply);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Reply {
    pub(super) statistics: Statistics,
    #[serde(deserialize_with = "at_most::<_, _, { MAX_HITS as usize }>")]
    pub(super) hits: Vec<Hit>,
    /// The card number at which a listing continues, if it is not complete.
    pub(super) next: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Hit {
    pub(super) file: File,
    pub(super) length: u32,
    /// How often it has each term of the query.
    #[serde(deserialize_with = "at_most::<_, _, MAX_TERMS>")]
    pub(super) counts: Vec<u32>,
}

impl Question {
    /// The longest encoded question.
    pub const MAX_BYTES: usize = 16 << 10;

    /// The question as it is sent.
    pub fn encode(&self) -> Vec<u8> {
        wire::encode(&self.0)
    }

    /// Reads and checks what [`Self::encode`] wrote.
    pub fn decode(bytes: &[u8]) -> Result<Self, WireError> {
        let asked: Asked = wire::decode(bytes, Self::MAX_BYTES)?;
        check((1..=MAX_TERMS).contains(&asked.terms.len()), "terms")?;
        check(asked.terms.iter().all(|term| is_term(term)), "terms")?;
        check(asked.terms.is_sorted_by(|a, b| a < b), "terms")?;
        check(asked.totals.having.len() == asked.terms.len(), "counts")?;
        check(!matches!(asked.wanted, Wanted::Best(hits) if hits > MAX_HITS), "limit")?;
        Ok(Self(asked))
    }

    /// Answers from a member's own cards. The store should not change during the call.
    pub fn answer<S: CardStore>(&self, store: &S) -> Result<Answer, S::Error> {
        let Asked { terms, wanted, totals } = &self.0;
        let mut postings =
            terms.iter().map(|term| store.postings(term)).collect::<Result<Vec<_>, _>>()?;
        postings.iter_mut().for_each(|list| list.sort_unstable_by_key(|posting| posting.card));
        let (cards, length) = store.totals()?;
        let statistics = Statistics {
            cards,
            length,
            having: postings.iter().map(|list| list.len() as u64).collect(),
        };
        let (chosen, next) = match *wanted {
            Wanted::Best(hits) => {
                let mut known = totals.clone();
                known.add(&statistics);
                (best(&postings, &known, hits.into()), None)
            }
            Wanted::AllFrom(first) => {
                let having_all = |card: &u64| {
                    *card >= first && postings.iter().all(|list| find(list, *card).is_some())
                };
                let mut cards = postings[0].iter().map(|posting| posting.card).filter(having_all);
                (cards.by_ref().take(MAX_HITS.into()).collect(), cards.next())
            }
        };
        let hit = |card: u64| {
            let uses = postings.iter().map(|list| find(list, card));
            let length = uses.clone().flatten().next().map_or(0, |posting| posting.length);
            let counts = uses.map(|posting| posting.map_or(0, |posting| posting.count)).collect();
            Ok(Hit { file: store.file(card)?, length, counts })
        };
        let hits = chosen.into_iter().map(hit).collect::<Result<_, _>>()?;
        Ok(Answer(Reply { statistics, hits, next }))
    }
}

fn find(postings: &[Posting], card: u64) -> Option<&Posting> {
    postings.binary_search_by_key(&card, |posting| posting.card).ok().map(|at| &postings[at])
}

/// The numbers of the `hits` best cards.
fn best(postings: &[Vec<Posting>], statistics: &Statistics, hits: usize) -> Vec<u64> {
    let scorer = statistics.scorer();
    let mut scores = BTreeMap::<u64, f64>::new();
    for (term, list) in postings.iter().enumerate() {
        for &Posting { card, count, length } in list {
            *scores.entry(card).or_default() += scorer.part(term, count, length);
        }
    }
    let mut ranked: Vec<_> = scores.into_iter().collect();
    ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
    ranked.into_iter().take(hits).map(|(card, _)| card).collect()
}

impl Answer {
    /// The longest encoded answer: a thousand hits, each with the longest path and name.
    pub const MAX_BYTES: usize = 6 << 20;

    /// The answer as it is sent.
    pub fn encode(&self) -> Vec<u8> {
        wire::encode(&self.0)
    }

    /// Reads and checks what [`Self::encode`] wrote.
    pub fn decode(bytes: &[u8]) -> Result<Self, WireError> {
        let reply: Reply = wire::decode(bytes, Self::MAX_BYTES)?;
        for Hit { file, counts, .. } in &reply.hits {
            check_place(&file.path, &file.name)?;
            check(file.item.len() <= MAX_ITEM_BYTES, "item")?;
            check(counts.len() == reply.statistics.having.len(), "counts")?;
        }
        Ok(Self(reply))
    }
}
