//! The text of Office and OpenDocument files and of EPUB books, which are all markup in a zip archive.

use std::io::{BufRead, BufReader, Cursor, Read};

use quick_xml::events::{BytesStart, Event};
use zip::ZipArchive;

use super::{ExtractError, Text, html};

pub(super) const EXTENSIONS: [&str; 13] = [
    "docx", "docm", "dotx", "xlsx", "xlsm", "pptx", "pptm", "ppsx", "odt", "ott", "ods", "odp",
    "epub",
];
/// The markup that is unpacked from one document. It is about ten times its text.
const MAX_XML_BYTES: u64 = 48 << 20;
/// How the names of the parts that hold text start, each format's body first.
const PARTS: [&str; 11] = [
    "content.xml",
    "styles.xml",
    "word/document.xml",
    "word/footnotes.xml",
    "word/endnotes.xml",
    "word/header",
    "word/footer",
    "xl/sharedStrings.xml",
    "xl/worksheets/sheet",
    "ppt/slides/slide",
    "ppt/notesSlides/notesSlide",
];
/// A book's chapters may have any name.
const CHAPTERS: [&str; 3] = [".xhtml", ".html", ".htm"];
/// The elements that end a word, in any format. Other markup can stand inside one.
const BREAKS: [&str; 11] =
    ["p", "h", "s", "tab", "br", "cr", "line-break", "noBreakHyphen", "note", "si", "c"];
/// The elements whose text no reader sees: field codes, deletions, positions, pictures, formulas,
/// phonetic guides and animations.
const HIDDEN: [&str; 9] = [
    "instrText",
    "delText",
    "tracked-changes",
    "posOffset",
    "align",
    "binary-data",
    "f",
    "rPh",
    "timing",
];

pub(super) fn read(bytes: &[u8], text: &mut Text) -> Result<(), ExtractError> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(ExtractError::new)?;
    let rank = |name: &str| {
        let is_chapter = || CHAPTERS.iter().any(|ending| name.ends_with(ending));
        let part = PARTS.iter().position(|start| name.starts_with(start));
        part.or(is_chapter().then_some(PARTS.len()))
    };
    let ranked = |part| Some((rank(&archive.name_for_index(part)?.ok()?)?, part));
    let mut parts = Vec::from_iter((0..archive.len()).filter_map(ranked));
    if parts.is_empty() {
        return Err(ExtractError::new("the archive holds no document"));
    }
    parts.sort_unstable();
    let mut budget = MAX_XML_BYTES;
    for (rank, part) in parts {
        let mut markup = archive.by_index(part).map_err(ExtractError::new)?.take(budget);
        if rank < PARTS.len() {
            read_xml(BufReader::new(&mut markup), text).map_err(ExtractError::new)?;
        } else {
            let mut chapter = Vec::new();
            markup.read_to_end(&mut chapter).map_err(ExtractError::new)?;
            text.push(&html::text(&chapter).0);
        }
        text.gap();
        budget = markup.limit();
        if budget == 0 || text.is_full() {
            break;
        }
    }
    Ok(())
}

/// Whether it is a cell whose value is only the number of a shared string.
fn is_reference(tag: &BytesStart) -> bool {
    tag.local_name().as_ref() == "c"
        && tag.try_get_attribute("t").is_ok_and(|kind| kind.is_some_and(|it| it.value == "s"))
}

fn read_xml(xml: impl BufRead, text: &mut Text) -> quick_xml::Result<()> {
    let (mut reader, mut buffer, mut hidden) =
        (quick_xml::Reader::from_reader(xml), Vec::new(), 0usize);
    while !text.is_full() {
        buffer.clear();
        match reader.read_event_into(&mut buffer)? {
            Event::Start(tag)
                if hidden > 0
                    || HIDDEN.contains(&tag.local_name().as_ref())
                    || is_reference(&tag) =>
            {
                hidden += 1
            }
            Event::End(_) if hidden > 0 => hidden -= 1,
            Event::Eof => break,
            _ if hidden > 0 => {}
            Event::Start(tag) | Event::Empty(tag)
                if BREAKS.contains(&tag.local_name().as_ref()) =>
            {
                text.gap()
            }
            Event::End(tag) if BREAKS.contains(&tag.local_name().as_ref()) => text.gap(),
            Event::Text(words) => text.push(&words),
            Event::CData(words) => text.push(&words),
            // XML's own entities are all punctuation, and a document's are never expanded.
            Event::GeneralRef(entity) => match entity.resolve_char_ref() {
                Ok(Some(c)) => text.push(c.encode_utf8(&mut [0; 4])),
                _ => text.gap(),
            },
            _ => {}
        }
    }
    Ok(())
}
