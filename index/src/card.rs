//! The card: all that a member needs in order to find a file that it does not have.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::terms::{Use, is_term, terms};
use crate::wire::{self, WireError, check};

/// The longest path that Linux takes.
const MAX_PATH_BYTES: usize = 4096;
/// A name of 255 characters, in any script.
const MAX_NAME_BYTES: usize = 1024;
/// Far more tags than anyone types, and each as long as a sentence.
const MAX_TAGS: usize = 64;
const MAX_TAG_BYTES: usize = 256;
/// Room for some 45,000 distinct words: more than a long novel has.
const MAX_VOCABULARY_BYTES: usize = 480 << 10;
/// The most that a term takes on a card beside its letters: its length and its count.
const TERM_OVERHEAD_BYTES: usize = 5;
/// The longest [`Card::indexed_text`]. Four mebibytes of Chinese come to about this much.
const MAX_INDEXED_BYTES: u64 = 16 << 20;
/// How many times a word in a file's name or tags is counted, since it says more about the file
/// than one in its text.
const LABEL_COUNT: u32 = 3;

/// A file's name, size and tags, and how often it has each term.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Card(Fields);

/// A card's fields. They are a private type, so that no `Card` can be deserialized without being
/// checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Fields {
    #[serde(with = "serde_bytes")]
    path: Vec<u8>,
    name: String,
    size: u64,
    tags: Vec<String>,
    /// In order of term.
    terms: Vec<(String, u32)>,
}

impl Card {
    /// The longest encoded card.
    pub const MAX_BYTES: usize = 512 << 10;

    /// The card of a file with this `text`, which may be empty. `path` is its place in a published
    /// folder, with `/` between the parts, and is empty for what was published itself.
    ///
    /// Only a bad path is an error. Whatever exceeds another limit is left out.
    pub fn new(
        path: &[u8],
        name: &str,
        size: u64,
        tags: &[String],
        text: &str,
    ) -> Result<Self, WireError> {
        let name = clip(name, MAX_NAME_BYTES).to_owned();
        check_place(path, &name)?;
        let tags: Vec<String> =
            tags.iter().take(MAX_TAGS).map(|tag| clip(tag, MAX_TAG_BYTES).to_owned()).collect();
        let mut counter = TermCounter::default();
        tags.iter().chain([&name]).for_each(|label| counter.add(label, LABEL_COUNT));
        let folders = path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
        counter.add(&String::from_utf8_lossy(&path[..folders]), 1);
        counter.add(text, 1);
        Ok(Self(Fields {
            path: path.to_vec(),
            name,
            size,
            tags,
            terms: counter.counts.into_iter().collect(),
        }))
    }

    /// The card as it is stored and sent.
    pub fn encode(&self) -> Vec<u8> {
        wire::encode(&self.0)
    }

    /// Reads and checks what [`Self::encode`] wrote.
    pub fn decode(bytes: &[u8]) -> Result<Self, WireError> {
        let card: Fields = wire::decode(bytes, Self::MAX_BYTES)?;
        check_place(&card.path, &card.name)?;
        check(
            card.tags.len() <= MAX_TAGS && card.tags.iter().all(|tag| tag.len() <= MAX_TAG_BYTES),
            "tags",
        )?;
        check(card.terms.iter().all(|(term, count)| is_term(term) && *count > 0), "terms")?;
        check(card.terms.is_sorted_by(|a, b| a.0 < b.0), "terms")?;
        let indexed: u64 = card.terms.iter().map(|(term, count)| indexed_bytes(term, *count)).sum();
        check(indexed <= MAX_INDEXED_BYTES, "counts")?;
        Ok(Self(card))
    }

    /// The file's place in a published folder, or nothing. It never leads out of the folder.
    pub fn path(&self) -> &[u8] {
        &self.0.path
    }

    /// The file's own name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The file's size in bytes.
    pub fn size(&self) -> u64 {
        self.0.size
    }

    /// Each term, in order, with how often the file has it.
    pub fn terms(&self) -> impl Iterator<Item = (&str, u32)> {
        self.0.terms.iter().map(|(term, count)| (term.as_str(), *count))
    }

    /// The sum of the counts.
    pub fn length(&self) -> u32 {
        self.terms().map(|(_, count)| count).sum()
    }

    /// Each term as often as the file has it, with blanks between: the text to give to FTS5.
    pub fn indexed_text(&self) -> String {
        self.terms()
            .flat_map(|(term, count)| std::iter::repeat_n([term, " "], count as usize))
            .flatten()
            .collect()
    }
}

