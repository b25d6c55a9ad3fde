//! One search across the members: whom to ask, when to stop, and how to rank what they found.

mod bm25;
mod question;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

pub use question::{Answer, CardStore, File, Posting, Question};

use crate::terms::{Use, terms};
use crate::{Likeness, WordProbe, Words};
use bm25::Statistics;
use question::{Asked, Hit, MAX_HITS, MAX_TERMS, Reply, Wanted};

/// Questions under way at once. A group of this size is searched in one round trip.
const PARALLEL: usize = 16;
/// A ranked search ends after this many answers in a row that changed none of its results.
const MAX_UNCHANGED_ANSWERS: usize = 16;
/// Once its list of results is full, a ranked search asks no more than one member in this many.
const ASKED_ONE_IN: usize = 4;
/// A ranked search may always ask this many members, since that costs too little to save on.
const MIN_MEMBER_BUDGET: usize = 32;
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

/// Which files a search looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// This many of the files that match best.
    Best(usize),
    /// Every file that has all the words.
    All,
}

/// A search in progress. It does no I/O: its caller carries the questions and the answers.
///
/// Members are identified by their index in the list given to [`Search::new`].
#[derive(Debug)]
pub struct Search {
    terms: Vec<String>,
    mode: Mode,
    /// The requests that are yet to be sent, the most promising member first.
    queue: VecDeque<Request>,
    waiting: BTreeMap<usize, Request>,
    asked: usize,
    member_budget: usize,
    /// Answers since the last one that changed the results.
    unchanged_answers: usize,
    totals: Statistics,
    hits: Vec<Hit>,
    /// Each file's index in `hits`, by its item and path.
    places: BTreeMap<(Vec<u8>, Vec<u8>), usize>,
    kept_bytes: usize,
    complete: bool,
}

#[derive(Clone, Copy, Debug)]
struct Request {
    member: usize,
    wanted: Wanted,
    page: usize,
}

impl Search {
    /// Starts a search of the members that have these words filters: those online, and the asker
    /// too. Quotes, brackets and operators in `query` are only text.
    pub fn new(query: &str, mode: Mode, members: &[&Words]) -> Result<Self, QueryError> {
        Self::probing(query, mode, members, |term| WordProbe::new(term))
    }

    /// The same for members that answer with the terms which fit each term's [`Likeness`].
    pub fn loose(query: &str, mode: Mode, members: &[&Words]) -> Result<Self, QueryError> {
        Self::probing(query, mode, members, |term| WordProbe::new(&Likeness::of(term).start()))
    }

    fn probing(
        query: &str,
        mode: Mode,
        members: &[&Words],
        probe: fn(&String) -> WordProbe,
    ) -> Result<Self, QueryError> {
        let terms = query_terms(query)?;
        let probes = Vec::from_iter(terms.iter().map(probe));
        let wanted = match mode {
            // A member ranks with less complete statistics than the asker will have, so it is asked
            // for more hits than are needed.
            Mode::Best(limit) => {
                Wanted::Best(limit.saturating_mul(2).clamp(20, MAX_HITS.into()) as u16)
            }
            Mode::All => Wanted::AllFrom(0),
        };
        let request = |member| Request { member, wanted, page: 0 };
        Ok(Self {
            mode,
            queue: rank_members(&probes, mode, members).into_iter().map(request).collect(),
            waiting: BTreeMap::new(),
            asked: 0,
            member_budget: (members.len() / ASKED_ONE_IN).max(MIN_MEMBER_BUDGET),
            unchanged_answers: 0,
            totals: Statistics::empty(terms.len()),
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
            let Some(request) = self.queue.pop_front() else { break };
            self.asked += usize::from(request.page == 0);
            self.waiting.insert(request.member, request);
            let asked = Asked {
                terms: self.terms.clone(),
                wanted: request.wanted,
                totals: self.totals.clone(),
            };
            questions.push((request.member, Question(asked)));
        }
        questions
    }

    /// Takes in a member's answer. One that does not fit the question counts as a failure.
    pub fn answered(&mut self, member: usize, Answer(reply): Answer) {
        let Some(request) = self.waiting.remove(&member) else { return };
        let Reply { statistics, hits, next } = reply;
        if statistics.having.len() != self.terms.len() {
            self.complete = false;
            return;
        }
        if request.page == 0 {
            self.totals.add(&statistics);
        }
        let known = self.hits.len();
        hits.into_iter().for_each(|hit| self.keep(hit));
        match (self.mode, next) {
            (Mode::Best(_), _) if self.ranked().iter().any(|&(place, _)| place >= known) => {
                self.unchanged_answers = 0
            }
            (Mode::Best(_), _) => self.unchanged_answers += 1,
            (Mode::All, Some(card)) if request.page + 1 < MAX_PAGES => {
                self.queue.push_back(Request {
                    member,
                    wanted: Wanted::AllFrom(card),
                    page: request.page + 1,
                });
            }
            (Mode::All, next) => self.complete &= next.is_none(),
        }
    }

    /// Gives up on a member that cannot be reached, or is too slow. Another takes its turn.
    pub fn failed(&mut self, member: usize) {
        if self.waiting.remove(&member).is_some() {
            self.member_budget += 1;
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
        let spent =
            self.unchanged_answers >= MAX_UNCHANGED_ANSWERS || self.asked >= self.member_budget;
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

    /// The results, as indices in `hits` with their scores. Ties are broken by item and path, so
    /// the order does not depend on who answered first.
    fn ranked(&self) -> Vec<(usize, f64)> {
        let scorer = self.totals.scorer();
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
fn rank_members(probes: &[WordProbe], mode: Mode, members: &[&Words]) -> Vec<usize> {
    let mut scores = vec![(0, 0.0); members.len()];
    for probe in probes {
        let having: Vec<usize> =
            (0..members.len()).filter(|&member| members[member].contains(probe)).collect();
        let weight = (members.len() as f64 / having.len() as f64).ln_1p();
        for member in having {
            scores[member].0 += 1;
            scores[member].1 += weight;
        }
    }
    let needed = if mode == Mode::All { probes.len() } else { 1 };
    let mut order: Vec<usize> =
        (0..members.len()).filter(|&member| scores[member].0 >= needed).collect();
    order.sort_by(|&a, &b| scores[b].1.total_cmp(&scores[a].1));
    order
}
