//! Tests with manifests that no honest writer makes.

use std::fs;
use std::ops::ControlFlow;
use std::path::Path;

use nines_codec::BlobRef;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::manifest::{Body, Contents, Extent, Position, Record, put};
use crate::piece::Keys;
use crate::root::{Location, PageRef, Root};
use crate::*;

/// One plain piece that holds `data`.
const PACK: &[u8] = b"data\0";

fn entry(path: &str, body: Body) -> Record {
    let (modified, attributes) = Default::default();
    Record::Entry(Entry { path: path.into(), mode: 0o755, modified, owner: None, body, attributes })
}

fn folder(path: &str) -> Record {
    entry(path, Body::Folder)
}

fn file(path: &str, size: u64) -> Record {
    entry(path, Body::File(Contents { size, ..Contents::default() }))
}

fn link(path: &str, target: &str) -> Record {
    entry(path, Body::Symlink(target.into()))
}

fn extent(offset: u64, len: u32) -> Record {
    let place = Place { pack: BlobRef::of(PACK), offset: 0, len: PACK.len() as u32 };
    Record::Extent(Extent { offset, len, name: None, place })
}

/// A root with these pages, each listed where its first record says.
fn root(pages: &[Vec<Record>]) -> Root {
    let mut path = Path::new("");
    let mut listed = Vec::new();
    for records in pages {
        let (mut start, mut bytes) = (None, Vec::new());
        for record in records {
            let offset = match record {
                Record::Entry(entry) => {
                    path = entry.path();
                    0
                }
                Record::Extent(extent) => extent.offset,
            };
            start.get_or_insert(Position::new(path, offset));
            put(&mut bytes, record);
        }
        listed
            .push(PageRef { start: start.unwrap_or_default(), location: Location::Inline(bytes) });
    }
    let summary =
        Summary { kind: Kind::Folder, name: "x".into(), files: 9, size: 99, origin: None };
    let (format, data) = (crate::manifest::Format::ByPlace, vec![BlobRef::of(PACK)]);
    Root { format, summary, data, metadata: Vec::new(), pages: listed }
}

fn blobs(root: Vec<u8>) -> (MemoryBlobs, BlobRef) {
    let mut blobs = MemoryBlobs::default();
    blobs.insert(PACK.into());
    let root = blobs.insert(root);
    (blobs, root)
}

/// Extracts it, and checks that nothing but the destination came to be.
fn extract(root: &Root) -> Result<Extracted> {
    let (blobs, root) = blobs(root.to_blob(&Keys::new(None))?);
    let scratch = tempfile::tempdir()?;
    let (out, go_on) = (scratch.path().join("out"), |_| ControlFlow::Continue(()));
    let outcome = Archive::open(&blobs, root, None).and_then(|archive| {
        let top = Path::new("");
        let destination = Destination::new(&out, archive.entry(top)?.kind(), Default::default())?;
        archive.extract_to(top, &destination, go_on)
    });
    assert_eq!(fs::read_dir(&scratch)?.count(), usize::from(outcome.is_ok()));
    outcome
}

fn sound() -> Vec<Vec<Record>> {
    vec![
        vec![folder(""), folder("a"), file("a/f", 12), extent(0, 4)],
        vec![extent(8, 4), link("a/l", ".."), file("b", 4), extent(0, 4)],
    ]
}

#[test]
fn a_file_may_span_pages() {
    assert_eq!(extract(&root(&sound())).unwrap().size, 16);
    let (blobs, top) = blobs(root(&sound()).to_blob(&Keys::new(None)).unwrap());
    let archive = Archive::open(&blobs, top, None).unwrap();
    for (start, end) in (0..12).flat_map(|start| (start..=12).map(move |end| (start, end))) {
        let (file, mut bytes) = (archive.entry(Path::new("a/f")).unwrap(), Vec::new());
        archive.read(&file, start as u64..end as u64, &mut bytes).unwrap();
        assert_eq!(bytes, b"data\0\0\0\0data"[start..end]);
    }
}

