//! The words filter: which search terms a member's index has.

use crate::filter::{Filter, Hashed};

/// With ten bits a word, a full filter has under 1% of false positives. Each costs one needless
/// question.
const BITS_SET_PER_WORD: usize = 6;
const ROOM_PER_WORD_BITS: usize = 10;

/// One member's search terms, as a Bloom filter. Cloning it copies no bits.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Words(Filter);

impl Words {
    /// The filter of exactly these distinct terms.
    pub fn new(terms: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self::default().rebuilt(terms)
    }

    /// As [`Words::new`], but of this filter's size if that suits, so that the difference is small.
    pub fn rebuilt(&self, terms: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let terms: Vec<_> = terms.into_iter().collect();
        self.with_terms(&terms.iter().map(AsRef::as_ref).collect::<Vec<_>>())
    }

    /// Not generic, so that the hashing is compiled here, with this crate's optimisation.
    fn with_terms(&self, terms: &[&str]) -> Self {
        let keys = terms.iter();
        Self(self.0.rebuilt::<BITS_SET_PER_WORD>(ROOM_PER_WORD_BITS, terms.len(), keys))
    }

    /// As [`Words::rebuilt`], for `count` terms that are too many to hold in memory. It leaves room
    /// for [`Words::with`].
    pub fn refilled(&self, count: usize, terms: &mut dyn Iterator<Item = String>) -> Self {
        Self(self.0.rebuilt::<BITS_SET_PER_WORD>(ROOM_PER_WORD_BITS, count + count / 4, terms))
    }

    /// This filter with more terms, unless it would be so full that it should be refilled.
    pub fn with(&self, terms: &mut dyn Iterator<Item = &str>) -> Option<Self> {
        self.0.with(terms.map(|term| WordProbe::new(term).0)).map(Self)
    }

    /// A filter that matches every term, for a member whose terms are not known. It is never sent.
    pub fn all() -> Self {
        Self(Filter::full())
    }

    /// Whether the member may have the probe's term.
    pub fn contains(&self, probe: &WordProbe) -> bool {
        self.0.contains(&probe.0)
    }

    pub fn filter(&self) -> &Filter {
        &self.0
    }
}

impl From<Filter> for Words {
    fn from(filter: Filter) -> Self {
        Self(filter)
    }
}

/// A search term, hashed once to be tested against many members' [`Words`].
#[derive(Clone, Copy, Debug)]
pub struct WordProbe(Hashed<BITS_SET_PER_WORD>);

impl WordProbe {
    pub fn new(term: &str) -> Self {
        Self(Hashed::new(term.as_bytes()))
    }
}
