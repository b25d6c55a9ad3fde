//! The holdings filter: which blobs a member hoards, and which it holds a fragment of and at what
//! width.

use std::sync::OnceLock;

use crate::filter::{Filter, Hashed};

/// A term is two keys of ten bits each. `bloomfilter` derives all of a key's bits from two hashes,
/// which in a small filter puts a floor under the rate of false positives. With two keys that floor
/// is squared.
const BITS_SET_PER_KEY: usize = 10;
/// With 32 bits a term, a full filter has 2.5 false positives in ten million. A blob is looked up
/// under two terms, so even 10,000 members with full filters give it only 0.005 false holders.
const ROOM_PER_KEY_BITS: usize = 16;
const MAX_WIDTH: u8 = 10;

/// What a member says it has of a blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// The whole blob.
    Hoards,
    /// A fragment of this many rows, 1 to 10.
    Holds(u8),
}

/// One member's claims, as a Bloom filter. Cloning it copies no bits.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Holdings(Filter);

impl Holdings {
    /// The filter of exactly these claims, one for each blob.
    pub fn new(claims: impl IntoIterator<Item = ([u8; 32], Claim)>) -> Self {
        Self::default().rebuilt(claims)
    }

    /// As [`Holdings::new`], but of this filter's size if that suits, so that the difference is small.
    pub fn rebuilt(&self, claims: impl IntoIterator<Item = ([u8; 32], Claim)>) -> Self {
        let mut terms = Vec::new();
        for (blob, claim) in claims {
            match claim {
                Claim::Hoards => terms.push((Kind::File, blob)),
                Claim::Holds(0) => {}
                Claim::Holds(1) => terms.push((Kind::Frag, blob)),
                Claim::Holds(width) => {
                    terms.extend([(Kind::Frag, blob), (Kind::Wide(width.min(MAX_WIDTH)), blob)]);
                }
            }
        }
        self.with_terms(&terms)
    }

    /// Not generic, so that the hashing is compiled here, with this crate's optimisation.
    fn with_terms(&self, terms: &[(Kind, [u8; 32])]) -> Self {
        let keys = terms.iter().flat_map(|(kind, blob)| kind.keys(blob));
        Self(self.0.rebuilt::<BITS_SET_PER_KEY>(ROOM_PER_KEY_BITS, terms.len() * 2, keys))
    }

    /// What the member claims of the probe's blob. It is a hint, wrong less than once in a million.
    pub fn claim(&self, probe: &BlobProbe) -> Option<Claim> {
        let has = |term: &Term| self.0.contains(&term[0]) && self.0.contains(&term[1]);
        if has(&probe.file) {
            return Some(Claim::Hoards);
        }
        let width = || (2..=MAX_WIDTH).find(|&width| has(probe.wide(width))).unwrap_or(1);
        has(&probe.frag).then(|| Claim::Holds(width()))
    }

    pub fn filter(&self) -> &Filter {
        &self.0
    }
}

impl From<Filter> for Holdings {
    fn from(filter: Filter) -> Self {
        Self(filter)
    }
}

/// A blob's terms, hashed once to be tested against many members' [`Holdings`].
#[derive(Clone, Debug)]
pub struct BlobProbe {
    blob: [u8; 32],
    file: Term,
    frag: Term,
    /// For the widths from 2 up. Most lookups need few of them, or none.
    wide: [OnceLock<Term>; MAX_WIDTH as usize - 1],
}

impl BlobProbe {
    pub fn new(blob: &[u8; 32]) -> Self {
        let (file, frag) = (Kind::File.term(blob), Kind::Frag.term(blob));
        Self { blob: *blob, file, frag, wide: Default::default() }
    }

    fn wide(&self, width: u8) -> &Term {
        self.wide[usize::from(width) - 2].get_or_init(|| Kind::Wide(width).term(&self.blob))
    }

    /// The bit positions of the first key of the `File` term and of the `Frag` term. A member that
    /// claims the blob has all the bits of one of them.
    pub(crate) fn first_keys(&self) -> [[u32; BITS_SET_PER_KEY]; 2] {
        [self.file[0].0, self.frag[0].0]
    }
}

type Term = [Hashed<BITS_SET_PER_KEY>; 2];

#[derive(Clone, Copy)]
enum Kind {
    File,
    Frag,
    /// A fragment's width. It is set in addition to `Frag`, so that a member without the blob is
    /// ruled out by two tests, not eleven.
    Wide(u8),
}

impl Kind {
    fn term(self, blob: &[u8; 32]) -> Term {
        let [first, second] = self.keys(blob);
        [Hashed::new(&first), Hashed::new(&second)]
    }

    fn keys(self, blob: &[u8; 32]) -> [[u8; 38]; 2] {
        let prefix = match self {
            Self::File => *b"File_",
            Self::Frag => *b"Frag_",
            Self::Wide(width) => [b'W', b'i', b'd', b'e', width],
        };
        [0, 1].map(|half| {
            let mut key = [half; 38];
            key[..5].copy_from_slice(&prefix);
            key[5..37].copy_from_slice(blob);
            key
        })
    }
}
