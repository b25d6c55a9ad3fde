//! The same words come out of every encoding and format, and bad documents do no harm.
#![cfg(feature = "extract")]

use std::collections::BTreeSet;
use std::io::{Cursor, Write};

use encoding_rs::{EUC_KR, GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};
use nines_index::{Card, Format, MAX_TEXT_BYTES};
use zip::{ZipWriter, write::SimpleFileOptions};

const FRENCH: &str = "Le cœur du café coûte 5 € — déjà “naïve” à Zürich.";
const JAPANESE: &str = "東京の図書館でグライダーの本を読みました。";
const CHINESE: &str = "我们在北京的图书馆读了一本关于滑翔机的书。\n";
const RUSSIAN: &str = "Мы прочитали в библиотеке книгу о планерах.";
const KOREAN: &str = "우리는 도서관에서 글라이더에 관한 책을 읽었습니다.";
/// Saved by LibreOffice from `samples/letter.html`.
const SAMPLES: [(&str, &[u8]); 3] = [
    ("letter.pdf", include_bytes!("samples/letter.pdf")),
    ("letter.docx", include_bytes!("samples/letter.docx")),
    ("letter.odt", include_bytes!("samples/letter.odt")),
];

fn text(name: &str, bytes: &[u8]) -> String {
    Format::of(name, bytes).expect("a format with text").text(bytes).unwrap()
}

fn terms(text: &str) -> BTreeSet<String> {
    Card::new(b"", "", 0, &[], text).unwrap().terms().map(|(term, _)| term.to_owned()).collect()
}

fn zip(part: &str, pieces: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    archive.start_file(part, SimpleFileOptions::default().compression_level(Some(1))).unwrap();
    pieces.into_iter().for_each(|piece| archive.write_all(piece.as_ref()).unwrap());
    archive.finish().unwrap().into_inner()
}

#[test]
fn unicode_is_read_with_and_without_a_byte_order_mark() {
    for original in ["plain words", "ok", FRENCH, JAPANESE, CHINESE, RUSSIAN, KOREAN] {
        for marked in [original.to_owned(), format!("\u{feff}{original}")] {
            assert_eq!(text("a.txt", marked.as_bytes()), original);
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<u8> = marked.encode_utf16().flat_map(order).collect();
                assert_eq!(text("README", &bytes), original);
            }
        }
    }
}

#[test]
fn legacy_encodings_are_detected() {
    for (encoding, original) in [
        (WINDOWS_1252, FRENCH),
        (WINDOWS_1252, "café"),
        (WINDOWS_1252, "Grüße aus München\r\n"),
        (SHIFT_JIS, JAPANESE),
        (GBK, CHINESE),
        (WINDOWS_1251, RUSSIAN),
        (EUC_KR, KOREAN),
    ] {
        assert_eq!(text("notes.md", &encoding.encode(original).0), original);
    }
}

#[test]
fn a_bad_byte_in_utf8_costs_only_its_own_word() {
    let bytes = [FRENCH.as_bytes(), b" \xff\0 ", &"é".as_bytes()[..1]].concat();
    assert_eq!(terms(&text("a.rs", &bytes)), terms(FRENCH));
}

#[test]
fn colour_codes_in_a_log_do_not_cling_to_its_words() {
    assert_eq!(text("build.log", b"\x1b[1;31merror\x1b[0m: disk"), "error: disk");
}

#[test]
fn a_page_gives_only_what_a_reader_sees() {
    let page = "<!DOCTYPE html><meta charset=\"windows-1251\"><title>Я</title><style>p { color: red }</style>\
        <script>if (a<b) hide('</p>')</script><!-- secret --><p class=x>caf&eacute; <b>W</b>ing<td>tip";
    assert_eq!(text("page", &WINDOWS_1251.encode(page).0), "Я café Wing tip");
    assert_eq!(text("page.HTM", page.as_bytes()), "Я café Wing tip");
}

#[test]
fn documents_saved_by_libreoffice_give_the_words_of_their_source() {
    let source = terms(&text("letter.html", include_bytes!("samples/letter.html")));
    assert!(source.contains("ornithopt") && source.contains("zurich") && source.contains("図書"));
    for (name, bytes) in SAMPLES {
        assert!(Format::of(name, bytes).unwrap().is_risky());
        assert_eq!(terms(&text(name, bytes)), source, "{name}");
        assert_eq!(Format::of("renamed", bytes), Format::of(name, bytes), "{name}");
    }
}

/// LibreOffice saved each of these.
#[test]
fn spreadsheets_slides_and_books_give_their_words_and_no_others() {
    for (name, bytes) in [
        ("words.xlsx", &include_bytes!("samples/words.xlsx")[..]),
        ("words.ods", include_bytes!("samples/words.ods")),
        ("words.pptx", include_bytes!("samples/words.pptx")),
        ("words.odp", include_bytes!("samples/words.odp")),
        ("words.epub", include_bytes!("samples/words.epub")),
    ] {
        let found = terms(&text(name, bytes));
        assert!(found.is_superset(&terms("Heron estuary Zürich 4711")), "{name}: {found:?}");
        assert!(!found.contains("0") && !found.contains("sum"), "{name}: {found:?}");
    }
}

#[test]
fn pictures_programs_and_archives_have_no_text() {
    let mut noise = [0; 4096];
    blake3::Hasher::new().finalize_xof().fill(&mut noise);
    let archive = zip("a.txt", ["words"]);
    for bytes in
        [&noise[..], &[0; 100], b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0\x03\0>\0", &archive]
    {
        assert_eq!(Format::of("data.txt", bytes), None);
    }
    assert_eq!(text("empty", b""), "");
}

#[test]
fn cut_documents_are_errors_and_damaged_ones_never_panic() {
    for (name, bytes) in SAMPLES {
        let format = Format::of(name, bytes).unwrap();
        assert!(format.text(&bytes[..200]).is_err(), "{name}");
        for at in (0..bytes.len()).step_by(bytes.len() / 40) {
            let mut damaged = bytes.to_vec();
            damaged[at] ^= 0x55;
            assert!(format.text(&damaged).map_or(0, |text| text.len()) < 10_000);
        }
    }
}

#[test]
fn documents_that_expand_without_end_are_cut_off() {
    let words = "<p>boom </p>".repeat(100_000);
    let long = text("a.odt", &zip("content.xml", [&words; 10]));
    assert!((MAX_TEXT_BYTES - 4..=MAX_TEXT_BYTES).contains(&long.len()));

    let blanks = " ".repeat(1 << 20);
    let endless_tag = ["<p>early</p><p"].into_iter().chain([&*blanks; 60]).chain([">late</p>"]);
    assert_eq!(text("a.docx", &zip("word/document.xml", endless_tag)), "early ");

    let entities = r#"<!DOCTYPE d [<!ENTITY a "ha"><!ENTITY b "&a;&a;&a;">]><p>one&b;tw&#111;</p>"#;
    assert_eq!(text("a.odt", &zip("content.xml", [entities])), "one two ");
    assert_eq!(Format::Pdf.bytes_wanted(1 << 30), None);
}
