//! A deck: all the cards of one published item, on sheets that its publisher has signed.

use nines_codec::BlobId;
use nines_gossip::{Identity, Purpose, Signed};
use nines_index::Card;
use serde::{Deserialize, Serialize};

use crate::proto::cards::CardSetId;
use crate::proto::wire;

/// A sheet is closed at this many bytes or cards: one transaction of some tens of milliseconds.
const FULL_LEN: usize = 256 << 10;
const MAX_CARDS: usize = 4096;
/// Bytes of cards on a sheet, when the longest card comes last.
const MAX_CARDS_LEN: usize = FULL_LEN + Card::MAX_BYTES + 8;
/// Bytes in a signed sheet, with room for cards that do not compress.
pub(super) const MAX_SHEET_LEN: usize = 800 << 10;
/// The fastest level, which still shrinks cards to a third.
const ZSTD_LEVEL: i32 = 1;
/// Bytes that the index takes for a card beside its path and name, and for each of its terms.
const CARD_COST: u64 = 64;
const TERM_COST: u64 = 4;

/// Some cards of a deck, checked.
pub(super) struct Sheet {
    pub(super) number: u32,
    pub(super) last: bool,
    pub(super) cards: Vec<Card>,
    /// The sheet as it is stored and handed on.
    pub(super) signed: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct Statement {
    root: BlobId,
    sequence: u64,
    number: u32,
    last: bool,
    /// Each card behind its length, all compressed.
    #[serde(with = "serde_bytes")]
    cards: Vec<u8>,
}

impl Purpose for Statement {
    const PURPOSE: &'static str = "sheet";
}

/// A sheet in the making.
#[derive(Default)]
pub(super) struct Draft {
    cards: Vec<Card>,
    encoded: Vec<u8>,
}

impl Draft {
    pub(super) fn push(&mut self, card: Card) {
        self.encoded.extend(wire::encode(serde_bytes::Bytes::new(&card.encode())));
        self.cards.push(card);
    }

    pub(super) fn is_full(&self) -> bool {
        self.encoded.len() >= FULL_LEN || self.cards.len() >= MAX_CARDS
    }

    pub(super) fn sign(
        self,
        me: &Identity,
        CardSetId { root, sequence, .. }: CardSetId,
        number: u32,
        last: bool,
    ) -> std::io::Result<Sheet> {
        let cards = zstd::bulk::compress(&self.encoded, ZSTD_LEVEL)?;
        let signed = Signed::sign(me, &Statement { root, sequence, number, last, cards });
        Ok(Sheet { number, last, cards: self.cards, signed: wire::encode(&signed) })
    }
}

impl Sheet {
    /// Reads a sheet, if the deck's publisher signed it for that deck and it keeps every limit.
    pub(super) fn open(signed: Vec<u8>, deck: CardSetId) -> Option<Self> {
        let statement: Signed<Statement> = wire::decode(&signed)?;
        let Statement { root, sequence, number, last, cards } = statement.open().ok()?;
        (CardSetId { root, publisher: statement.signer(), sequence } == deck).then_some(())?;
        let encoded = zstd::bulk::decompress(&cards, MAX_CARDS_LEN).ok()?;
        let (mut rest, mut cards) = (&encoded[..], Vec::new());
        while !rest.is_empty() && cards.len() < MAX_CARDS {
            let card: &[u8];
            (card, rest) = postcard::take_from_bytes(rest).ok()?;
            cards.push(Card::decode(card).ok()?);
        }
        rest.is_empty().then_some(Self { number, last, cards, signed })
    }

    /// What it takes of a quota: its own bytes, and about what the index needs for its cards.
    pub(super) fn cost(&self) -> u64 {
        let indexed = |card: &Card| {
            let place = (card.path().len() + card.name().len()) as u64;
            CARD_COST + place + TERM_COST * card.terms().count() as u64 + u64::from(card.length())
        };
        self.signed.len() as u64 + self.cards.iter().map(indexed).sum::<u64>()
    }
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;

    const FROZEN_SHEET: &str = include_str!("sheet.hex");
    const FROZEN_MARK: &str = "#26fb695ca51fb860bc16534ba3f9bdbbdacad11eb0b19177c723283aa5a1435d5";

    fn card() -> Card {
        Card::new(b"docs/a.md", "a.md", 300, &[], "wings").unwrap()
    }

    fn publisher() -> (Identity, CardSetId) {
        let me = Identity::from_seed(&[1; 32]);
        let deck = CardSetId { root: BlobId::from_bytes([2; 32]), publisher: me.id(), sequence: 3 };
        (me, deck)
    }

    fn signed(me: &Identity, deck: CardSetId, cards: usize) -> Vec<u8> {
        let mut draft = Draft::default();
        (0..cards).for_each(|_| draft.push(card()));
        draft.sign(me, deck, 4, true).unwrap().signed
    }

    #[test]
    fn sheets_and_marks_are_frozen() {
        let (me, deck) = publisher();
        let frozen = HEXLOWER.decode(FROZEN_SHEET.trim().as_bytes()).unwrap();
        for bytes in [frozen, signed(&me, deck, 1)] {
            let sheet = Sheet::open(bytes, deck).unwrap();
            assert_eq!((sheet.number, sheet.last, sheet.cards), (4, true, vec![card()]));
        }
        assert_eq!(deck.marks()[2], FROZEN_MARK);
    }

    #[test]
    fn a_sheet_counts_only_for_the_deck_that_its_publisher_signed_it_for() {
        let ((me, deck), other) = (publisher(), Identity::from_seed(&[9; 32]));
        let mut changed = signed(&me, deck, 1);
        changed[70] ^= 1;
        for bytes in [
            changed,
            signed(&other, deck, 1),
            signed(&me, CardSetId { sequence: 2, ..deck }, 1),
            signed(&me, CardSetId { root: BlobId::from_bytes([5; 32]), ..deck }, 1),
        ] {
            assert!(Sheet::open(bytes, deck).is_none());
        }
    }

    #[test]
    fn a_sheet_with_too_many_cards_or_bytes_is_refused() {
        let (me, deck) = publisher();
        assert!(Sheet::open(signed(&me, deck, MAX_CARDS), deck).is_some());
        assert!(Sheet::open(signed(&me, deck, MAX_CARDS + 1), deck).is_none());
        let bomb = Draft { cards: Vec::new(), encoded: vec![0; 16 * MAX_CARDS_LEN] };
        assert!(Sheet::open(bomb.sign(&me, deck, 0, true).unwrap().signed, deck).is_none());
    }
}
