//! The pages of a card set: compressed batches of cards, each signed by the item's publisher.

use nines_codec::BlobId;
use nines_gossip::{Identity, Purpose, Signed};
use nines_index::Card;
use serde::{Deserialize, Serialize};

use crate::proto::cards::CardSetId;
use crate::proto::wire;

/// A page is full at this many bytes or cards, so that storing it is one transaction of some tens
/// of milliseconds.
const FULL_LEN: usize = 256 << 10;
const MAX_CARDS: usize = 4096;
/// The most bytes of cards on a page: a page that is almost full, and then the longest card.
const MAX_CARDS_LEN: usize = FULL_LEN + Card::MAX_BYTES + 8;
/// The most bytes in a signed page, with room for cards that do not compress.
pub(super) const MAX_PAGE_LEN: usize = 800 << 10;
/// The fastest level, which still shrinks cards to a third.
const ZSTD_LEVEL: i32 = 1;
/// Bytes that the index takes for a card beside its path and name, and for each of its terms.
const CARD_COST: u64 = 64;
const TERM_COST: u64 = 4;

/// One page of a card set, whose signature and limits have been checked.
pub(super) struct CardPage {
    pub(super) number: u32,
    pub(super) last: bool,
    pub(super) cards: Vec<Card>,
    /// The page as it is stored and sent.
    pub(super) signed: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct PageFields {
    root: BlobId,
    sequence: u64,
    number: u32,
    last: bool,
    /// The cards, each after its length, compressed together.
    #[serde(with = "serde_bytes")]
    cards: Vec<u8>,
}

impl Purpose for PageFields {
    // Release 1's word for a page. It is among the signed bytes.
    const PURPOSE: &'static str = "sheet";
}

/// Collects cards until they fill a page.
#[derive(Default)]
pub(super) struct PageBuilder {
    cards: Vec<Card>,
    encoded: Vec<u8>,
}

impl PageBuilder {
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
    ) -> std::io::Result<CardPage> {
        let cards = zstd::bulk::compress(&self.encoded, ZSTD_LEVEL)?;
        let signed = Signed::sign(me, &PageFields { root, sequence, number, last, cards });
        Ok(CardPage { number, last, cards: self.cards, signed: wire::encode(&signed) })
    }
}

impl CardPage {
    /// Reads a page, if the publisher signed it for this card set and it is within every limit.
    pub(super) fn open(signed: Vec<u8>, set: CardSetId) -> Option<Self> {
        let fields: Signed<PageFields> = wire::decode(&signed)?;
        let PageFields { root, sequence, number, last, cards } = fields.open().ok()?;
        (CardSetId { root, publisher: fields.signer(), sequence } == set).then_some(())?;
        let encoded = zstd::bulk::decompress(&cards, MAX_CARDS_LEN).ok()?;
        let (mut rest, mut cards) = (&encoded[..], Vec::new());
        while !rest.is_empty() && cards.len() < MAX_CARDS {
            let card: &[u8];
            (card, rest) = postcard::take_from_bytes(rest).ok()?;
            cards.push(Card::decode(card).ok()?);
        }
        rest.is_empty().then_some(Self { number, last, cards, signed })
    }

    /// The bytes that the page takes of a quota: its own, and about what the index needs for its
    /// cards.
    pub(super) fn cost(&self) -> u64 {
        let indexed = |card: &Card| {
            let place = (card.path().len() + card.name().len()) as u64;
            CARD_COST + place + TERM_COST * card.terms().count() as u64 + u64::from(card.length())
        };
        self.signed.len() as u64 + self.cards.iter().map(indexed).sum::<u64>()
    }
}

/// Reads `bytes` as the cards of a page that is signed and compressed rightly, for the fuzzer.
#[cfg(any(test, fuzzing))]
pub(crate) fn parse_all(bytes: &[u8]) {
    // Signing is slow, and most inputs are meant for other parsers.
    if let Some(cards) = bytes.strip_prefix(b"cards") {
        let me = Identity::from_seed(&[0; 32]);
        let set = CardSetId { root: BlobId::from_bytes([0; 32]), publisher: me.id(), sequence: 0 };
        let page = PageBuilder { cards: Vec::new(), encoded: cards.into() }.sign(&me, set, 0, true);
        CardPage::open(page.expect("it is in memory").signed, set).map(|page| page.cost());
    }
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;

    use super::*;

    const FROZEN_PAGE: &str = include_str!("sheet.hex");
    const FROZEN_MARKER: &str =
        "#26fb695ca51fb860bc16534ba3f9bdbbdacad11eb0b19177c723283aa5a1435d5";

    fn card() -> Card {
        Card::new(b"docs/a.md", "a.md", 300, &[], "wings").unwrap()
    }

    fn publisher() -> (Identity, CardSetId) {
        let me = Identity::from_seed(&[1; 32]);
        let set = CardSetId { root: BlobId::from_bytes([2; 32]), publisher: me.id(), sequence: 3 };
        (me, set)
    }

    fn signed(me: &Identity, set: CardSetId, cards: usize) -> Vec<u8> {
        let mut builder = PageBuilder::default();
        (0..cards).for_each(|_| builder.push(card()));
        builder.sign(me, set, 4, true).unwrap().signed
    }

    #[test]
    fn pages_and_markers_are_frozen() {
        let (me, set) = publisher();
        let frozen = HEXLOWER.decode(FROZEN_PAGE.trim().as_bytes()).unwrap();
        for bytes in [frozen, signed(&me, set, 1)] {
            let page = CardPage::open(bytes, set).unwrap();
            assert_eq!((page.number, page.last, page.cards), (4, true, vec![card()]));
        }
        assert_eq!(set.markers()[2], FROZEN_MARKER);
    }

    #[test]
    fn a_page_counts_only_for_the_card_set_that_its_publisher_signed_it_for() {
        let ((me, set), other) = (publisher(), Identity::from_seed(&[9; 32]));
        let mut changed = signed(&me, set, 1);
        changed[70] ^= 1;
        for bytes in [
            changed,
            signed(&other, set, 1),
            signed(&me, CardSetId { sequence: 2, ..set }, 1),
            signed(&me, CardSetId { root: BlobId::from_bytes([5; 32]), ..set }, 1),
        ] {
            assert!(CardPage::open(bytes, set).is_none());
        }
    }

    #[test]
    fn a_page_with_too_many_cards_or_bytes_is_refused() {
        let (me, set) = publisher();
        assert!(CardPage::open(signed(&me, set, MAX_CARDS), set).is_some());
        assert!(CardPage::open(signed(&me, set, MAX_CARDS + 1), set).is_none());
        let bomb = PageBuilder { cards: Vec::new(), encoded: vec![0; 16 * MAX_CARDS_LEN] };
        assert!(CardPage::open(bomb.sign(&me, set, 0, true).unwrap().signed, set).is_none());
    }
}