#[test]
fn a_manifest_that_escapes_repeats_or_overflows_is_refused() {
    let deep = (1..=201).map(|depth| folder(&vec!["d"; depth].join("/"))).collect();
    let cases = [
        vec![file("..", 0)],
        vec![file("../../escaped", 0)],
        vec![folder("a"), file("a/../../../escaped", 0)],
        vec![file("/no/such/folder/escaped", 0)],
        vec![file("./a", 0)],
        vec![folder("a"), file("a//b", 0)],
        vec![file("a\0b", 0)],
        vec![link("a", "../.."), file("a/escaped", 0)],
        vec![link("a", "../.."), folder("a"), file("a/escaped", 0)],
        vec![link("a", "../../escaped"), file("a", 4), extent(0, 4)],
        vec![file("a", 0), file("a/b", 0)],
        vec![file("orphan/b", 0)],
        vec![file("b", 0), file("a", 0)],
        vec![link("a", "")],
        vec![file("a", 3), extent(0, 4)],
        vec![file("a", 8), extent(0, 4), extent(2, 4)],
        vec![file("a", 8), extent(u64::MAX, 4)],
        vec![file("a", 8), extent(0, 3)],
        vec![file("a", 8), extent(0, 5)],
        vec![folder("a"), extent(1, 4)],
        vec![file("more than the root says", 100)],
        deep,
    ];
    for records in cases {
        let records = [vec![folder("")], records].concat();
        let one_each: Vec<_> = records.iter().map(|record| vec![record.clone()]).collect();
        for pages in [vec![records.clone()], one_each] {
            let outcome = extract(&root(&pages));
            assert!(matches!(outcome, Err(Error::Malformed(_))), "{pages:?}: {outcome:?}");
        }
    }
}

#[test]
fn a_root_that_misleads_is_refused() {
    let lies: [fn(&mut Root); 5] = [
        |root| root.summary.name = "../up".into(),
        |root| root.data.clear(),
        |root| root.pages.clear(),
        |root| root.pages.reverse(),
        |root| root.pages[1].start.offset = 9,
    ];
    for lie in lies {
        let mut root = root(&sound());
        lie(&mut root);
        assert!(matches!(extract(&root), Err(Error::Malformed(_))));
    }
}

#[test]
fn a_name_that_the_destination_cannot_hold_is_named_and_the_rest_arrives() {
    let long = "n".repeat(2000);
    let (inside, beside) = (format!("{long}/f"), format!("{long}n"));
    let page = vec![
        folder(""),
        folder(&long),
        file(&inside, 0),
        file(&beside, 4),
        extent(0, 4),
        file("z", 0),
    ];
    assert_eq!(extract(&root(&[page])).unwrap().notes.failed, 2);
}

/// A limit, why more is malformed, and what is said of input of a given size.
type Limit<'a> = (usize, &'a str, &'a dyn Fn(usize) -> Result<()>);

fn check(limits: &[Limit]) {
    for &(limit, why, read) in limits {
        let outcomes = [read(limit), read(limit + 1)];
        let is_kept = matches!(outcomes, [Ok(()), Err(Error::Malformed(said))] if said == why);
        assert!(is_kept, "{limit}, {why}: {outcomes:?}");
    }
}

#[test]
fn a_page_is_read_up_to_its_limits() {
    const BAD_PATH: &str = "a path leaves its folder, or is too long or too deep";
    let list = |records: Vec<Record>| -> Result<()> {
        let root = root(&[[vec![folder("")], records].concat()]);
        let (blobs, top) = blobs(root.to_blob(&Keys::new(None))?);
        let archive = Archive::open(&blobs, top, None)?;
        archive.entries(Path::new(""))?.try_for_each(|entry| entry.map(drop))
    };
    let nested =
        |names: usize| list((1..=names).map(|n| folder(&vec!["d"; n].join("/"))).collect());
    let many =
        |records: usize| list((1..records).map(|nth| folder(&format!("{nth:05}"))).collect());
    let chunk = |len: usize| list(vec![file("a", len as u64), extent(0, len as u32)]);
    check(&[
        (4000, BAD_PATH, &|len| list(vec![file(&"n".repeat(len), 0)])),
        (200, BAD_PATH, &nested),
        (4095, "a bad file size or symlink target", &|len| list(vec![link("a", &"t".repeat(len))])),
        (16_384, "too many records", &many),
        (2 << 20, "an extent is empty or too long", &chunk),
    ]);
}

