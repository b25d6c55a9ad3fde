//! Merges beside a model that remembers every edit, copies of a home, large maps, and the formats.

use std::collections::{BTreeMap, BTreeSet};

use data_encoding::HEXLOWER;
use nines_codec::BlobRef;
use nines_sync::folder::{Body, Entry};
use nines_sync::{Error, Head, Map, Root, WriterId};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_bytes::{ByteBuf, Bytes};

#[derive(Default)]
struct Blobs(BTreeMap<BlobRef, Vec<u8>>);

impl Blobs {
    fn seal(&mut self, map: &mut Map) -> Head {
        let store = |bytes: Vec<u8>| {
            let blob = BlobRef::of(&bytes);
            self.0.insert(blob, bytes);
            blob
        };
        map.seal(store).0
    }

    /// Gives the bytes of the pages that it took.
    fn merge(&self, map: &mut Map, head: &Head) -> u64 {
        let root = Root::decode(&self.0[&head.root]).unwrap();
        let lacking = map.lacking(&root);
        let pages = lacking.iter().map(|page| (*page, self.0[page].clone())).collect();
        map.merge(head, &root, pages, WriterId(99)).unwrap();
        assert!(map.has_merged(head));
        lacking.iter().map(|page| page.size).sum()
    }
}

fn map(writer: u64) -> Map {
    let new = if writer.is_multiple_of(2) { Map::sharing_pages } else { Map::new };
    new([7; 16], WriterId(writer))
}

fn values(map: &Map) -> BTreeSet<Vec<u8>> {
    map.with_prefix(b"").flat_map(|(_, all)| all).map(|it| it.value.clone()).collect()
}

fn put(map: &mut Map, key: &str, value: &str) {
    map.put(key.into(), value.into());
}

fn texts(map: &Map) -> Vec<String> {
    values(map).into_iter().map(|value| String::from_utf8(value).unwrap()).collect()
}

/// Every value that a writer has heard of, and every one that it has heard was replaced.
#[derive(Clone, Default)]
struct Model {
    written: BTreeSet<(u8, Vec<u8>)>,
    replaced: BTreeSet<(u8, Vec<u8>)>,
}

impl Model {
    fn remove(&mut self, key: u8) {
        self.replaced.extend(self.written.iter().filter(|it| it.0 == key).cloned());
    }

    fn learn(&mut self, other: &Self) {
        self.written.extend(other.written.clone());
        self.replaced.extend(other.replaced.clone());
    }

    fn values(&self) -> BTreeSet<Vec<u8>> {
        self.written.difference(&self.replaced).map(|(_, value)| value.clone()).collect()
    }
}

/// Four writers act as the dice say, each checked against its model. Gives every head.
fn play(steps: &[(usize, u8, u8)], blobs: &mut Blobs) -> Vec<(Head, Model)> {
    let mut writers = Vec::from_iter((0..4).map(|nth| (map(nth), Model::default(), Vec::new())));
    let mut heads: Vec<(Head, Model)> = Vec::new();
    for (nth, &(writer, act, dice)) in steps.iter().enumerate() {
        let (own, model, saved) = &mut writers[writer];
        match act {
            0..=2 => {
                // Values are long and keys come in runs, so that there are several pages.
                for key in (dice..=u8::MAX).take(1 + 30 * usize::from(act == 0)) {
                    let value = format!("{nth:0200} {key}").into_bytes();
                    own.put(vec![key], value.clone());
                    model.remove(key);
                    model.written.insert((key, value));
                }
            }
            3 | 4 => {
                own.remove(&[dice]);
                model.remove(dice);
            }
            5 | 6 => heads.push((blobs.seal(own), model.clone())),
            7 => {
                *own = map(writer as u64);
                saved.iter().cloned().for_each(|change| own.restore(change));
            }
            _ => {
                if let Some((head, theirs)) = heads.iter().rev().cycle().nth(usize::from(dice % 5))
                {
                    blobs.merge(own, head);
                    model.learn(theirs);
                }
            }
        }
        saved.push(own.take_change());
        assert!(values(own) == model.values(), "step {nth}");
    }
    heads
}

