//! Blobs make the round trip through rows, and keep their ids and their bytes for ever.

use std::array;
use std::io::Write;

use nines_codec::*;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

const LEAF: usize = 128 << 10;

/// The input of the BLAKE3 team's test vectors.
fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|i| (i % 251) as u8).collect()
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

fn tree(blob: &[u8]) -> Tree {
    let mut hasher = Hasher::new();
    hasher.write_all(blob).unwrap();
    hasher.finish().unwrap()
}

fn serialized(tree: &Tree) -> Vec<u8> {
    let mut bytes = Vec::new();
    tree.write_to(&mut bytes).unwrap();
    bytes
}

fn rows(blob: &[u8], points: &[Point]) -> Vec<Vec<u8>> {
    let layout = Layout::new(blob.len() as u64);
    let mut rows = vec![vec![0; layout.row_len() as usize]; points.len()];
    for (index, bytes) in blob.chunks(STRIPE_LEN).enumerate() {
        let len = layout.block_len(index as u64);
        let mut stripe = bytes.to_vec();
        stripe.resize(DATA_ROWS * len, 0);
        let mut blocks: Vec<_> =
            rows.iter_mut().map(|row| &mut row[index * BLOCK_LEN..][..len]).collect();
        Encoder::new(points).encode(&stripe, &mut blocks);
    }
    rows
}

fn sizes() -> impl Strategy<Value = usize> {
    let edges = [BLOCK_LEN, LEAF, 2 * LEAF, STRIPE_LEN, 2 * STRIPE_LEN];
    let near_an_edge = (prop::sample::select(edges.to_vec()), 0..3usize);
    prop_oneof![0..50usize, 0..2 * STRIPE_LEN, near_an_edge.prop_map(|(edge, by)| edge + by - 1)]
}

proptest! {
    #![proptest_config(Config {
        cases: 100,
        rng_seed: RngSeed::Fixed(9),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn any_ten_distinct_rows_rebuild_the_blob(
        size in sizes(),
        points in prop::collection::btree_set(prop_oneof![0..12u16, any::<u16>()], DATA_ROWS)
            .prop_map(Vec::from_iter)
            .prop_shuffle(),
    ) {
        let blob = noise(size as u64, size);
        let points: [Point; DATA_ROWS] = array::from_fn(|i| Point(points[i]));
        let (rows, tree) = (rows(&blob, &points), tree(&blob));
        let tree = Tree::read_from(tree.blob(), &serialized(&tree)[..]).unwrap();
        let (layout, decoder) = (tree.layout(), Decoder::new(&points).unwrap());
        let mut rebuilt = Vec::new();
        for index in 0..layout.stripes() {
            let len = layout.block_len(index);
            let blocks = array::from_fn(|i| &rows[i][index as usize * BLOCK_LEN..][..len]);
            let mut stripe = vec![1; DATA_ROWS * len];
            decoder.decode(&blocks, &mut stripe);
            stripe.truncate(layout.stripe_len(index));
            prop_assert!(tree.verify(index, &stripe).unwrap());
            rebuilt.extend(stripe);
        }
        prop_assert!(rebuilt == blob);
    }

    #[test]
    fn the_id_is_the_plain_hash_however_the_blob_is_written(
        size in sizes(),
        write in prop_oneof![1000..3 * LEAF, Just(LEAF)],
    ) {
        let blob = noise(1, size);
        let mut hasher = Hasher::new();
        blob.chunks(write).for_each(|bytes| hasher.write_all(bytes).unwrap());
        let tree = hasher.finish().unwrap();
        prop_assert_eq!(tree.blob(), BlobRef::of(&blob));
        prop_assert_eq!(serialized(&tree).len() as u64, tree.layout().tree_len());
    }

    #[test]
    fn a_false_size_never_verifies_to_the_end(size in sizes(), claimed in sizes()) {
        prop_assume!(size != claimed);
        let blob = noise(2, size.max(claimed));
        let honest = tree(&blob[..size]);
        let lie = BlobRef { size: claimed as u64, ..honest.blob() };
        if let Ok(tree) = Tree::read_from(lie, &serialized(&honest)[..]) {
            let last = tree.layout().stripes() - 1;
            for end in [size, claimed] {
                let stripe = blob.get(last as usize * STRIPE_LEN..end).unwrap_or_default();
                prop_assert!(!tree.verify(last, stripe).unwrap());
            }
        }
    }
}