/// Counts terms until a card is full.
#[derive(Default)]
struct TermCounter {
    counts: BTreeMap<String, u32>,
    vocabulary_bytes: usize,
    indexed_bytes: u64,
}

impl TermCounter {
    fn add(&mut self, text: &str, times: u32) {
        terms(text, Use::Index, |term| {
            let indexed = self.indexed_bytes + indexed_bytes(term, times);
            let vocabulary = self.vocabulary_bytes + term.len() + TERM_OVERHEAD_BYTES;
            match self.counts.get_mut(term) {
                _ if indexed > MAX_INDEXED_BYTES => return,
                Some(count) => *count += times,
                None if vocabulary > MAX_VOCABULARY_BYTES => return,
                None => {
                    self.counts.insert(term.to_owned(), times);
                    self.vocabulary_bytes = vocabulary;
                }
            }
            self.indexed_bytes = indexed;
        });
    }
}

fn indexed_bytes(term: &str, count: u32) -> u64 {
    (term.len() as u64 + 1) * u64::from(count)
}

/// Checks the path and the name of a card or of a hit.
pub(crate) fn check_place(path: &[u8], name: &str) -> Result<(), WireError> {
    let plain = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
    let inside = path.is_empty() || path.split(|&byte| byte == b'/').all(plain);
    check(path.len() <= MAX_PATH_BYTES && inside, "path")?;
    check(name.len() <= MAX_NAME_BYTES, "name")
}

/// The longest start of `text` that has at most `bytes` bytes.
pub(crate) fn clip(text: &str, bytes: usize) -> &str {
    let end = (0..=bytes.min(text.len())).rev().find(|&end| text.is_char_boundary(end));
    &text[..end.unwrap_or(0)]
}

#[cfg(test)]
mod tests {
    use super::*;

    const FROZEN: &[u8] = b"\x01\x0adocs/a\xff.md\x04a.md\xac\x02\x01\x03Red\
        \x06\x01a\x03\x03doc\x01\x02md\x03\x03red\x03\x04wing\x02\x03\xe7\xbf\xbc\x01";

    fn sample() -> Card {
        Card::new(b"docs/a\xff.md", "a.md", 300, &["Red".into()], "Wings, winged 翼").unwrap()
    }

    #[test]
    fn the_encoding_is_frozen() {
        assert_eq!(sample().encode(), FROZEN);
        assert_eq!(Card::decode(FROZEN), Ok(sample()));
        assert_eq!(sample().indexed_text(), "a a a doc md md md red red red wing wing 翼 ");
        assert_eq!(sample().length(), 13);
    }

    #[test]
    fn cut_padded_and_newer_cards_are_refused() {
        assert!((0..FROZEN.len()).all(|end| Card::decode(&FROZEN[..end]).is_err()));
        assert!(Card::decode(&[FROZEN, b"\0"].concat()).is_err());
        assert_eq!(Card::decode(b"\x02"), Err(WireError::Version(2)));
        assert_eq!(Card::decode(&vec![1; 1 << 20]), Err(WireError::TooLong(Card::MAX_BYTES)));
    }

    #[test]
    fn cards_that_would_harm_an_index_or_leave_their_folder_are_refused() {
        let refused = |fields: Fields| Card::decode(&wire::encode(&fields)).unwrap_err();
        for path in ["/etc", "a/../b", "a//b", "a\0"] {
            assert_eq!(
                refused(Fields { path: path.into(), ..sample().0 }),
                WireError::Invalid("path")
            );
        }
        for (terms, what) in [
            (vec![("a\" OR b".into(), 1)], "terms"),
            (vec![("a".into(), 1), ("a".into(), 1)], "terms"),
            (vec![("a".into(), u32::MAX)], "counts"),
        ] {
            assert_eq!(refused(Fields { terms, ..sample().0 }), WireError::Invalid(what));
        }
    }

    #[test]
    fn a_file_past_every_limit_still_gets_a_valid_card_with_its_name() {
        let text: String = (0..70_000).map(|number| format!("{number:09} ")).collect();
        let tags = vec!["語".repeat(100); 100];
        let name = format!("zebra {}", "é".repeat(1000));
        let card = Card::new(&[b'x'; MAX_PATH_BYTES], &name, u64::MAX, &tags, &text).unwrap();
        assert!(card.terms().any(|(term, _)| term == "zebra"));
        assert_eq!(Card::decode(&card.encode()), Ok(card));
    }
}
