//! Searches of members that keep their cards in memory, with every message encoded and decoded.

use std::convert::Infallible;

use super::*;
use crate::{Card, WireError, wire};

struct Member(Vec<Card>);

impl CardStore for Member {
    type Error = Infallible;

    fn totals(&self) -> Result<(u64, u64), Infallible> {
        Ok((self.0.len() as u64, self.0.iter().map(|card| u64::from(card.length())).sum()))
    }

    fn postings(&self, term: &str) -> Result<Vec<Posting>, Infallible> {
        let posting = |(card, number): (&Card, u64)| {
            let (_, count) = card.terms().find(|&(other, _)| other == term)?;
            Some(Posting { card: number, count, length: card.length() })
        };
        Ok(self.0.iter().zip(0..).filter_map(posting).collect())
    }

    fn file(&self, card: u64) -> Result<File, Infallible> {
        let size = self.0[card as usize].size();
        Ok(File { item: size.to_string().into(), path: Vec::new(), name: "f".into(), size })
    }
}

/// A member with files that are known by their sizes.
fn member<'a>(files: impl IntoIterator<Item = (u64, &'a str)>) -> Member {
    Member(
        files
            .into_iter()
            .map(|(size, text)| Card::new(b"", "", size, &[], text).unwrap())
            .collect(),
    )
}

fn start(query: &str, mode: Mode, members: &[Member]) -> Search {
    let words = |member: &Member| {
        Words::new(
            member.0.iter().flat_map(Card::terms).map(|(term, _)| term).collect::<BTreeSet<_>>(),
        )
    };
    let filters: Vec<Words> = members.iter().map(words).collect();
    Search::new(query, mode, &filters.iter().collect::<Vec<_>>()).unwrap()
}

fn run(query: &str, mode: Mode, members: &[Member], is_down: impl Fn(usize) -> bool) -> Search {
    let mut search = start(query, mode, members);
    let mut sent = VecDeque::from(search.ask());
    while let Some((member, question)) = sent.pop_front() {
        if is_down(member) {
            search.failed(member);
        } else {
            let Ok(answer) = Question::decode(&question.encode()).unwrap().answer(&members[member]);
            search.answered(member, Answer::decode(&answer.encode()).unwrap());
        }
        sent.extend(search.ask());
    }
    search
}

fn found(search: &Search) -> Vec<u64> {
    search.results().iter().map(|(file, _)| file.size).collect()
}

#[test]
fn scores_are_those_of_one_central_index_however_the_cards_are_spread() {
    let files =
        [(1, "wing wing tail"), (2, "wing"), (3, "tail fin fin fin"), (4, "wing nose nose nose")];
    let central = run("wings tail", Mode::Best(9), &[member(files)], |_| false);
    let spread = run("wings tail", Mode::Best(9), &files.map(|file| member([file])), |_| false);
    assert_eq!(found(&central), [1, 3, 2, 4]);
    assert_eq!(central.results(), spread.results());
    // The first file is of the mean length; three of the four have one term, and two the other.
    let by_hand = (5.0f64 / 3.5).ln() * 2.0 * 2.2 / 3.2 + 2f64.ln();
    assert!((central.results()[0].1 - by_hand).abs() < 1e-12);
}

#[test]
fn a_file_with_many_holders_appears_once_and_outlives_those_that_fail() {
    let members: Vec<_> = (0..60).map(|_| member([(7, "glider")])).collect();
    let search = run("glider", Mode::Best(1), &members, |member| member < 50);
    assert_eq!(found(&search), [7]);
    assert!(!search.is_complete());
}

#[test]
fn the_member_with_the_rare_word_is_asked_first_and_the_search_stops_early() {
    let mut members: Vec<_> = (0..399).map(|size| member([(size, "wing and so on")])).collect();
    members.push(member([(999, "ornithopter")]));
    assert_eq!(start("wing ornithopter", Mode::Best(1), &members).ask()[0].0, 399);
    let search = run("wing ornithopter", Mode::Best(1), &members, |_| false);
    assert_eq!((found(&search), search.asked()), (vec![999], PARALLEL + MAX_UNCHANGED_ANSWERS));
}

