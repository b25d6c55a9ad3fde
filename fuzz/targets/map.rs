//! The roots and pages of maps, as they are once their seal is opened.
#![no_main]

use std::collections::BTreeMap;

use nines_codec::BlobRef;
use nines_sync::folder::Tree;
use nines_sync::{Map, Root, WriterId};

fn merge(root: &[u8], page: &[u8]) {
    // A node draws this id at random, so no root can have seen it.
    let fresh =
        WriterId(u64::from_le_bytes(*BlobRef::of(root).id.as_bytes().first_chunk().unwrap()));
    let Ok(root) = Root::decode(root) else { return };
    let (head, _) = Map::new([0; 16], WriterId(1)).seal(|bytes| BlobRef::of(&bytes));
    let pages = BTreeMap::from_iter(root.pages().iter().map(|&blob| (blob, page.to_vec())));
    for writer in [1, 2] {
        let mut map = Map::new([0; 16], WriterId(writer));
        map.put(b"key 1".into(), b"own".into());
        if map.merge(&head, &root, pages.clone(), fresh).is_ok() {
            assert!(map.get(b"key 1").iter().any(|version| version.value == b"own"));
            for (path, _) in Tree(&map).iter() {
                assert!(path.ancestors().all(|above| Tree(&map).get(&above).is_some()));
            }
            map.seal(|bytes| BlobRef::of(&bytes));
        }
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    merge(bytes, b"\x01");
    // A root that has seen writer 1 once, whose only page is the input.
    let seen = b"\x01\x01\x01\0\0\0\0\0\0\0\x01";
    merge(&[&seen[..], &[1], &[0; 33], &[1, 1]].concat(), bytes);
});
