//! Searches a collection that is spread over members, and compares that with one central index.

mod collection;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::convert::Infallible;

use nines_index::{Card, CardStore, File, Mode, Posting, QueryError, Search, Words};
use rand::seq::index;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::weighted::WeightedIndex;
use serde::Serialize;

pub use collection::{Collection, CollectionError};

use crate::plot::Chart;

/// The length of the list of results that is judged.
const RESULTS: usize = 20;
/// The shape of the Weibull distribution of files per member in the replication paper's workgroup.
const UNEVENNESS: f64 = 0.69;

/// How a collection is spread.
#[derive(Clone, Copy, Debug)]
pub struct Experiment {
    /// The members, all of them online. At least one.
    pub members: usize,
    /// How many members beside its publisher keep a file's card.
    pub copies: usize,
    /// The seed of every draw.
    pub seed: u64,
}

/// Means over the queries.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Outcome {
    /// The share of the first 20 results that is relevant.
    pub precision: f64,
    /// The same, from one BM25 index of all the documents.
    pub central: f64,
    /// `precision` as a multiple of `central`.
    pub ratio: f64,
    /// The share of the central index's results that the members found too.
    pub agreement: f64,
    /// The members asked.
    pub asked: f64,
    /// The most members asked for any query.
    pub most_asked: usize,
    /// The bytes of questions and answers.
    pub bytes: f64,
    /// For the first result, the first two and so on: the precision of the members, and the central.
    pub by_rank: Vec<(f64, f64)>,
}

/// One member's index. A card's number is its document's place in the collection.
#[derive(Default)]
struct Member<'a> {
    postings: BTreeMap<&'a str, Vec<Posting>>,
    totals: (u64, u64),
}

impl<'a> Member<'a> {
    fn add(&mut self, document: usize, card: &'a Card) {
        let length = card.length();
        self.totals = (self.totals.0 + 1, self.totals.1 + u64::from(length));
        for (term, count) in card.terms() {
            self.postings.entry(term).or_default().push(Posting {
                card: document as u64,
                count,
                length,
            });
        }
    }
}

impl CardStore for Member<'_> {
    type Error = Infallible;

    fn totals(&self) -> Result<(u64, u64), Infallible> {
        Ok(self.totals)
    }

    fn postings(&self, term: &str) -> Result<Vec<Posting>, Infallible> {
        Ok(self.postings.get(term).cloned().unwrap_or_default())
    }

    /// The item and the name are as long as real ones, and the size tells which document it is.
    fn file(&self, card: u64) -> Result<File, Infallible> {
        Ok(File {
            item: card.to_be_bytes().repeat(4),
            path: Vec::new(),
            name: format!("{card}.txt"),
            size: card,
        })
    }
}

/// Members, with the words filters that they would gossip.
struct Group<'a> {
    members: Vec<Member<'a>>,
    filters: Vec<Words>,
}

struct Found {
    documents: Vec<usize>,
    asked: usize,
    bytes: usize,
}

impl<'a> Group<'a> {
    fn new<K: IntoIterator<Item = usize>>(
        size: usize,
        cards: &'a [Card],
        mut keepers: impl FnMut() -> K,
    ) -> Self {
        let mut members: Vec<_> = (0..size).map(|_| Member::default()).collect();
        for (document, card) in cards.iter().enumerate() {
            keepers().into_iter().for_each(|member| members[member].add(document, card));
        }
        let filters = members.iter().map(|member| Words::new(member.postings.keys())).collect();
        Self { members, filters }
    }

    /// Members answer in the order in which they were asked.
    fn search(&self, query: &str) -> Result<Found, QueryError> {
        let mut search =
            Search::new(query, Mode::Best(RESULTS), &self.filters.iter().collect::<Vec<_>>())?;
        let (mut sent, mut bytes) = (VecDeque::from(search.ask()), 0);
        while let Some((member, question)) = sent.pop_front() {
            let Ok(answer) = question.answer(&self.members[member]);
            bytes += question.encode().len() + answer.encode().len();
            search.answered(member, answer);
            sent.extend(search.ask());
        }
        let documents = search.results().iter().map(|(file, _)| file.size as usize).collect();
        Ok(Found { documents, asked: search.asked(), bytes })
    }
}