fn steps() -> impl Strategy<Value = Vec<(usize, u8, u8)>> {
    prop::collection::vec((0..4usize, 0..11u8, 0..90u8), 1..80)
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), cases: 64, ..Config::default() })]

    #[test]
    fn a_merge_drops_only_the_versions_that_the_other_side_saw_and_replaced(steps in steps()) {
        play(&steps, &mut Blobs::default());
    }

    #[test]
    fn merges_give_the_same_in_any_order_and_any_number_of_times(
        steps in steps(),
        order in prop::collection::vec(any::<prop::sample::Index>(), 30),
    ) {
        let mut blobs = Blobs::default();
        let heads = play(&steps, &mut blobs);
        prop_assume!(!heads.is_empty());
        let (mut forward, mut shuffled, mut all) = (map(10), map(11), Model::default());
        for (head, model) in &heads {
            blobs.merge(&mut forward, head);
            all.learn(model);
        }
        for (head, _) in order.iter().map(|nth| nth.get(&heads)).chain(heads.iter().rev()) {
            blobs.merge(&mut shuffled, head);
            blobs.seal(&mut shuffled);
        }
        prop_assert!(values(&forward) == all.values());
        prop_assert!(forward.with_prefix(b"").eq(shuffled.with_prefix(b"")));
    }

    #[test]
    fn no_bytes_harm_a_merge(bytes in prop::collection::vec(0..4u8, 0..40)) {
        let (mut blobs, mut own) = (Blobs::default(), map(1));
        let head = blobs.seal(&mut map(2));
        let sound = &blobs.0[&head.root];
        let root = [&sound[..sound.len() - 2], &[bytes.len() as u8 + 1, 1], &bytes].concat();
        let root = Root::decode(&root).unwrap();
        if own.merge(&head, &root, blobs.0.clone(), WriterId(3)).is_err() {
            prop_assert!(!own.has_merged(&head) && values(&own).is_empty());
        }
    }
}

#[test]
fn a_home_that_returns_to_an_image_keeps_the_work_of_both_lives() {
    for image_heads in 0..4 {
        let (mut blobs, mut first) = (Blobs::default(), map(1));
        for key in ["deleted later", "deleted in the image", "kept"] {
            put(&mut first, key, key);
        }
        blobs.seal(&mut first);
        let mut image = map(2);
        image.restore(first.whole());

        first.remove(b"deleted later");
        blobs.seal(&mut first);
        put(&mut first, "new", "new later");
        let later = blobs.seal(&mut first);

        image.remove(b"deleted in the image");
        put(&mut image, "new", "new in the image");
        (0..image_heads).for_each(|_| _ = blobs.seal(&mut image));
        assert!(!image.has_merged(&later));
        blobs.merge(&mut image, &later);
        assert_eq!(texts(&image), ["kept", "new in the image", "new later"]);

        let joined = blobs.seal(&mut image);
        assert_ne!(joined.stamp.writer, later.stamp.writer);
        if image_heads <= 2 {
            blobs.merge(&mut first, &joined);
            assert_eq!(texts(&first), texts(&image));
        }
    }
}

#[test]
fn one_change_among_500_000_paths_moves_under_a_hundredth_of_the_map() {
    let (mut blobs, mut ada, mut ben) = (Blobs::default(), map(1), map(2));
    (0..500_000).for_each(|nth| put(&mut ada, &format!("photos/{nth}.jpg"), "contents"));
    let first = blobs.seal(&mut ada);
    let whole = blobs.merge(&mut ben, &first);
    assert_eq!(blobs.merge(&mut ben, &first), 0, "it has taken the pages over");
    let before = blobs.0.len();
    blobs.seal(&mut ben);
    assert_eq!(blobs.0.len(), before + 1, "equal maps have equal pages");
    ben.take_change();

    put(&mut ada, "photos/250000.jpg", "edited");
    let second = blobs.seal(&mut ada);
    assert_eq!(blobs.0.len(), before + 3);
    assert!(blobs.merge(&mut ben, &second) + second.root.size < whole / 100);
    assert_eq!(Vec::from_iter(ben.take_change().keys()), [b"photos/250000.jpg"]);

    let (root, mut fetched) = (Root::decode(&blobs.0[&second.root]).unwrap(), 0);
    let fetch = |page| {
        fetched += 1;
        Ok::<_, Error>(blobs.0[&page].clone())
    };
    assert_eq!((root.look_up(b"photos/25000", fetch).unwrap().len(), fetched < 15), (11, true));
    let no_page = |_| -> Result<_, Error> { panic!("the last keys are in the root") };
    assert!(root.look_up(b"z", no_page).unwrap().is_empty());
}

