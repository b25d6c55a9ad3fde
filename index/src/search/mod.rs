//! One search across the members: whom to ask, when to stop, and how to rank what they found.

mod bm25;
mod question;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

pub use question::{Answer, File, Posting, Question, Shelf};

use crate::terms::{Use, terms};
use crate::{WordProbe, Words};
use bm25::Census;
use question::{Asked, Hit, MAX_HITS, MAX_TERMS, Reply, Wanted};

/// Questions under way at once. A group of this size is searched in one round trip.
const PARALLEL: usize = 16;
/// A ranked search ends after this many answers in a row that changed none of its results.
const PATIENCE: usize = 16;
/// Once its list is full, a ranked search asks no more than one member in this many…
const ASKED_ONE_IN: usize = 4;
/// …unless that is fewer than this, which costs too little to save on.
const ALWAYS_AFFORDABLE: usize = 32;
/// The most answers that one member's listing may take.
const MAX_PAGES: usize = 250;
/// The memory for hits: about a quarter of a million files.
const MAX_KEPT_BYTES: usize = 96 << 20;

/// Why there is nothing to search for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QueryError {
    /// Only blanks and punctuation were given.
    #[error("the query has no letters or digits")]
    NoWords,
    /// The query is too long.
    #[error("the query has more than {MAX_TERMS} different words")]
    TooLong,
}

/// Which files a search is after.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// This many of the files that match best.
    Best(usize),
    /// Every file that has all the words.
    All,
}

/// A search in progress. It does no I/O: its caller carries the questions and the answers.
///
/// Members are known by their place in the list given to [`Search::new`].
#[derive(Debug)]
pub struct Search {
    terms: Vec<String>,
    mode: Mode,
    /// Who is yet to be asked, the most promising first.
    queue: VecDeque<Errand>,
    waiting: BTreeMap<usize, Errand>,
    asked: usize,
    affordable: usize,
    /// Answers since the last one that changed the results.
    fruitless: usize,
    heard: Census,
    hits: Vec<Hit>,
    /// Each file's place among the hits, by its item and path.
    places: BTreeMap<(Vec<u8>, Vec<u8>), usize>,
    kept_bytes: usize,
    complete: bool,
}

#[derive(Clone, Copy, Debug)]
struct Errand {
    member: usize,
    wanted: Wanted,
    page: usize,
}

impl Search {
    /// Starts a search of the members that have these words filters: those online, and the asker
    /// too. Quotes, brackets and operators in `query` are only text.
    pub fn new(query: &str, mode: Mode, members: &[&Words]) -> Result<Self, QueryError> {
        let terms = query_terms(query)?;
        let wanted = match mode {
            // A member ranks on less knowledge than the asker will have, so it sends some spare.
            Mode::Best(limit) => {
                Wanted::Best(limit.saturating_mul(2).clamp(20, MAX_HITS.into()) as u16)
            }
            Mode::All => Wanted::AllFrom(0),
        };
        let errand = |member| Errand { member, wanted, page: 0 };
        Ok(Self {
            mode,
            queue: by_promise(&terms, mode, members).into_iter().map(errand).collect(),
            waiting: BTreeMap::new(),
            asked: 0,
            affordable: (members.len() / ASKED_ONE_IN).max(ALWAYS_AFFORDABLE),
            fruitless: 0,
            heard: Census::empty(terms.len()),
            hits: Vec::new(),
            places: BTreeMap::new(),
            kept_bytes: 0,
            complete: true,
            terms,
        })
    }

    /// The questions to send now, all at once. Call it at the start, and after each answer or
    /// failure. The search is over when this gives none and none is outstanding.
    pub fn ask(&mut self) -> Vec<(usize, Question)> {
        let mut questions = Vec::new();
        while self.waiting.len() < PARALLEL && !self.has_enough() {
            let Some(errand) = self.queue.pop_front() else { break };
            self.asked += usize::from(errand.page == 0);
            self.waiting.insert(errand.member, errand);
            let asked = Asked {
                terms: self.terms.clone(),
                wanted: errand.wanted,
                heard: self.heard.clone(),
            };
            questions.push((errand.member, Question(asked)));
        }
        questions
    }