impl Experiment {
    /// Runs every query, and tells `progress` how many are done, and of how many.
    pub fn run(
        &self,
        collection: &Collection,
        mut progress: impl FnMut(usize, usize),
    ) -> Result<Outcome, QueryError> {
        let card = |(id, text): &(String, String)| {
            Card::new(b"", &format!("{id}.txt"), 0, &[], text).expect("the empty path is valid")
        };
        let cards: Vec<Card> = collection.documents.iter().map(card).collect();
        let (spread, central) = (self.spread(&cards), Group::new(1, &cards, || [0]));
        let queries = collection.queries.len();
        let mut by_rank = vec![(0.0, 0.0); RESULTS];
        let (mut asked, mut most_asked, mut bytes, mut shared, mut listed) = (0, 0, 0, 0, 0);
        for (done, (query, relevant)) in collection.queries.iter().enumerate() {
            let (ours, best) = (spread.search(query)?, central.search(query)?);
            for (first, sums) in (1..).zip(&mut by_rank) {
                sums.0 += precision(&ours, relevant, first) / queries as f64;
                sums.1 += precision(&best, relevant, first) / queries as f64;
            }
            shared +=
                best.documents.iter().filter(|document| ours.documents.contains(document)).count();
            listed += best.documents.len();
            (asked, most_asked, bytes) =
                (asked + ours.asked, most_asked.max(ours.asked), bytes + ours.bytes);
            progress(done + 1, queries);
        }
        let (precision, central) = by_rank[RESULTS - 1];
        Ok(Outcome {
            precision,
            central,
            ratio: if precision == central { 1.0 } else { precision / central },
            agreement: shared as f64 / listed.max(1) as f64,
            asked: asked as f64 / queries as f64,
            most_asked,
            bytes: bytes as f64 / queries as f64,
            by_rank,
        })
    }

    /// Publishers are drawn unevenly, and the other keepers of a card evenly.
    fn spread<'a>(&self, cards: &'a [Card]) -> Group<'a> {
        let (members, rng) = (self.members, &mut ChaCha8Rng::seed_from_u64(self.seed));
        let share =
            |member| (-(1.0 - (member as f64 + 0.5) / members as f64).ln()).powf(1.0 / UNEVENNESS);
        let publishers = WeightedIndex::new((0..members).map(share)).expect("at least one member");
        Group::new(members, cards, || {
            let publisher = rng.sample(&publishers);
            let others = index::sample(rng, members - 1, self.copies.min(members - 1));
            others
                .into_iter()
                .map(move |other| (publisher + 1 + other) % members)
                .chain([publisher])
        })
    }

    /// Precision against the length of the list.
    pub fn chart(&self, outcome: &Outcome) -> Chart {
        let ranks = || (1..).map(f64::from).zip(outcome.by_rank.iter().copied());
        let title = format!("Search over {} members, asking {:.0}", self.members, outcome.asked);
        Chart::new(title, "results read", "share of them that is relevant")
            .line("the members", ranks().map(|(rank, pair)| (rank, pair.0)))
            .line("one central index", ranks().map(|(rank, pair)| (rank, pair.1)))
    }
}

fn precision(found: &Found, relevant: &BTreeSet<usize>, first: usize) -> f64 {
    found.documents.iter().take(first).filter(|document| relevant.contains(document)).count() as f64
        / first as f64
}

#[cfg(test)]
mod tests {
    use std::fmt::Write;

    use super::*;

    /// Documents of common words, in which each of 40 topics raises the chance of six words.
    fn topical() -> Collection {
        let rng = &mut ChaCha8Rng::seed_from_u64(1);
        let common = rand_distr::Zipf::new(3000.0, 1.0).unwrap();
        let (mut documents, mut queries, mut judgements) =
            (String::new(), String::new(), String::new());
        for document in 1..=800 {
            let topic = 1 + document % 40;
            writeln!(documents, ".I {document}\n.W").unwrap();
            for _ in 0..rng.random_range(30..200) {
                let own = 100 + 6 * topic + rng.random_range(0..6);
                let word = if rng.random_bool(0.03) { own } else { rng.sample(common) as u32 };
                writeln!(documents, "9{word:04}").unwrap();
            }
            writeln!(judgements, "{topic} {document}").unwrap();
        }
        for topic in 1..=40 {
            writeln!(queries, ".I {topic}\n.W\n90001 90007").unwrap();
            (0..4).for_each(|word| writeln!(queries, "9{:04}", 100 + 6 * topic + word).unwrap());
        }
        Collection::parse(&documents, &queries, &judgements).unwrap()
    }

    #[test]
    fn members_search_nearly_as_well_as_one_central_index() {
        let collection = topical();
        let run = |members| {
            Experiment { members, copies: 3, seed: 1 }.run(&collection, |_, _| ()).unwrap()
        };
        let (alone, small, large) = (run(1), run(12), run(400));
        assert!(alone.central > 0.3 && alone.agreement == 1.0, "{alone:?}");
        assert!(small.ratio >= 0.97, "{small:?}");
        assert!(large.ratio >= 0.9 && large.most_asked <= 100, "{large:?}");
    }
}
