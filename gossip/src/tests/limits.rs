//! Crafted input is taken at each limit, and refused just past it.

use nines_index::Filter;
use serde::Serialize;
use serde_bytes::ByteBuf;

use super::*;
use crate::charter::{Action, Entry};
use crate::encoding::{BUDGET_BYTES, encode};
use crate::letter::{Content, Letter, Mail};
use crate::record::{Digests, Header, body_digest};
use crate::transfer::{Progress, Transfers};
use crate::wire::Note;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A limit, the error past it, and what is said of input of a given size.
type Case<'a> = (usize, Error, &'a dyn Fn(usize) -> Result<(), Error>);

fn over<'a>(
    what: &'static str,
    limit: usize,
    take: &'a dyn Fn(usize) -> Result<(), Error>,
) -> Case<'a> {
    (limit, Error::Limit { what, limit }, take)
}

fn check(cases: &[Case]) {
    for (limit, error, take) in cases {
        assert_eq!([take(*limit), take(limit + 1)], [Ok(()), Err(error.clone())], "{limit}");
    }
}

/// A founder that has admitted so many members, and has no record of them.
fn founder(members: u8) -> Gossip {
    let mut founder = Gossip::found(setup(0)).unwrap();
    (1..=members).for_each(|n| drop(join(&mut founder, n, false)));
    drain(&mut founder);
    founder
}

/// What the founder puts out when member 1 sends it this note.
fn hear(note: &impl Serialize) -> Result<Vec<Output>, Error> {
    let (mut founder, message) = (founder(1), encode(&(1u8, ByteBuf::from(encode(note)))));
    founder.handle(NOW, identity(1).id(), &message).map(|()| drain(&mut founder))
}

/// The zeros are read as the fields of a later release.
fn padded(bytes: Vec<u8>, len: usize) -> Vec<u8> {
    let zeros = vec![0; len.saturating_sub(bytes.len())];
    [bytes, zeros].concat()
}

/// A value that member `n` has signed, in at least `len` bytes.
fn signed<T: Purpose>(n: u8, value: &impl Serialize, len: usize) -> Signed<T> {
    let bytes = padded(encode(&(T::VERSION, value)), len);
    let signature = identity(n).sign(T::PURPOSE, &bytes);
    postcard::from_bytes(&encode(&(identity(n).id(), ByteBuf::from(bytes), signature))).unwrap()
}

/// The `nth` charter entry of a kind that this release does not know.
fn entry(charter: &Charter, signer: u8, nth: usize, len: usize) -> Signed<Entry> {
    signed(signer, &(charter.community(), encode(&(99u8, nth))), len)
}

#[test]
fn a_welcome_is_read_up_to_its_limits() {
    let charter = founder(1).charter().clone();
    let entries = Vec::from_iter(charter.entries().map(|entry| &entry.signed));
    let welcome = |contacts: usize, addresses: usize, len: usize| {
        let contacts = vec![(identity(0).id(), vec!["host:1"; addresses]); contacts];
        let bytes = encode(&(1u8, charter.community(), &entries, contacts, None::<String>));
        Welcome::decode(&padded(bytes, len)).map(drop)
    };
    check(&[
        over("size of a welcome", 40 * MIB, &|len| welcome(1, 1, len)),
        (64, Error::Malformed("welcome"), &|contacts| welcome(contacts, 1, 0)),
        (16, Error::Malformed("welcome"), &|addresses| welcome(1, addresses, 0)),
    ]);
}

#[test]
fn a_message_is_read_up_to_its_limits() {
    let from = identity(1).id();
    let message = |bytes: Vec<u8>| founder(1).handle(NOW, from, &bytes);
    let long_ping = |len: usize| message(encode(&(1u8, vec![0u8; len - 4])));
    let pings = |count| message([vec![1], [1, 0].repeat(count)].concat());
    let piece = |total| hear(&(9u8, from.key(), total, 0u32, vec![0u8; BUDGET_BYTES])).map(drop);
    let sums = |bits: usize| hear(&Note::Sums(vec![[0; 8]; 1usize << bits])).map(drop);
    let listing = |bits| {
        hear(&Note::Listing { bits: bits as u8, buckets: Vec::new(), items: Vec::new() }).map(drop)
    };
    let long_entry =
        |len| hear(&Note::Entries(vec![entry(founder(0).charter(), 1, 0, len)])).map(drop);
    let bucket_bits = 4096usize.ilog2() as usize;
    check(&[
        over("size of a message", 272 * KIB, &long_ping),
        over("number of notes in a message", 4096, &pings),
        over("size of an update", 16 * MIB + 16 * KIB, &piece),
        over("size of a charter entry", 256 * KIB, &long_entry),
        (bucket_bits, Error::Malformed("list of sums"), &sums),
        (bucket_bits, Error::Malformed("listing"), &listing),
    ]);
}

