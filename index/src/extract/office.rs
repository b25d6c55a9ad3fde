//! The text of docx and OpenDocument files, which are both XML in a zip archive.

use std::io::{BufRead, BufReader, Cursor, Read};

use quick_xml::events::Event;
use zip::ZipArchive;

use super::{ExtractError, Text};

/// The XML that is unpacked from one document. Markup is about ten times its text.
const MAX_XML_BYTES: u64 = 48 << 20;
/// The parts that hold text, the body first.
const PARTS: [&str; 11] = [
    "content.xml",
    "styles.xml",
    "word/document.xml",
    "word/footnotes.xml",
    "word/endnotes.xml",
    "word/header1.xml",
    "word/header2.xml",
    "word/header3.xml",
    "word/footer1.xml",
    "word/footer2.xml",
    "word/footer3.xml",
];
/// The elements that end a word, in either format. Other markup can stand inside one.
const BREAKS: [&str; 9] = ["p", "h", "s", "tab", "br", "cr", "line-break", "noBreakHyphen", "note"];
/// The elements whose text no reader sees: field codes, deletions, positions and pictures.
const HIDDEN: [&str; 6] =
    ["instrText", "delText", "tracked-changes", "posOffset", "align", "binary-data"];

pub(super) fn read(bytes: &[u8], text: &mut Text) -> Result<(), ExtractError> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(ExtractError::new)?;
    let parts: Vec<usize> = PARTS.iter().filter_map(|name| archive.index_for_name(name)).collect();
    if parts.is_empty() {
        return Err(ExtractError::new("the archive holds no document"));
    }
    let mut budget = MAX_XML_BYTES;
    for part in parts {
        let mut xml = archive.by_index(part).map_err(ExtractError::new)?.take(budget);
        read_xml(BufReader::new(&mut xml), text).map_err(ExtractError::new)?;
        budget = xml.limit();
    }
    Ok(())
}

fn read_xml(xml: impl BufRead, text: &mut Text) -> quick_xml::Result<()> {
    let (mut reader, mut buffer, mut hidden) =
        (quick_xml::Reader::from_reader(xml), Vec::new(), 0usize);
    while !text.is_full() {
        buffer.clear();
        match reader.read_event_into(&mut buffer)? {
            Event::Start(tag) if HIDDEN.contains(&tag.local_name().as_ref()) => hidden += 1,
            Event::End(tag) if HIDDEN.contains(&tag.local_name().as_ref()) => {
                hidden = hidden.saturating_sub(1)
            }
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