#[test]
fn ids_match_the_blake3_vectors() {
    let vectors = [
        (0, "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262"),
        (1, "2d3adedff11b61f14c886e35afa036736dcd87a74d27b5c1510225d0f592e213"),
        (2, "7b7015bb92cf0b318037702a6cdd81dee41224f734684c2c122cd6359cb1ee63"),
        (3, "e1be4d7a8ab5560aa4199eea339849ba8e293d55ca0a81006726d184519e647f"),
        (4, "f30f5ab28fe047904037f77b6da4fea1e27241c5d132638d8bedce9d40494f32"),
        (5, "b40b44dfd97e7a84a996a91af8b85188c66c126940ba7aad2e7ae6b385402aa2"),
        (6, "06c4e8ffb6872fad96f9aaca5eee1553eb62aed0ad7198cef42e87f6a616c844"),
        (7, "3f8770f387faad08faa9d8414e9f449ac68e6ff0417f673f602a646a891419fe"),
        (8, "2351207d04fc16ade43ccab08600939c7c1fa70a5c0aaca76063d04c3228eaeb"),
        (63, "e9bc37a594daad83be9470df7f7b3798297c3d834ce80ba85d6e207627b7db7b"),
        (64, "4eed7141ea4a5cd4b788606bd23f46e212af9cacebacdc7d1f4c6dc7f2511b98"),
        (65, "de1e5fa0be70df6d2be8fffd0e99ceaa8eb6e8c93a63f2d8d1c30ecb6b263dee"),
        (127, "d81293fda863f008c09e92fc382a81f5a0b4a1251cba1634016a0f86a6bd640d"),
        (128, "f17e570564b26578c33bb7f44643f539624b05df1a76c81f30acd548c44b45ef"),
        (129, "683aaae9f3c5ba37eaaf072aed0f9e30bac0865137bae68b1fde4ca2aebdcb12"),
        (1023, "10108970eeda3eb932baac1428c7a2163b0e924c9a9e25b35bba72b28f70bd11"),
        (1024, "42214739f095a406f3fc83deb889744ac00df831c10daa55189b5d121c855af7"),
        (1025, "d00278ae47eb27b34faecf67b4fe263f82d5412916c1ffd97c8cb7fb814b8444"),
        (2048, "e776b6028c7cd22a4d0ba182a8bf62205d2ef576467e838ed6f2529b85fba24a"),
        (2049, "5f4d72f40d7a5f82b15ca2b2e44b1de3c2ef86c426c95c1af0b6879522563030"),
        (3072, "b98cb0ff3623be03326b373de6b9095218513e64f1ee2edd2525c7ad1e5cffd2"),
        (3073, "7124b49501012f81cc7f11ca069ec9226cecb8a2c850cfe644e327d22d3e1cd3"),
        (4096, "015094013f57a5277b59d8475c0501042c0b642e531b0a1c8f58d2163229e969"),
        (4097, "9b4052b38f1c5fc8b1f9ff7ac7b27cd242487b3d890d15c96a1c25b8aa0fb995"),
        (5120, "9cadc15fed8b5d854562b26a9536d9707cadeda9b143978f319ab34230535833"),
        (5121, "628bd2cb2004694adaab7bbd778a25df25c47b9d4155a55f8fbd79f2fe154cff"),
        (6144, "3e2e5b74e048f3add6d21faab3f83aa44d3b2278afb83b80b3c35164ebeca205"),
        (6145, "f1323a8631446cc50536a9f705ee5cb619424d46887f3c376c695b70e0f0507f"),
        (7168, "61da957ec2499a95d6b8023e2b0e604ec7f6b50e80a9678b89d2628e99ada77a"),
        (7169, "a003fc7a51754a9b3c7fae0367ab3d782dccf28855a03d435f8cfe74605e7817"),
        (8192, "aae792484c8efe4f19e2ca7d371d8c467ffb10748d8a5a1ae579948f718a2a63"),
        (8193, "bab6c09cb8ce8cf459261398d2e7aef35700bf488116ceb94a36d0f5f1b7bc3b"),
        (16384, "f875d6646de28985646f34ee13be9a576fd515f76b5b0a26bb324735041ddde4"),
        (31744, "62b6960e1a44bcc1eb1a611a8d6235b6b4b78f32e7abc4fb4c6cdcce94895c47"),
        (102400, "bc3e3d41a1146b069abffad3c0d44860cf664390afce4d9661f7902e7943e085"),
    ];
    for (len, hex) in vectors {
        let id = tree(&pattern(len)).blob().id;
        assert_eq!(id.to_string(), hex);
        assert_eq!(hex.to_uppercase().parse::<BlobId>().unwrap(), id);
        assert_eq!(postcard::to_stdvec(&id).unwrap(), id.as_bytes());
        assert!(hex[1..].parse::<BlobId>().is_err());
    }
}

#[test]
fn rows_and_trees_are_frozen() {
    let small = rows(b"Any ten rows rebuild the blob.", &[Point(1), Point(10), Point(0xbeef)]);
    assert_eq!(
        small,
        [[0x74, 0x65, 0x6e, 0x20], [0x2c, 0x37, 0xcf, 0x21], [0x75, 0x72, 0xdc, 0xce]]
    );
    let blob = pattern(1_000_001);
    let row = BlobRef::of(&rows(&blob, &[Point(0xbeef)])[0]);
    assert_eq!(row.size, 100_002);
    assert_eq!(
        row.id.to_string(),
        "387e3c0aaf8897a462f347b29a98d70e2d7ef07050d58635abda30ae8272e5a5"
    );
    let tree = BlobId::of(&serialized(&tree(&blob)));
    assert_eq!(
        tree.to_string(),
        "f5921c5298e23f4895fea6af00b13653bde79183191a8fe09c5890208bb5359a"
    );
}