#[test]
fn a_record_is_taken_up_to_its_limits() {
    let update = |record: Record, header_len: usize, body_len: usize| -> Result<(), Error> {
        let body = padded(record.body(), body_len);
        let header = Header {
            counter: 1,
            run: [0; 4],
            overtook: None,
            goodbye: false,
            quota: 0,
            used: 0,
            published: 0,
            digests: Digests { body: body_digest(&body), filters: [Filter::default().digest(); 2] },
        };
        let header = signed::<Header>(1, &header, header_len);
        let outputs = hear(&(7u8, header, false, Some(body), [0u8; 2]))?;
        assert!(outputs.iter().any(|output| matches!(output, Output::Event(Event::Changed(_)))));
        Ok(())
    };
    let (plain, text) = (Record::default, |len| "n".repeat(len));
    let with = |record| update(record, 0, 0);
    let at = |addresses| with(Record { addresses, ..plain() });
    check(&[
        over("size of a record's head", 512, &|len| update(plain(), len, 0)),
        over("size of a record", 8 * KIB, &|len| update(plain(), 0, len)),
        over("length of a name", 255, &|len| with(Record { name: text(len), ..plain() })),
        over("length of a site", 255, &|len| with(Record { site: Some(text(len)), ..plain() })),
        over("length of a record's extra", KIB, &|len| {
            with(Record { extra: vec![0; len], ..plain() })
        }),
        over("number of addresses", 16, &|count| at(vec![text(1); count])),
        over("length of an address", 259, &|len| at(vec![text(len)])),
    ]);
}

#[test]
fn a_credential_is_read_up_to_its_limits() {
    let import = |count: usize, len: usize| {
        let mut founder = founder(0);
        let (mut early, late) = (join(&mut founder, 1, false), join(&mut founder, 2, false));
        let entries = Charter::decode_proof(&late.credential()).unwrap();
        let entries = Vec::from_iter(entries.iter().cycle().take(count));
        early.import_credential(NOW, late.id(), &padded(encode(&(1u8, entries)), len)).map(drop)
    };
    check(&[
        over("size of a proof", 512 * KIB, &|len| import(9, len)),
        over("number of entries in a proof", 512, &|count| import(count, 0)),
    ]);
}

#[test]
fn two_transfers_run_at_a_time_in_each_direction() {
    let (mut sender, mut receiver) = (Transfers::default(), Transfers::default());
    for (n, has_room) in [(1, true), (2, true), (3, false)] {
        let member = identity(n).id();
        assert_eq!(sender.can_send(member), has_room);
        let piece = sender.send(NOW, member, member.key(), vec![0; BUDGET_BYTES + 1]).unwrap();
        let progress = receiver.receive(NOW, member, piece).unwrap();
        assert_eq!(matches!(progress, Progress::Ask(_)), has_room);
    }
}

#[test]
fn a_charter_takes_only_so_many_entries_of_one_signer() {
    let (mut charter, signer) = (founder(1).charter().clone(), identity(1));
    let sign = |counter| charter.sign(&signer, Action::SetGrace { counter, grace: NOW });
    let entries = (0..16_001).map(sign).collect();
    assert_eq!(charter.add(entries).len(), 16_000);
}

#[test]
fn a_charter_takes_only_so_many_bytes_and_then_still_an_admins_removal() {
    const SIZE: usize = 256 * KIB;
    let empty = founder(4).charter().clone();
    let sizes = || empty.entries().map(|entry| entry.size());
    let framing = empty.entries().next().map(|it| it.size() - it.signed.bytes().len()).unwrap();
    let sized = |nth: usize, size: usize| {
        empty.check(vec![entry(&empty, 1 + nth as u8 / 32, nth, size - framing)]).unwrap()
    };
    // The first is one signer's limit, which the founder's entries do not count towards.
    for (limit, taken) in [(8 * MIB, 0), (32 * MIB, sizes().sum())] {
        let (mut charter, last) = (empty.clone(), limit / SIZE - 1);
        assert_eq!(charter.add((0..last).flat_map(|nth| sized(nth, SIZE)).collect()).len(), last);
        assert_eq!(charter.add(sized(last, SIZE - taken + 1)).len(), 0, "{limit}");
        assert_eq!(charter.add(sized(last, SIZE - taken)).len(), 1, "{limit}");
        let removal = charter.sign(&identity(0), charter.removal(identity(1).id()));
        assert_eq!(charter.add(vec![removal]).len(), 1);
    }
}

#[test]
fn a_member_keeps_only_so_many_bytes_of_letters_for_others() {
    const SIZE: usize = 256 * KIB;
    let community = CommunityId::from_bytes([0; 32]);
    let letter = |from: usize, to: usize, len: usize| {
        let letter =
            Letter { community, to: identity(to as u8).id(), version: 1, body: vec![0; len] };
        Content::Letter(Signed::sign(&identity(from as u8), &letter))
    };
    let framing = letter(1, 2, SIZE).size() - SIZE;
    // With 15 letters each, no sender is at its own limit.
    for (limit, each) in [(4 * MIB, 16), (32 * MIB, 15)] {
        let mut mailbox = Mailbox::new(identity(0), community, SYNCHRO_PEERS);
        mailbox.set_members((0..30).map(|n| identity(n).id()));
        let mut keeps = |nth: usize, size: usize| {
            let content = letter(1 + nth / each, 10 + nth % each, size - framing);
            mailbox.receive(identity(1).id(), Mail::Content(content)).unwrap();
            let outputs = std::iter::from_fn(|| mailbox.poll());
            outputs.filter(|output| matches!(output, Output::Save { .. })).count() == 1
        };
        let last = limit / SIZE - 1;
        assert!((0..last).all(|nth| keeps(nth, SIZE)));
        assert_eq!([keeps(last, SIZE + 1), keeps(last, SIZE)], [false, true], "{limit}");
    }
}