    /// Takes in a member's answer. One that does not fit the question counts as a failure.
    pub fn answered(&mut self, member: usize, Answer(reply): Answer) {
        let Some(errand) = self.waiting.remove(&member) else { return };
        let Reply { census, hits, next } = reply;
        if census.having.len() != self.terms.len() {
            self.complete = false;
            return;
        }
        if errand.page == 0 {
            self.heard.add(&census);
        }
        let known = self.hits.len();
        hits.into_iter().for_each(|hit| self.keep(hit));
        match (self.mode, next) {
            (Mode::Best(_), _) if self.ranked().iter().any(|&(place, _)| place >= known) => {
                self.fruitless = 0
            }
            (Mode::Best(_), _) => self.fruitless += 1,
            (Mode::All, Some(card)) if errand.page + 1 < MAX_PAGES => {
                self.queue.push_back(Errand {
                    member,
                    wanted: Wanted::AllFrom(card),
                    page: errand.page + 1,
                });
            }
            (Mode::All, next) => self.complete &= next.is_none(),
        }
    }

    /// Gives up on a member that cannot be reached, or is too slow. Another takes its turn.
    pub fn failed(&mut self, member: usize) {
        if self.waiting.remove(&member).is_some() {
            self.affordable += 1;
            self.complete = false;
        }
    }

    /// How many members have been asked.
    pub fn asked(&self) -> usize {
        self.asked
    }

    /// Whether everyone who was asked has answered, and nothing was dropped for want of room.
    pub fn is_complete(&self) -> bool {
        self.complete && self.waiting.is_empty()
    }

    /// The files found so far, each once, with their scores, the best first.
    pub fn results(&self) -> Vec<(&File, f64)> {
        self.ranked().into_iter().map(|(place, score)| (&self.hits[place].file, score)).collect()
    }

    fn has_enough(&self) -> bool {
        let spent = self.fruitless >= PATIENCE || self.asked >= self.affordable;
        self.kept_bytes > MAX_KEPT_BYTES
            || matches!(self.mode, Mode::Best(limit) if spent && self.hits.len() >= limit)
    }

    fn keep(&mut self, hit: Hit) {
        let uses = |hit: &Hit| hit.counts.iter().copied().map(u64::from).sum::<u64>();
        if uses(&hit) == 0 || self.mode == Mode::All && hit.counts.contains(&0) {
            return;
        }
        let File { item, path, name, .. } = &hit.file;
        let key = (item.clone(), path.clone());
        // One file can have several cards, if it was published under several names.
        let place = self.places.get(&key).copied();
        if place.is_some_and(|place| uses(&self.hits[place]) >= uses(&hit)) {
            return;
        }
        self.kept_bytes +=
            2 * (size_of::<Hit>() + item.len() + path.len()) + name.len() + 4 * hit.counts.len();
        match place {
            _ if self.kept_bytes > MAX_KEPT_BYTES => self.complete = false,
            Some(place) => self.hits[place] = hit,
            None => {
                self.places.insert(key, self.hits.len());
                self.hits.push(hit);
            }
        }
    }

    /// The places and scores of the results. Ties go by identity, and not by who answered first.
    fn ranked(&self) -> Vec<(usize, f64)> {
        let scorer = self.heard.scorer();
        let scored = |&place: &usize| {
            (place, scorer.score(&self.hits[place].counts, self.hits[place].length))
        };
        let mut ranked: Vec<_> = self.places.values().map(scored).collect();
        ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
        if let Mode::Best(limit) = self.mode {
            ranked.truncate(limit);
        }
        ranked
    }
}

/// The distinct terms of a query, in order.
fn query_terms(query: &str) -> Result<Vec<String>, QueryError> {
    let mut distinct = BTreeSet::new();
    terms(query, Use::Query, |term| {
        if distinct.len() <= MAX_TERMS {
            distinct.insert(term.to_owned());
        }
    });
    match distinct.len() {
        0 => Err(QueryError::NoWords),
        1..=MAX_TERMS => Ok(distinct.into_iter().collect()),
        _ => Err(QueryError::TooLong),
    }
}

/// The members worth asking, by the sum of the inverse peer frequencies of the terms they have.
fn by_promise(terms: &[String], mode: Mode, members: &[&Words]) -> Vec<usize> {
    let mut promise = vec![(0, 0.0); members.len()];
    for probe in terms.iter().map(|term| WordProbe::new(term)) {
        let having: Vec<usize> =
            (0..members.len()).filter(|&member| members[member].contains(&probe)).collect();
        let weight = (members.len() as f64 / having.len() as f64).ln_1p();
        for member in having {
            promise[member].0 += 1;
            promise[member].1 += weight;
        }
    }
    let needed = if mode == Mode::All { terms.len() } else { 1 };
    let mut order: Vec<usize> =
        (0..members.len()).filter(|&member| promise[member].0 >= needed).collect();
    order.sort_by(|&a, &b| promise[b].1.total_cmp(&promise[a].1));
    order
}