#[test]
fn a_root_is_read_up_to_its_limits() {
    const MIB: usize = 1 << 20;
    // Opening an archive reads none of its pages, so these are zeros.
    let body = |pages: &[usize]| {
        let (root, mut body) = (root(&[]), Vec::new());
        put(&mut body, &(&root.summary, &root.data, &root.metadata));
        for (offset, &len) in (0..).zip(pages) {
            let start = Position::new(Path::new(""), offset);
            put(&mut body, &PageRef { start, location: Location::Inline(vec![0; len]) });
        }
        body
    };
    let open = |piece: Vec<u8>| {
        let (blobs, top) = blobs([b"ninesAR\x01\0", &piece[..]].concat());
        Archive::open(&blobs, top, None).map(drop)
    };
    let plain = |body: Vec<u8>| open([body, vec![0]].concat());
    let long = |len: usize| {
        let mut pages = [MIB; 32];
        pages[0] -= body(&pages).len() - len;
        body(&pages)
    };
    let compressed = |len| open(Keys::new(None).store(long(len))?);
    check(&[
        (32 * MIB, "a piece is too long", &|len| plain(long(len))),
        (32 * MIB, "a piece does not decompress within its length", &compressed),
        (262_144, "too many records", &|pages| plain(body(&vec![0; pages]))),
        (MIB, "a page is too long", &|len| plain(body(&[len]))),
    ]);
}

#[test]
fn a_blob_of_the_index_is_read_up_to_its_limit() {
    // It takes 1 KiB, and a byte more for each 7 bits that are added to its serial.
    let table = |more: usize| {
        let mut table = Table::new(BlobRef::of(PACK), Role::Data, 1 << (14 + 7 * more));
        table.pieces = vec![(ChunkName([0; 32]), 0, 1); 29];
        let mut bytes = Vec::new();
        put(&mut bytes, &table);
        bytes
    };
    let read = |len: usize| {
        let body = [table(0).repeat(len / 1024 - 1), table(len % 1024)].concat();
        assert_eq!(body.len(), len);
        Table::from_blob(&[b"ninesIX\x01", &body[..], &[0]].concat(), None).map(drop)
    };
    check(&[(32 << 20, "a piece is too long", &read)]);
}

proptest! {
    #![proptest_config(Config {
        cases: 5000,
        rng_seed: RngSeed::Fixed(9),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn a_mangled_root_or_page_is_refused_or_stays_inside(
        edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>(), 0..3), 1..4),
    ) {
        let (root, mut body) = (root(&sound()), Vec::new());
        put(&mut body, &(&root.summary, &root.data, &root.metadata));
        root.pages.iter().for_each(|page| put(&mut body, page));
        for (at, byte, how) in edits {
            let at = at.index(body.len());
            match how {
                0 => body[at] = byte,
                1 => body[at] = b"./\0\x01"[usize::from(byte % 4)],
                _ => body.insert(at, byte | 0x80),
            }
        }
        let (blobs, top) = blobs([b"ninesAR\x01\0", &body[..], &[0]].concat());
        let Ok(archive) = Archive::open(&blobs, top, None) else { return Ok(()) };
        for entry in archive.entries(Path::new("")).into_iter().flatten().flatten() {
            let plain = |name| matches!(name, std::path::Component::Normal(_));
            prop_assert!(entry.path().components().all(plain));
            let mut bytes = Vec::new();
            if archive.read(&entry, 0..99, &mut bytes).is_ok() {
                prop_assert_eq!(bytes.len() as u64, entry.size().min(99));
            }
        }
    }
}
