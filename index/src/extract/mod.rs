//! Gets the text out of a file, whatever its format and encoding.

mod decode;
mod html;
mod office;
mod pdf;

use crate::card::clip;

/// The most text taken from one file: several long books.
pub const MAX_TEXT_BYTES: usize = 4 << 20;
/// How much of a file's start [`Format::of`] looks at.
pub const SNIFF_BYTES: usize = 4096;
/// The largest PDF or office file that is read. It must be held whole, and parsed beside that.
const MAX_DOCUMENT_BYTES: u64 = 64 << 20;

/// Why a document gave no text. It can still be found by its name.
#[derive(Debug, thiserror::Error)]
#[error("the document is damaged, encrypted or of an unknown kind: {0}")]
pub struct ExtractError(String);

impl ExtractError {
    fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

/// A kind of file that has text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Plain text, Markdown and source code.
    Text,
    /// A web page.
    Html,
    /// A PDF.
    Pdf,
    /// A document, a spreadsheet or slides of Office or OpenDocument, or an EPUB book.
    Office,
}

impl Format {
    /// The format of a file with this name, which begins with `start`, unless it has no text.
    pub fn of(name: &str, start: &[u8]) -> Option<Self> {
        let start = &start[..start.len().min(SNIFF_BYTES)];
        let extension = name.rsplit_once('.').map_or("", |split| split.1).to_ascii_lowercase();
        let has = |mark: &[u8]| start.windows(mark.len()).any(|window| window == mark);
        if start.starts_with(b"%PDF-") || extension == "pdf" && has(b"%PDF-") {
            Some(Self::Pdf)
        } else if start.starts_with(b"PK\x03\x04") {
            let named = office::EXTENSIONS.contains(&&*extension);
            (named
                || has(b"mimetypeapplication/vnd.oasis.opendocument")
                || has(b"mimetypeapplication/epub+zip")
                || has(b"word/document.xml"))
            .then_some(Self::Office)
        } else if !decode::is_text(start) {
            None
        } else if matches!(&*extension, "html" | "htm" | "xhtml") || html::looks_like_html(start) {
            Some(Self::Html)
        } else {
            Some(Self::Text)
        }
    }

    /// Whether a bad file can make its parser spin, overflow the stack or exhaust the memory. Such a
    /// format belongs in a child process, with limits on its time and memory.
    pub fn is_risky(self) -> bool {
        matches!(self, Self::Pdf | Self::Office)
    }

    /// How many bytes of a file of this `size` to give to [`Self::text`]. `None` if it is of no use
    /// in part, and too large to be read whole.
    pub fn bytes_wanted(self, size: u64) -> Option<u64> {
        match self {
            // UTF-16 and markup take more bytes than their text does.
            Self::Text | Self::Html => Some(size.min(2 * MAX_TEXT_BYTES as u64)),
            Self::Pdf | Self::Office => (size <= MAX_DOCUMENT_BYTES).then_some(size),
        }
    }

    /// The text of a file, cut at [`MAX_TEXT_BYTES`]. A document that is damaged part of the way
    /// through gives what could be read.
    pub fn text(self, bytes: &[u8]) -> Result<String, ExtractError> {
        let wanted = self.bytes_wanted(bytes.len() as u64);
        let wanted = wanted
            .ok_or_else(|| ExtractError(format!("it is over {} MiB", MAX_DOCUMENT_BYTES >> 20)))?;
        let (bytes, mut text) = (&bytes[..wanted as usize], Text::default());
        let outcome = match self {
            Self::Text => return Ok(uncoloured(&decode::decode(bytes, None)).0),
            Self::Html => return Ok(html::text(bytes).0),
            Self::Pdf => pdf::read(bytes, &mut text),
            Self::Office => office::read(bytes, &mut text),
        };
        match outcome {
            Err(error) if text.0.is_empty() => Err(error),
            _ => Ok(text.0),
        }
    }
}

/// `plain` without the terminal colour codes that logs have, which would cling to their words.
fn uncoloured(plain: &str) -> Text {
    let (mut text, mut pieces) = (Text::default(), plain.split("\x1b["));
    text.push(pieces.next().unwrap_or_default());
    for piece in pieces {
        let after_numbers = piece.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';');
        text.push(after_numbers.strip_prefix(['m', 'K']).unwrap_or(piece));
    }
    text
}

/// Text that stops growing at [`MAX_TEXT_BYTES`].
#[derive(Default)]
struct Text(String);

impl Text {
    fn push(&mut self, more: &str) {
        self.0.push_str(clip(more, MAX_TEXT_BYTES - self.0.len()));
    }

    /// Ends the current word.
    fn gap(&mut self) {
        if self.0.ends_with(|c| c != ' ') {
            self.push(" ");
        }
    }

    /// Whether one more character might not fit.
    fn is_full(&self) -> bool {
        self.0.len() + size_of::<char>() > MAX_TEXT_BYTES
    }
}
