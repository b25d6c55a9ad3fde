//! A member sends crafted card sets, up to each limit and just past it.

use std::collections::BTreeSet;

use nines_codec::{BlobId, BlobRef};
use nines_gossip::{Purpose, Signed};
use nines_index::{Answer, Card, Mode, Search, Words};
use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use super::community::Real;
use super::mock::{Caller, contract, frame, padded_frame};
use crate::error::Refusal;
use crate::proto::contract::{About, Contract, Kind, Label};
use crate::proto::link::Form;
use crate::proto::wire::{self, Request};
use crate::runtime::simulation;

const ITEM: &[u8] = b"item";
const SEQUENCE: u64 = 2;

/// A page of cards: its root, sequence and number, whether it is the last, and the cards.
#[derive(Serialize, Deserialize)]
struct Page(BlobId, u64, u32, bool, ByteBuf);

impl Purpose for Page {
    const PURPOSE: &'static str = "sheet";
}

/// A node that has a row of a public item, the item's publisher, and the offer of its cards.
async fn scene() -> (Real, Caller, Request) {
    let node = Real::found(&[]).await;
    let publisher = Caller::member(&node).await;
    publisher.push(ITEM).await.unwrap();
    let (blob, kind) = (BlobRef::of(ITEM), Kind::Published(Form::Folder));
    let about = About { kind, name: ITEM.into(), size: 0, files: 0, tags: Vec::new(), time: 0 };
    let terms = contract(&publisher.me, blob, Label::Public(about)).terms;
    let contract = Contract::sign(&publisher.me, blob, SEQUENCE, terms);
    (node, publisher, Request::OfferCards { contract })
}

/// Sends a card for each word, as one page that is padded to `len` bytes.
async fn send(
    (publisher, offer): (&Caller, &Request),
    words: &[String],
    len: usize,
) -> Result<Option<u32>, Refusal> {
    let card = |word: &String| Card::new(word.as_bytes(), "", 0, &[], word).unwrap().encode();
    let cards = Vec::from_iter(words.iter().flat_map(|it| wire::encode(Bytes::new(&card(it)))));
    let cards = zstd::bulk::compress(&cards, 1).unwrap().into();
    let page = Signed::sign(&publisher.me, &Page(BlobRef::of(ITEM).id, SEQUENCE, 0, true, cards));
    let (wanted, mut line) = publisher.open::<Option<u32>>(offer).await?;
    assert_eq!(wanted, Some(0));
    let bytes = [&frame(&(len as u32)), &padded_frame(&page, len)[4..]].concat();
    // A refusal may stop the stream first.
    let _ = line.0.write_all(&bytes).await;
    line.hear().await.unwrap()
}

#[test]
fn a_page_of_cards_is_taken_up_to_its_limit() {
    simulation::run(async |_| {
        let (_node, publisher, offer) = scene().await;
        for (len, expected) in [((800 << 10) + 1, Err(Refusal::Invalid)), (800 << 10, Ok(None))] {
            assert_eq!(send((&publisher, &offer), &["wing".into()], len).await, expected);
        }
    });
}

#[test]
fn card_sets_come_in_only_so_many_at_a_time_from_one_member_and_from_all() {
    simulation::run(async |_| {
        let (node, first, offer) = scene().await;
        let (second, third) = (Caller::member(&node).await, Caller::member(&node).await);
        let mut open = Vec::new();
        for (caller, granted) in [(&first, 12), (&second, 12), (&third, 32 - 24)] {
            for _ in 0..granted {
                open.push(caller.open::<Option<u32>>(&offer).await.unwrap());
            }
            assert_eq!(caller.ask::<()>(&offer).await, Err(Refusal::Busy));
        }
    });
}

#[test]
fn a_word_that_is_typed_loosely_stands_for_only_so_many_terms() {
    simulation::run(async |_| {
        let (_node, publisher, offer) = scene().await;
        // These letters make no ending that the stemmer cuts.
        let ending = |nth: usize| [nth / 64, nth / 8, nth].map(|it| b"bcfhjkpq"[it % 8] as char);
        let words = |start: &'static str, count: usize| {
            (0..count).map(move |nth| String::from_iter(start.chars().chain(ending(nth))))
        };
        let words = Vec::from_iter(words("yak", 500).chain(words("gnu", 501)));
        assert_eq!(send((&publisher, &offer), &words, 64 << 10).await, Ok(None));
        let filter = Words::new(BTreeSet::from(["^yak", "^gnu"]));
        for typed in ["yak", "gnu"] {
            let mut search = Search::loose(typed, Mode::All, &[&filter]).unwrap();
            let request = Request::SearchLoosely { question: search.ask()[0].1.encode() };
            let ((), mut line) = publisher.open(&request).await.unwrap();
            search.answered(0, Answer::decode(&line.hear::<ByteBuf>().await.unwrap()).unwrap());
            assert_eq!(search.results().len(), 500, "{typed}");
        }
    });
}
