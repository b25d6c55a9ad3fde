//! Cards, questions, answers and filters.
#![no_main]

use nines_index::{Answer, Card, Diff, Filter, Question};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(card) = Card::decode(bytes) {
        assert!(card.length() as usize >= card.terms().count());
        assert_eq!(Card::decode(&card.encode()), Ok(card));
    }
    let _ = (Question::decode(bytes), Answer::decode(bytes), Diff::decode(bytes));
    if let Ok(filter) = Filter::decode(bytes) {
        assert!(Filter::decode(&filter.encode()).is_ok_and(|again| again == filter));
    }
    // Whatever a file says, its card is one that others accept.
    let text = String::from_utf8_lossy(bytes);
    let card = Card::new(b"", "name", 0, &[], &text).expect("the path is sound");
    assert_eq!(Card::decode(&card.encode()), Ok(card));
});