#[test]
fn all_lists_every_file_with_every_word_over_several_answers() {
    let many = member((0..2500).map(|size| (size, "red wing")).chain([(9000, "red")]));
    let members = [many, member([(9001, "wing")]), member([(9002, "wing red"), (3, "red wing")])];
    let search = run("RED wing", Mode::All, &members, |_| false);
    let sizes: BTreeSet<u64> = found(&search).into_iter().collect();
    assert_eq!((found(&search).len(), search.asked()), (2501, 2));
    assert!(sizes.into_iter().eq((0..2500).chain([9002])) && search.is_complete());
}

#[test]
fn a_listing_without_end_is_cut_off() {
    let mut search = start("wing", Mode::All, &[member([(1, "wing")])]);
    let mut pages = 0;
    while !search.ask().is_empty() {
        search.answered(
            0,
            Answer(Reply { statistics: Statistics::empty(1), hits: Vec::new(), next: Some(0) }),
        );
        pages += 1;
    }
    assert_eq!((pages, search.is_complete()), (MAX_PAGES, false));
}

#[test]
fn an_answer_to_another_question_is_a_failure() {
    let members = [member([(1, "red wing")])];
    let Ok(answer) = start("red wing", Mode::All, &members).ask()[0].1.answer(&members[0]);
    let mut search = start("wing", Mode::All, &members);
    search.ask();
    search.answered(0, answer);
    assert!(found(&search).is_empty() && !search.is_complete());
}

#[test]
fn empty_and_endless_queries_are_refused() {
    assert_eq!(Search::new(" \"*() ", Mode::All, &[]).unwrap_err(), QueryError::NoWords);
    let long: String = (0..200).map(|number| format!("{number} ")).collect();
    assert_eq!(Search::new(&long, Mode::All, &[]).unwrap_err(), QueryError::TooLong);
}

#[test]
fn the_encodings_are_frozen() {
    let members = [member([(7, "wing wing tip")])];
    let (_, question) = start("wing", Mode::Best(10), &members).ask().remove(0);
    assert_eq!(question.encode(), b"\x01\x01\x04wing\x00\x14\x00\x00\x01\x00");
    let (_, listing) = start("wing", Mode::All, &members).ask().remove(0);
    assert_eq!(listing.encode(), b"\x01\x01\x04wing\x01\x00\x00\x00\x01\x00");
    let Ok(answer) = question.answer(&members[0]);
    assert_eq!(answer.encode(), b"\x01\x01\x03\x01\x01\x01\x017\x00\x01f\x07\x03\x01\x02\x00");
}

#[test]
fn messages_past_their_limits_are_refused() {
    let question = |bytes: &[u8]| Question::decode(bytes).unwrap_err();
    assert_eq!(question(b"\x01\x00\x01\x00\x00\x00\x00"), WireError::Invalid("terms"));
    assert_eq!(question(b"\x01\x01\x02a*\x01\x00\x00\x00\x01\x00"), WireError::Invalid("terms"));
    assert_eq!(question(b"\x01\x01\x01a\x01\x00\x00\x00\x00"), WireError::Invalid("counts"));
    assert_eq!(question(b"\x01\x01\x01a\x00\xff\x7f\x00\x00\x01\x00"), WireError::Invalid("limit"));
    let answer = |path: &[u8], counts: usize, hits: usize| {
        let file = File { item: Vec::new(), path: path.into(), name: String::new(), size: 0 };
        let hits = vec![Hit { file, length: 1, counts: vec![1; counts] }; hits];
        Answer::decode(
            &Answer(Reply { statistics: Statistics::empty(1), hits, next: None }).encode(),
        )
    };
    assert!(answer(b"a", 1, 1000).is_ok() && answer(b"a", 1, 1001).is_err());
    assert_eq!(answer(b"../a", 1, 1), Err(WireError::Invalid("path")));
    assert_eq!(answer(b"a", 2, 1), Err(WireError::Invalid("counts")));
}

