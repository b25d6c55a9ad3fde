//! Extracts a file's text. A format whose parser may loop for ever or exhaust the memory is read in
//! a child process, with limits.

use std::io::{self, Write};
use std::ops::Range;

use nines_index::{Format, MAX_TEXT_BYTES};

use crate::error::Result;
use crate::runtime::child;

/// The hidden command that runs [`read_document`].
const COMMAND: &str = "read-document";
/// The memory for one document: no more than a node itself uses.
const MAX_MEMORY_BYTES: u64 = 192 << 20;

/// Writes a range of a file's bytes.
pub(super) type Bytes<'a> = &'a dyn Fn(Range<u64>, &mut dyn Write) -> Result<()>;

/// The text of a file that begins with `start` and goes on in `rest`. It is empty if the file has
/// none or cannot be understood. Only a failure to get the bytes is an error.
pub(super) fn text(name: &str, size: u64, start: &[u8], rest: Bytes) -> Result<String> {
    let wanted = |format: Format| Some((format, format.bytes_wanted(size)?));
    let Some((format, len)) = Format::of(name, start).and_then(wanted) else {
        return Ok(String::new());
    };
    let write_to = |to: &mut dyn Write| {
        to.write_all(start)?;
        if len > start.len() as u64 { rest(start.len() as u64..len, to) } else { Ok(()) }
    };
    if format.is_risky() {
        let (len, pdf) = (len.to_string(), (format == Format::Pdf).then_some("--pdf"));
        let arguments = [&[COMMAND, &len], pdf.as_slice()].concat();
        let text = child::run(&arguments, |to| Ok(write_to(to)?), MAX_TEXT_BYTES)?;
        return Ok(String::from_utf8_lossy(&text).into());
    }
    let mut bytes = Vec::with_capacity(len as usize);
    write_to(&mut bytes)?;
    Ok(format.text(&bytes).unwrap_or_default())
}

/// Limits this process, reads a PDF or an office file of `len` bytes from standard input, and
/// writes its text to standard output. The program must call it for `read-document LEN [--pdf]`.
pub fn read_document(len: usize, pdf: bool) -> Result<()> {
    let bytes = child::confine_and_read(MAX_MEMORY_BYTES, len)?;
    let format = if pdf { Format::Pdf } else { Format::Office };
    let text = format.text(&bytes).map_err(io::Error::other)?;
    Ok(io::stdout().write_all(text.as_bytes())?)
}
