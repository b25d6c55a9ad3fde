//! Matches a word as people type it: cut short, without its marks, or as a part of a number.
//!
//! A words filter holds whole terms, so a member also puts each term's *starts* in it. They tell
//! an asker who may have a term that is like the one that was typed.

use std::ops::Range;

/// Letters or digits that must be typed before a part of a word finds the whole.
const START_LEN: usize = 3;
/// Letters whose stroke or join is no mark to Unicode, and what is typed in their place.
const BARE: [(char, &str); 10] = [
    ('æ', "ae"),
    ('ð', "d"),
    ('ø', "o"),
    ('þ', "th"),
    ('đ', "d"),
    ('ħ', "h"),
    ('ł', "l"),
    ('ŋ', "n"),
    ('œ', "oe"),
    ('ŧ', "t"),
];
/// What the stemmer cuts from English words. A word may be typed part of the way into one.
const ENDINGS: [&str; 16] = [
    "able", "al", "ance", "ation", "ed", "ement", "ence", "er", "ful", "ing", "ion", "ity", "ive",
    "ment", "ness", "ous",
];

/// One term of a query, as the start or the likeness of others.
#[derive(Clone, Debug)]
pub struct Likeness(String);

fn bare(term: &str) -> String {
    let mut bare = String::with_capacity(term.len());
    for letter in term.chars() {
        match BARE.iter().find(|(marked, _)| *marked == letter) {
            Some((_, plain)) => bare.push_str(plain),
            None => bare.push(letter),
        }
    }
    bare
}

fn is_number(term: &str) -> bool {
    term.bytes().all(|byte| byte.is_ascii_digit())
}

/// No term has this sign in it. A short term of another script can only be typed whole.
fn start(bare: &str) -> Option<String> {
    (bare.is_ascii() || bare.chars().count() >= START_LEN).then(|| format!("^{bare:.START_LEN$}"))
}

impl Likeness {
    /// Of a term of a query.
    pub fn of(term: &str) -> Self {
        Self(bare(term))
    }

    /// What a member with `term` adds to its words filter.
    pub fn starts(term: &str) -> impl Iterator<Item = String> + use<> {
        let bare = bare(term);
        let last = if is_number(&bare) { bare.len().saturating_sub(START_LEN) } else { 0 };
        (0..=last).filter_map(move |at| start(&bare[at..]))
    }

    /// What the filter of a member has, if that has a term which fits.
    pub(crate) fn start(&self) -> String {
        start(&self.0).unwrap_or_else(|| self.0.clone())
    }

    /// Every term that fits lies in one of these, in the order of bytes.
    pub fn ranges(&self) -> Vec<Range<String>> {
        let Some(first) = self.0.chars().next() else { return Vec::new() };
        let beginning = |first: char| first.to_string()..format!("{first}{}", char::MAX);
        if is_number(&self.0) {
            return ('0'..='9').map(beginning).collect();
        }
        let marked = BARE.iter().filter(|(_, plain)| plain.starts_with(first)).map(|it| it.0);
        [first].into_iter().chain(marked).map(beginning).collect()
    }

    /// Whether the user may have meant `term`.
    pub fn fits(&self, term: &str) -> bool {
        let (typed, term) = (&self.0, bare(term));
        if typed.chars().count() < START_LEN || term.chars().count() < START_LEN {
            return *typed == term;
        }
        let is_begun = |rest: &str| ENDINGS.iter().any(|ending| ending.starts_with(rest));
        let doubled = term.chars().next_back().unwrap_or_default();
        term.starts_with(typed)
            || is_number(typed) && is_number(&term) && term.contains(typed)
            || typed.strip_prefix(&term).is_some_and(|rest| {
                is_begun(rest) || rest.strip_prefix(doubled).is_some_and(is_begun)
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terms::{Use, terms};

    /// Also checks that the asker would ask for it, and that the member would look at it.
    fn finds(query: &str, text: &str) -> bool {
        let (mut typed, mut found) = (Likeness::of(""), false);
        terms(query, Use::Query, |term| typed = Likeness::of(term));
        terms(text, Use::Index, |term| {
            if typed.fits(term) {
                assert!(Likeness::starts(term).chain([term.into()]).any(|it| it == typed.start()));
                assert!(typed.ranges().iter().any(|range| range.contains(&term.to_owned())));
                found = true;
            }
        });
        found
    }

    #[test]
    fn every_start_of_a_word_finds_it() {
        for word in ["vacation", "running", "Invoices", "holidays", "birthday", "Шереметьево"]
        {
            for len in START_LEN..=word.chars().count() {
                assert!(finds(&format!("{word:.len$}"), word), "{word:.len$}");
            }
        }
        assert!(
            !finds("va", "vacation") && !finds("cation", "vacation") && !finds("carpet", "car")
        );
    }

    #[test]
    fn digits_are_found_inside_a_name_and_letters_without_their_strokes() {
        for (query, text) in [
            ("4711", "DSC04711.jpg"),
            ("dsc047", "DSC04711.jpg"),
            ("1224", "IMG_20261224_1830.jpg"),
            ("lodz", "Łódź"),
            ("Łódź", "Lodz"),
            ("tromso", "Tromsø"),
            ("ol", "Øl"),
            ("aeble", "Æblegrød"),
            ("東京", "東京都"),
        ] {
            assert!(finds(query, text), "{query}");
        }
        assert!(!finds("47", "DSC04711.jpg") && !finds("4712", "DSC04711.jpg"));
    }
}
