//! Gives any bytes to the node's parsers, for the fuzzer and the property tests. None may panic.

use std::io::{Cursor, Read, Seek, Write};
use std::num::NonZeroU32;
use std::sync::LazyLock;

use nines_archive::Exclude;
use nines_codec::BlobRef;
use nines_gossip::{Identity, Signed};
use nines_platform::file::FileExt;
use nines_platform::path::native;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::api::caller::Caller;
use crate::api::request::Command;
use crate::catalog::Item;
use crate::error::Refusal;
use crate::home::config::Config;
use crate::home::secret::Secret;
use crate::net::greeting::{Greeting, Reply};
use crate::proto::contract::{Contract, Label, Receipt, Terms};
use crate::proto::invite::Invite;
use crate::proto::link::{Link, Pasted};
use crate::proto::segment::Segment;
use crate::proto::text;
use crate::proto::wire::{self, Answer, Holding, Letter, Proof, Request};
use crate::storage::fragment::Shape;
use crate::storage::store::shelf::Shelf;

/// Reads `bytes` as every message between members, and as what a signature covers.
pub fn message(bytes: &[u8]) {
    if let Some(Request::Runs { stripes, .. }) = settles(bytes) {
        for size in [0, 1, 1 << 20, nines_codec::MAX_BLOB_LEN] {
            let segment = Segment::new(size, stripes.clone());
            assert!(segment.is_none_or(|segment| segment.bytes().end <= size));
        }
    }
    assert_eq!(wire::decode_kind::<Greeting>(bytes).is_ok(), settles::<Greeting>(bytes).is_some());
    settles::<Reply>(bytes);
    settles::<Letter>(bytes);
    settles::<Result<Holding, Refusal>>(bytes);
    settles::<Result<Option<Vec<Holding>>, Refusal>>(bytes);
    settles::<Result<Answer, Refusal>>(bytes);
    settles::<Result<wire::Roots, Refusal>>(bytes);
    settles::<Result<Proof, Refusal>>(bytes);
    settles::<Result<Signed<Receipt>, Refusal>>(bytes);
    settles::<Receipt>(bytes);
    settles::<(Item, Option<Vec<BlobRef>>)>(bytes);
    settles::<crate::catalog::entry::Listing>(bytes);
    settles::<nines_sync::Head>(bytes);
    settles::<crate::proto::folder::Notice>(bytes);
    settles::<crate::proto::folder::Offers>(bytes);
    if let Some(change) =
        settles::<nines_sync::Change>(bytes).or(crate::catalog::journal::take(&mut &bytes[..]))
    {
        let mut map = nines_sync::Map::new([0; 16], nines_sync::WriterId(0));
        map.restore(change);
        map.seal(|bytes| BlobRef::of(&bytes));
    }
    crate::net::parse_all(bytes);
    crate::search::parse_all(bytes);
    crate::deprecated::decode(1, bytes);
    serde_json::from_slice::<(Caller, Command)>(bytes).ok();
    if let Some(label) = settles::<Label>(bytes) {
        label.about(&[0; 32]);
    }
}

/// Reads `bytes` as a shelf and as a fragment file; and again with a contract signed for what they start with,
/// since no change to a signed one gets past its signature.
pub fn fragment(bytes: &[u8]) {
    static SIGNER: LazyLock<Identity> = LazyLock::new(|| Identity::from_seed(&[0; 32]));
    for (_, record) in Shelf(NonZeroU32::MIN).records(bytes) {
        read_fragment(Cursor::new(record.fragment));
    }
    let mut file = tempfile::tempfile().expect("a temporary file");
    file.write_all(bytes).expect("room for it");
    read_fragment(&file);
    if let Ok(((blob, terms), rows)) = postcard::take_from_bytes::<(BlobRef, Option<Terms>)>(bytes)
    {
        let contract = Contract::sign(&SIGNER, blob, 1, terms);
        let tree_start = 10 + wire::encode(&contract).len() as u64;
        Shape::write_header(&file, &contract)
            .and_then(|()| file.write_all_at(rows, tree_start))
            .expect("room for it");
        read_fragment(&file);
    }
}

fn read_fragment(mut file: impl Read + Seek) {
    let Ok((shape, _)) = Shape::inspect(&mut file) else { return };
    shape.read_tree(&mut file);
    for segment in Segment::cover(shape.blob.size, 0..8) {
        let runs = shape.read_runs(&mut file, &segment, &shape.points);
        segment.is_intact(&shape.points, &runs.expect("the rows that were found are whole"));
    }
}

/// Reads `bytes` as a pasted link, invite and phrase; and as what the checksum of one covers.
pub fn pasted(bytes: &[u8]) {
    if let Ok(pasted) = Pasted::parse(native(bytes).as_os_str()) {
        assert!(!pasted.path.starts_with(b"/"));
    }
    let text = String::from_utf8_lossy(bytes);
    let _ = (Invite::parse(&text), Secret::from_phrase(&text));
    if let Some(link) = wire::decode::<Link>(bytes) {
        let read = Pasted::parse(link.to_string().as_ref());
        assert!(read.is_ok_and(|read| (read.root, read.form) == (link.root, Some(link.form))));
    }
    if let Some(text) = wire::decode::<Invite>(bytes).map(|invite| invite.to_string()) {
        assert!(Invite::parse(&text).is_ok_and(|read| read.to_string() == text));
    }
}

/// Reads `bytes` as a file that a user has saved, of settings or patterns, and as the system's records.
pub fn saved(bytes: &[u8]) {
    let text = text::read_saved(bytes).unwrap_or_default();
    for (key, value) in text.lines().filter_map(|line| line.split_once('=')) {
        if let Ok(config) = Config::check(&[(key, value)]) {
            config.values(Default::default());
        }
    }
    let patterns = text::patterns(&text).map(|(_, pattern)| pattern.to_owned());
    let sound = Vec::from_iter(patterns.filter(|it| Exclude::check(it).is_ok()).take(4));
    if let Ok(exclude) = Exclude::new(&sound, "/source".as_ref()) {
        exclude.excludes("a/b.c".as_ref(), false);
    }
    crate::directory::parse_all(bytes);
}

/// Decodes a value, and checks that it comes out the same once it has been written and read again.
fn settles<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let value: T = wire::decode(bytes)?;
    let written = wire::encode(&value);
    assert!(wire::decode::<T>(&written).is_some_and(|again| wire::encode(&again) == written));
    Some(value)
}