#[test]
fn cards_questions_and_answers_are_read_up_to_their_limits() {
    let text = |len: usize| "a".repeat(len);
    let terms = |count: usize| Vec::from_iter((0..count).map(|nth| format!("{nth:064}")));
    let encode_card =
        |path: usize, name: usize, tags: Vec<String>, terms: Vec<String>, uses: usize| {
            let terms = Vec::from_iter(terms.into_iter().map(|term| (term, uses as u32)));
            wire::encode(&(text(path), text(name), 0u64, tags, terms))
        };
    let card =
        |path, name, tags| Card::decode(&encode_card(path, name, tags, terms(0), 1)).map(drop);
    let long_card = |len: usize| {
        let named = |name| encode_card(0, name, Vec::new(), terms(7930), 1);
        Card::decode(&named(len + 500 - named(500).len())).map(drop)
    };
    let wordy_card =
        |uses| Card::decode(&encode_card(0, 0, Vec::new(), vec![text(1)], uses)).map(drop);
    let question = |count: usize, best: usize| {
        let (wanted, totals) = (Wanted::Best(best as u16), Statistics::empty(count.min(128)));
        Question::decode(&Question(Asked { terms: terms(count), wanted, totals }).encode())
            .map(drop)
    };
    let answer = |item, path, name| {
        let file =
            File { item: text(item).into(), path: text(path).into(), name: text(name), size: 0 };
        let hits = vec![Hit { file, length: 1, counts: vec![1] }];
        let reply = Reply { statistics: Statistics::empty(1), hits, next: None };
        Answer::decode(&Answer(reply).encode()).map(drop)
    };
    type Read<'a> = &'a dyn Fn(usize) -> Result<(), WireError>;
    let cases: [(usize, WireError, Read); 11] = [
        (512 << 10, WireError::TooLong(512 << 10), &long_card),
        (4096, WireError::Invalid("path"), &|len| card(len, 0, Vec::new())),
        (1024, WireError::Invalid("name"), &|len| card(0, len, Vec::new())),
        (64, WireError::Invalid("tags"), &|count| card(0, 0, vec![text(1); count])),
        (256, WireError::Invalid("tags"), &|len| card(0, 0, vec![text(len)])),
        ((16 << 20) / 2, WireError::Invalid("counts"), &wordy_card),
        (128, WireError::Invalid("terms"), &|count| question(count, 1)),
        (1000, WireError::Invalid("limit"), &|best| question(1, best)),
        (128, WireError::Invalid("item"), &|len| answer(len, 0, 0)),
        (4096, WireError::Invalid("path"), &|len| answer(0, len, 0)),
        (1024, WireError::Invalid("name"), &|len| answer(0, 0, len)),
    ];
    for (limit, error, read) in cases {
        assert_eq!([read(limit), read(limit + 1)], [Ok(()), Err(error)], "{limit}");
    }
    // No valid question or answer is this long, so the error tells which check has refused it.
    let sizes: [(usize, Read); 2] = [
        (16 << 10, &|len| Question::decode(&vec![1; len]).map(drop)),
        (6 << 20, &|len| Answer::decode(&vec![1; len]).map(drop)),
    ];
    for (limit, read) in sizes {
        let errors = [WireError::Invalid("encoding"), WireError::TooLong(limit)];
        assert_eq!([read(limit), read(limit + 1)], errors.map(Err));
    }
}

#[test]
fn a_search_keeps_only_so_many_bytes_of_hits() {
    const COST: usize = 8 << 10;
    const FITTING: usize = (96 << 20) / COST;
    for (last_name, kept) in [("", FITTING), ("a", FITTING - 1)] {
        let hit = |nth: usize| {
            let (item, name) =
                ((nth as u32).to_le_bytes(), if nth == FITTING { last_name } else { "" });
            // The item and the path are kept twice, and the one count takes four bytes.
            let path = vec![b'a'; (COST - 4) / 2 - size_of::<Hit>() - item.len()];
            let file = File { item: item.into(), path, name: name.into(), size: 0 };
            Hit { file, length: 1, counts: vec![1] }
        };
        let mut search = start("wing", Mode::All, &[member([(1, "wing")])]);
        let mut rest = (1..=FITTING).map(hit).peekable();
        while !search.ask().is_empty() {
            let (hits, next) = (rest.by_ref().take(1000).collect(), rest.peek().map(|_| 0));
            search.answered(0, Answer(Reply { statistics: Statistics::empty(1), hits, next }));
        }
        assert_eq!((search.results().len(), search.is_complete()), (kept, kept == FITTING));
    }
}