#[test]
fn stripes_hashed_elsewhere_give_the_same_tree() {
    let blob = noise(3, 3 * STRIPE_LEN + 5);
    let (stripes, tail) = blob.as_chunks();
    let mut hasher = Hasher::new();
    for (stripe, index) in stripes.iter().zip(0..) {
        hasher.append(&StripeHashes::new(index, stripe)).unwrap();
    }
    hasher.write_all(tail).unwrap();
    assert_eq!(hasher.finish().unwrap().blob(), BlobRef::of(&blob));
}

#[test]
fn a_changed_moved_or_cut_stripe_does_not_verify() {
    let mut blob = vec![7; 2 * STRIPE_LEN];
    blob[0] = 0;
    let tree = tree(&blob);
    let (first, second) = blob.split_at_mut(STRIPE_LEN);
    assert!(tree.verify(1, second).unwrap());
    assert!(!tree.verify(1, first).unwrap());
    assert!(!tree.verify(1, &second[..LEAF]).unwrap());
    assert!(!tree.verify(2, &[]).unwrap());
    assert!(!tree.verify(u64::MAX, second).unwrap());
    second[STRIPE_LEN - 1] ^= 1;
    assert!(!tree.verify(1, second).unwrap());
}

#[test]
fn a_wrong_cut_or_oversized_tree_is_refused() {
    let tree = tree(&noise(4, STRIPE_LEN));
    let (blob, mut bytes) = (tree.blob(), serialized(&tree));
    assert!(matches!(Tree::read_from(blob, &bytes[1..]), Err(Error::Io(_))));
    let huge = BlobRef { size: u64::MAX, ..blob };
    assert!(matches!(Tree::read_from(huge, &bytes[..]), Err(Error::TooLarge(_))));
    bytes[40] ^= 1;
    assert!(matches!(Tree::read_from(blob, &bytes[..]), Err(Error::WrongTree)));
}

#[test]
fn a_repeated_point_is_refused() {
    let mut points = Point::DATA;
    points[9] = Point(3);
    assert!(matches!(Decoder::new(&points), Err(Error::RepeatedPoint(Point(3)))));
}

/// Codes a blob of one stripe at `points`, spoils the rows at `liars`, and rebuilds it.
fn liars_found(
    size: usize,
    points: &[u16],
    liars: &[usize],
    spoil: impl Fn(&mut Vec<u8>),
) -> Result<Vec<usize>> {
    let blob = noise(5, size);
    let points: Vec<_> = points.iter().copied().map(Point).collect();
    let mut rows = rows(&blob, &points);
    liars.iter().for_each(|&liar| spoil(&mut rows[liar]));
    let rows: Vec<_> = points.into_iter().zip(rows.iter().map(|row| &row[..])).collect();
    let tree = tree(&blob);
    let mut stripe = vec![0; DATA_ROWS * tree.layout().block_len(0)];
    let found = rebuild_despite_liars(&tree, 0, &rows, &mut stripe)?;
    assert!(stripe[..size] == blob);
    Ok(found)
}

#[test]
fn ten_good_rows_outvote_any_number_of_liars() {
    let spoilers: [fn(&mut Vec<u8>); 3] =
        [|row| *row.last_mut().unwrap() ^= 1, |row| row.fill(0), |row| row.truncate(1)];
    let cases: [(usize, u16, Vec<usize>); 6] = [
        (STRIPE_LEN, 10, vec![]),
        (STRIPE_LEN, 12, vec![4, 9]),
        (STRIPE_LEN, 20, (3..13).collect()),
        (1000, 15, vec![0, 3, 6, 9, 12]),
        (1000, 19, vec![1, 3, 5, 7, 9, 11, 13, 15]),
        (1000, 60, (0..60).filter(|i| i % 6 < 2).collect()),
    ];
    for (size, count, liars) in cases {
        let points: Vec<_> = (0..count).map(|i| i * i).collect();
        for spoil in spoilers {
            assert_eq!(liars_found(size, &points, &liars, spoil).unwrap(), liars);
        }
    }
}

#[test]
fn a_liar_at_a_good_rows_point_or_in_the_padding_is_named() {
    let flip = |row: &mut Vec<u8>| *row.last_mut().unwrap() ^= 1;
    let points = [20, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 29];
    assert_eq!(liars_found(999, &points, &[0], flip).unwrap(), [0]);
    assert_eq!(liars_found(999, &Point::DATA.map(|point| point.0), &[9], flip).unwrap(), [9]);
}

#[test]
fn nine_good_rows_are_too_few() {
    for count in [0, 9, 12] {
        let points: Vec<_> = (100..100 + count).collect();
        let liars: Vec<_> = (9..points.len()).collect();
        let outcome = liars_found(1000, &points, &liars, |row| row[0] ^= 1);
        assert!(matches!(outcome, Err(Error::TooFewGoodRows)));
    }
}