#[test]
fn a_later_format_is_refused_by_name() {
    assert_eq!(Root::decode(&[2, 0, 0, 0]).err(), Some(Error::Newer(2)));
}

#[test]
fn a_root_and_its_pages_are_read_up_to_their_limits() {
    const MIB: usize = 1 << 20;
    let stamp = (WriterId(1), 1u64);
    // Each key is one byte, and its entry takes 15 beside a long value.
    let page = |values: &[usize]| {
        let entries = (0u8..).zip(values).map(|(key, &len)| {
            postcard::to_stdvec(&(vec![key], vec![(stamp, ByteBuf::from(vec![0; len]))])).unwrap()
        });
        Vec::from_iter([vec![1]].into_iter().chain(entries)).concat()
    };
    let root = |size: usize| {
        let pages = vec![BlobRef { size: size as u64, ..BlobRef::of(b"") }];
        postcard::to_stdvec(&(1u8, vec![stamp], pages, Bytes::new(&[1]))).unwrap()
    };
    let read = |page: Vec<u8>| {
        Root::decode(&root(1))?.look_up(b"", |_| Ok::<_, Error>(page.clone())).map(drop)
    };
    let long_page =
        |len: usize| read(page(&[vec![MIB - 15; 31], vec![len - 31 * MIB - 16]].concat()));
    let long_root =
        |len: usize| Root::decode(&[root(1), vec![0; len - root(1).len()]].concat()).map(drop);
    type Read<'a> = &'a dyn Fn(usize) -> Result<(), Error>;
    let cases: [(usize, &str, Read); 4] = [
        (MIB, "an entry is too long", &|len| read(page(&[len - 1]))),
        (32 * MIB, "a page is too long", &|size| Root::decode(&root(size)).map(drop)),
        (32 * MIB, "a blob is too long", &long_page),
        (32 * MIB, "a blob is too long", &long_root),
    ];
    for (limit, why, read) in cases {
        assert_eq!([read(limit), read(limit + 1)], [Ok(()), Err(Error::Malformed(why))]);
    }
}

#[test]
fn a_version_of_a_path_is_read_up_to_half_of_the_longest_entry() {
    for (len, is_read) in [(512 << 10, true), ((512 << 10) + 1, false)] {
        let body = Body::File { size: 0, recipe: vec![0; len - 10], is_executable: false };
        let entry = Entry { body, modified: (0, 0), author: String::new(), day: 0 };
        let value = postcard::to_stdvec(&entry).unwrap();
        assert_eq!((value.len(), Entry::decode(&value).is_some()), (len, is_read));
    }
}

/// A head, its root, a page and a saved change. The lines are never edited.
#[test]
fn the_formats_are_frozen() {
    let (mut blobs, mut own) = (Blobs::default(), map(1));
    (0..24).for_each(|nth| put(&mut own, &format!("key {nth}"), &"nines ".repeat(80)));
    let head = blobs.seal(&mut own);
    let page = Root::decode(&blobs.0[&head.root]).unwrap().pages()[0];
    own.take_change();
    own.remove(b"key 1");
    put(&mut own, "key 2", "short");
    let change = postcard::to_stdvec(&own.take_change()).unwrap();
    let written =
        [&postcard::to_stdvec(&head).unwrap(), &blobs.0[&head.root], &blobs.0[&page], &change];
    let written = String::from_iter(written.map(|bytes| HEXLOWER.encode(bytes) + "\n"));
    assert!(written == include_str!("frozen.txt"), "this release writes:\n{written}");
}
