//! Frozen samples of every message and saved value, and tests that damaged bytes do no harm.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use super::*;
use crate::encoding::{BUDGET_BYTES, encode};
use crate::transfer::Transfers;
use crate::wire::{Note, pack, unpack};

/// A name and its bytes in hex on each line. A line may be added, but never changed.
const FROZEN: &str = include_str!("frozen.txt");

fn frozen(prefix: &str) -> Vec<Vec<u8>> {
    let lines = FROZEN.lines().filter_map(|line| line.split_once(' '));
    let unhex = |hex: &str| {
        (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect()
    };
    lines.filter(|(name, _)| name.starts_with(prefix)).map(|(_, hex)| unhex(hex)).collect()
}

fn note_name(note: &Note) -> String {
    let text = format!("{note:?}");
    let words: Vec<_> = text.split(|c: char| !c.is_alphabetic()).collect();
    match note {
        Note::Mail(crate::letter::Mail::Content(_)) => words[..3].join("-"),
        Note::Mail(_) => words[..2].join("-"),
        Note::Update(_) if text.contains("Diff") => "Update-Diff".into(),
        _ => words[0].into(),
    }
}

/// The first note of each kind in a short life of two members, and what the founder saved.
fn samples() -> BTreeMap<String, Vec<u8>> {
    let second = Duration::from_secs(1);
    let mut founder = Gossip::found(setup(0)).unwrap();
    let mut outputs = Vec::new();
    let mut member = join(&mut founder, 1, false);
    let (mut leaver, removed) = (join(&mut founder, 2, false), join(&mut founder, 3, false).id());
    leaver.leave(NOW).unwrap();
    let departure = Note::Entries(leaver.charter().removal_of(leaver.id()).unwrap());
    founder.handle(NOW, member.id(), &pack(&[departure])[0]).unwrap();
    founder.remove(NOW, removed).unwrap();
    founder.set_settings(NOW, Default::default()).unwrap();
    join(&mut founder, 4, false);
    outputs.extend(converse(&mut founder, &mut member, NOW));
    member.set_holdings(
        second,
        &nines_index::Holdings::new([([7; 32], nines_index::Claim::Holds(1))]),
    );
    member.post(second, founder.id(), b"delivered".to_vec(), 5).unwrap();
    founder.post(second, identity(4).id(), b"waiting".to_vec(), 6).unwrap();
    outputs.extend(converse(&mut founder, &mut member, second));
    founder.tick(31 * second);
    founder.goodbye(31 * second);
    outputs.extend(drain(&mut founder));

    let mut samples = BTreeMap::new();
    let key = member.id().key();
    let piece = Transfers::default().send(NOW, member.id(), key, b"piece".to_vec()).unwrap();
    let mut notes = vec![Note::More, Note::Piece(piece), Note::NextPiece { of: key, offset: 300 }];
    for output in outputs {
        match output {
            Output::Send { bytes, .. } => notes.extend(unpack(&bytes).unwrap()),
            Output::Save { key, value: Some(value), .. } => {
                let name =
                    format!("saved-{}-{:.8}", char::from(key[0]), blake3::hash(&key).to_hex());
                samples.insert(name, value);
            }
            _ => {}
        }
    }
    for note in notes {
        samples.entry(format!("message-{}", note_name(&note))).or_insert(pack(&[note]).remove(0));
    }
    samples.extend([
        ("application".into(), encode(&application(1, &founder, 1))),
        ("credential".into(), member.credential()),
        ("proof".into(), founder.charter().proof_of_removal(removed).unwrap()),
        ("welcome".into(), founder.welcome(member.id())),
    ]);
    samples
}

fn restored(n: u8) -> Gossip {
    Gossip::restore(setup(n), frozen("saved")).unwrap()
}

#[test]
fn what_is_written_is_frozen() {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let written: String =
        samples().iter().map(|(name, bytes)| format!("{name} {}\n", hex(bytes))).collect();
    assert!(written == FROZEN, "this release writes:\n{written}");
}

#[test]
fn the_frozen_samples_are_read() {
    let kinds: std::collections::BTreeSet<_> =
        frozen("message").iter().map(|m| encode(&unpack(m).unwrap()[0])[0]).collect();
    assert!(kinds.into_iter().eq(0..12));
    let mut founder = restored(0);
    let member = founder.member(identity(1).id()).unwrap();
    assert_eq!((&*member.record, member.online), (&setup(1).record, false));
    let standings = [0, 1, 2, 3].map(|n| founder.charter().standing(identity(n).id()));
    assert_eq!(standings, [Standing::Admin, Standing::Member, Standing::Left, Standing::Removed]);
    assert_eq!(restored(1).delivered(founder.id()), Some(5));
    assert_eq!(Welcome::decode(&frozen("welcome")[0]).unwrap().name(), Some("m1"));
    let application = postcard::from_bytes(&frozen("application")[0]).unwrap();
    assert_eq!(founder.admit(NOW, &application, 0), Ok(()));
}

#[test]
fn what_is_newer_is_skipped_or_named() {
    let mut founder = restored(0);
    drain(&mut founder);
    let from = identity(1).id();
    let unknown_then_ping_with_a_new_field = [1, 3, 99, 1, 2, 2, 0, 7];
    founder.handle(NOW, from, &unknown_then_ping_with_a_new_field).unwrap();
    let is_pong = |output: &Output| matches!(output, Output::Send { bytes, .. } if bytes[2] == 1);
    assert!(drain(&mut founder).iter().any(is_pong));
    assert_eq!(founder.handle(NOW, from, &[2]), Err(Error::Newer { what: "message", version: 2 }));
    let newer = frozen("saved").into_iter().chain([vec![2, 0]]);
    assert!(matches!(Gossip::restore(setup(0), newer), Err(Error::Newer { .. })));
}

#[test]
fn what_is_past_a_limit_is_refused() {
    let mut founder = restored(0);
    let from = identity(1).id();
    let huge_piece = (9u8, from.key(), u32::MAX, 0u32, vec![0u8; BUDGET_BYTES]);
    let messages = [
        vec![1; MAX_MESSAGE_BYTES + 1],
        [vec![1], [1, 0].repeat(5000)].concat(),
        encode(&(1u8, encode(&huge_piece))),
    ];
    for message in messages {
        assert!(matches!(founder.handle(NOW, from, &message), Err(Error::Limit { .. })));
    }
    let endless_list = [1, 10, 2, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f];
    assert_eq!(founder.handle(NOW, from, &endless_list), Err(Error::Malformed("message")));
    let long_name = Record { name: "n".repeat(MAX_NAME_BYTES + 1), ..Record::default() };
    assert!(matches!(founder.set_record(NOW, long_name), Err(Error::Limit { .. })));
}

#[test]
fn a_signature_serves_one_purpose_and_one_value() {
    #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    struct Word<const WHICH: usize>(u8);
    impl<const WHICH: usize> Purpose for Word<WHICH> {
        const PURPOSE: &'static str = ["this", "that"][WHICH];
    }
    let mut bytes = encode(&Signed::sign(&identity(0), &Word::<0>(7)));
    let open = |bytes: &[u8]| postcard::from_bytes::<Signed<Word<0>>>(bytes).unwrap().open();
    assert_eq!(open(&bytes), Ok(Word(7)));
    assert_eq!(
        postcard::from_bytes::<Signed<Word<1>>>(&bytes).unwrap().open(),
        Err(Error::Signature("that"))
    );
    bytes[34] = 8;
    assert_eq!(open(&bytes), Err(Error::Signature("this")));
}

/// Runs `test` on samples with a few bytes changed, and sometimes the end cut off.
fn with_damaged(prefix: &str, cases: u32, test: impl FnMut(Vec<u8>)) {
    let config = ProptestConfig {
        rng_seed: RngSeed::Fixed(9),
        failure_persistence: None,
        ..ProptestConfig::with_cases(cases)
    };
    let edits = prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..4);
    let damage =
        (prop::sample::select(frozen(prefix)), edits, prop::option::weighted(0.2, 0..400usize));
    let test = std::cell::RefCell::new(test);
    let outcome = TestRunner::new(config).run(&damage, |(mut bytes, edits, cut)| {
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
        bytes.truncate(cut.unwrap_or(usize::MAX));
        test.borrow_mut()(bytes);
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn no_message_panics_changes_a_record_or_draws_a_large_answer() {
    let (mut founder, from) = (restored(0), identity(1).id());
    let mut now = NOW;
    with_damaged("message", 20_000, |message| {
        now += Duration::from_millis(100);
        founder.handle(now, from, &message).ok();
        founder.tick(now);
        let size =
            |output: &Output| if let Output::Send { bytes, .. } = output { bytes.len() } else { 0 };
        assert!(drain(&mut founder).iter().map(size).sum::<usize>() < 10_000);
        assert_eq!(*founder.member(from).unwrap().record, setup(1).record);
        assert_eq!(founder.charter().members().count(), 3);
    });
}

#[test]
fn no_proof_welcome_or_saved_value_panics_or_admits_a_stranger() {
    let (mut founder, stranger) = (restored(0), identity(9).id());
    with_damaged("", 400, |bytes| {
        assert!(founder.import_credential(NOW, stranger, &bytes).is_err());
        assert!(founder.import_proof(NOW, &bytes).is_err());
        if let Ok(welcome) = Welcome::decode(&bytes) {
            assert!(welcome.charter().members().count() <= 3);
        }
        if let Ok(restored) =
            Gossip::restore(setup(0), std::iter::once(bytes).chain(frozen("saved")))
        {
            assert_eq!(restored.charter().members().count(), 3);
        }
    });
}
