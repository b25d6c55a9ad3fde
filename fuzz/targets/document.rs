//! Text, web pages, the markup inside documents, and test collections. A library reads PDFs.
#![no_main]

use std::io::{Cursor, Write};

use nines_index::{Format, MAX_TEXT_BYTES};
use zip::write::{SimpleFileOptions, ZipWriter};

/// An archive with one part, under a right checksum.
fn zipped(name: &str, bytes: &[u8]) -> zip::result::ZipResult<Vec<u8>> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    let stored = SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    zip.start_file(name, stored)?;
    zip.write_all(bytes)?;
    Ok(zip.finish()?.into_inner())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = Format::of("name", bytes);
    let document = zipped("content.xml", bytes).expect("it is in memory");
    for (format, bytes) in
        [(Format::Text, bytes), (Format::Html, bytes), (Format::Office, &document)]
    {
        assert!(format.text(bytes).unwrap_or_default().len() <= MAX_TEXT_BYTES);
    }
    let text = String::from_utf8_lossy(bytes);
    if let [documents, queries, judgements] = Vec::from_iter(text.splitn(3, '|'))[..] {
        let _ = nines_sim::search::Collection::parse(documents, queries, judgements);
    }
});
