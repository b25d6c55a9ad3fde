//! Turns text into the terms that are indexed and asked for.
//!
//! Cards hold terms, so these rules are part of the card format.

use rust_stemmers::{Algorithm, Stemmer};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// Longer words are cut, in documents and queries alike. A SHA-256 hash in hex just fits.
const MAX_TERM_BYTES: usize = 64;

/// What the terms are for. A text is indexed under more terms than a query for it needs.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Use {
    /// Also the parts of `camelCase` and `report2024`, and each Chinese or Japanese character.
    Index,
    /// Whole words and pairs of characters only, so that letter case makes no difference.
    Query,
}

/// Calls `emit` with each term of `text`, repeats included.
pub(crate) fn terms(text: &str, purpose: Use, mut emit: impl FnMut(&str)) {
    let stemmer = Stemmer::create(Algorithm::English);
    // Composing again puts Korean syllables and Japanese voicing marks back together.
    let plain = text.chars().stream_safe().nfkd().filter(|&c| !is_ignored(c)).nfc();
    let (mut run, mut kind) = (Vec::new(), Kind::Gap);
    for c in plain.chain([' ']) {
        let next = Kind::of(c, kind);
        if next != kind {
            match kind {
                Kind::Word => word(&run, purpose, &stemmer, &mut emit),
                Kind::Unspaced => pairs(&run, purpose, &mut emit),
                Kind::Gap => {}
            }
            run.clear();
            kind = next;
        }
        run.push(c);
    }
}

/// Whether `term` is one token to the `ascii` tokenizer of FTS5, which would leave it as it is.
pub(crate) fn is_term(term: &str) -> bool {
    (1..=MAX_TERM_BYTES).contains(&term.len())
        && term.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | 0x80..))
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Gap,
    Word,
    /// A script that has no blanks between words, or that glues particles to them.
    Unspaced,
}

impl Kind {
    fn of(c: char, previous: Self) -> Self {
        match c {
            _ if c.is_ascii_alphanumeric() => Self::Word,
            _ if is_combining_mark(c) => previous,
            _ if !c.is_alphanumeric() => Self::Gap,
            '\u{0e00}'..='\u{0eff}' // Thai and Lao
            | '\u{1000}'..='\u{109f}' // Burmese
            | '\u{1780}'..='\u{17ff}' // Khmer
            | '\u{3005}'..='\u{9fff}' // kana and Han
            | '\u{ac00}'..='\u{d7af}' // Hangul
            | '\u{f900}'..='\u{faff}'
            | '\u{20000}'..='\u{3ffff}' => Self::Unspaced,
            _ => Self::Word,
        }
    }
}

/// Accents, and the invisible characters that may stand inside a word.
fn is_ignored(c: char) -> bool {
    matches!(
        c,
        '\u{300}'..='\u{36f}' | '\u{ad}' | '\u{200c}' | '\u{200d}' | '\u{2060}' | '\u{feff}'
    ) || matches!(c, '\u{fe00}'..='\u{fe0f}' | '\u{e0100}'..='\u{e01ef}')
}

fn word(run: &[char], purpose: Use, stemmer: &Stemmer, emit: &mut impl FnMut(&str)) {
    let mut stem = |letters: &[char]| emit(&stemmer.stem(&fold(letters)));
    stem(run);
    if purpose == Use::Query || run.len() > MAX_TERM_BYTES {
        return;
    }
    let starts_part = |&at: &usize| {
        let (before, here) = (run[at - 1], run[at]);
        let ends_acronym = || run.get(at + 1).is_some_and(|after| after.is_lowercase());
        before.is_numeric() != here.is_numeric()
            || here.is_uppercase() && (before.is_lowercase() || ends_acronym())
    };
    let mut start = 0;
    for end in (1..run.len()).filter(starts_part).chain([run.len()]) {
        if (2..run.len()).contains(&(end - start)) {
            stem(&run[start..end]);
        }
        start = end;
    }
}

/// Folds letter case. Mapping through upper case makes `ß` equal `ss`, and a final sigma equal any
/// other.
fn fold(letters: &[char]) -> String {
    let lower = letters.iter().flat_map(|c| c.to_lowercase());
    let mut bytes = 0;
    let fits = |c: &char| {
        bytes += c.len_utf8();
        bytes <= MAX_TERM_BYTES
    };
    lower.flat_map(char::to_uppercase).flat_map(char::to_lowercase).take_while(fits).collect()
}

fn pairs(run: &[char], purpose: Use, emit: &mut impl FnMut(&str)) {
    for at in 0..run.len() {
        if purpose == Use::Index || run.len() == 1 {
            emit(run[at].encode_utf8(&mut [0; 4]));
        }
        if let Some(pair) = run.get(at..at + 2) {
            emit(&String::from_iter(pair));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn list(text: &str, purpose: Use) -> Vec<String> {
        let mut list = Vec::new();
        terms(text, purpose, |term| list.push(term.to_owned()));
        list
    }

    fn finds(query: &str, text: &str) -> bool {
        let (wanted, indexed) = (list(query, Use::Query), list(text, Use::Index));
        !wanted.is_empty() && wanted.iter().all(|term| indexed.contains(term))
    }

    #[test]
    fn case_accents_widths_and_endings_make_no_difference() {
        for (a, b) in [
            ("CAFÉ", "cafe\u{301}"),
            ("Straße", "STRASSE"),
            ("ΟΔΟΣ", "οδός"),
            ("İstanbul", "istanbul"),
            ("ﬁle Ｎｏ１", "FILES no1"),
            ("co\u{ad}operating", "cooperated"),
            ("McDonald", "MCDONALD"),
            ("ｶﾞｲﾄﾞ", "カ\u{3099}イド"),
            ("한국", "\u{1112}\u{1161}\u{11ab}\u{1100}\u{116e}\u{11a8}"),
        ] {
            assert!(finds(a, b) && finds(b, a), "{a} {b}");
        }
        assert!(!finds("カイト", "ガイド"));
    }

    #[test]
    fn text_without_blanks_is_found_by_any_run_of_its_characters() {
        for query in ["京", "東京", "東京都に", "住ん", "tokyo"] {
            assert!(finds(query, "私は東京都に住んでいます。Tokyoです"), "{query}");
        }
        assert!(!finds("京東", "東京都"));
    }

    #[test]
    fn names_are_found_by_their_parts() {
        let indexed = list("src/parseHTMLPage_v2/Budget2024.tar.gz", Use::Index);
        assert_eq!(
            indexed.join(" "),
            "src parsehtmlpag pars html page v2 budget2024 budget 2024 tar gz"
        );
    }

    #[test]
    fn search_syntax_is_only_text() {
        let asked = list("\"wing\" AND (tail* NEAR/2 -fin) name:^x'; --", Use::Query);
        assert_eq!(asked.join(" "), "wing and tail near 2 fin name x");
    }

    #[test]
    fn every_character_gives_only_valid_terms() {
        let all: String = ('\0'..='\u{323af}').flat_map(|c| [c, ' ']).collect();
        terms(&all, Use::Index, |term| assert!(is_term(term), "{term:?}"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..Default::default() })]

        #[test]
        fn a_text_is_indexed_under_every_term_of_a_query_for_it(text in "\\PC{0,40}|[a-zA-Zßé東1]{0,200}") {
            let indexed = list(&text, Use::Index);
            prop_assert!(indexed.iter().all(|term| is_term(term)));
            prop_assert!(list(&text, Use::Query).iter().all(|term| indexed.contains(term)));
        }
    }
}
