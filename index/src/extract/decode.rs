//! Tells text from other bytes, and works out its encoding.

use std::borrow::Cow;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::SNIFF_BYTES;

/// How much the detector of legacy encodings reads. It is slow, and has decided long before this
/// many bytes.
const DETECT_BYTES: usize = 64 << 10;

/// Whether a file that begins with `start` is text in some encoding.
pub(super) fn is_text(start: &[u8]) -> bool {
    // One control character in thirty is allowed for. Compressed data has one in ten.
    let controls = start.iter().filter(|&&byte| is_control(byte.into())).count();
    Encoding::for_bom(start).is_some()
        || unmarked_utf16(start).is_some()
        || controls <= 1 + start.len() / 30
}

/// The text of `bytes`. A byte-order mark counts most, then being Unicode, and then what the file
/// has `declared`, since editors save in a new encoding and leave the old declaration.
pub(super) fn decode<'a>(bytes: &'a [u8], declared: Option<&'static Encoding>) -> Cow<'a, str> {
    let unicode = || {
        unmarked_utf16(&bytes[..bytes.len().min(SNIFF_BYTES)])
            .or_else(|| is_utf8(bytes).then_some(UTF_8))
    };
    let marked = Encoding::for_bom(bytes).map(|(encoding, _)| encoding);
    let declared = declared.filter(|encoding| encoding.output_encoding() != UTF_8);
    marked.or_else(unicode).or(declared).unwrap_or_else(|| guess(bytes)).decode(bytes).0
}

/// The control characters that text does not have.
fn is_control(unit: u16) -> bool {
    matches!(unit, 0..=6 | 0x0e..=0x19 | 0x1c..=0x1f)
}

/// Legacy text is seldom valid UTF-8 even in places, so a few bad bytes are taken as damage.
fn is_utf8(bytes: &[u8]) -> bool {
    let (mut good, mut bad) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        good += chunk.valid().bytes().filter(|&byte| byte >= 0xc0).count();
        bad += usize::from(!chunk.invalid().is_empty());
    }
    good >= 3 * bad
}

/// The kind of UTF-16 that `start` is, if it is that with no byte-order mark.
///
/// Text is taken as UTF-16 if it cannot pass for UTF-8, and nearly all of it is everyday characters
/// in one byte order.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let everyday = |read: fn([u8; 2]) -> u16| {
        let units = start.as_chunks::<2>().0.iter().map(|&pair| read(pair));
        let (mut sure, mut likely) = (0, 0);
        for unit in units.filter(|&unit| !is_control(unit)) {
            match unit {
                // Alphabets, punctuation, kana and full-width forms.
                ..=0x06ff
                | 0x0900..=0x097f
                | 0x0e00..=0x0e7f
                | 0x2010..=0x2026
                | 0x3000..=0x30ff
                | 0xff01..=0xff1f => sure += 1,
                // Han, Hangul and emoji. Half of all pairs of bytes are among these.
                0x4e00..=0x9fff | 0xac00..=0xdfff => likely += 1,
                _ => {}
            }
        }
        let units = start.len() / 2;
        // Ordinary one-byte text reads as such characters too, but mostly as the merely likely ones.
        let needed = if start.contains(&0) { units / 25 } else { units / 3 };
        (10 * (sure + likely) >= 9 * units && sure > needed).then_some(sure)
    };
    // One line of Chinese or Japanese may have no control bytes, but is hardly ever UTF-8.
    let controls = start.iter().filter(|&&byte| is_control(byte.into())).count();
    let suspect = 30 * controls > start.len() || !is_utf8(start);
    let orders =
        [(everyday(u16::from_be_bytes), UTF_16BE), (everyday(u16::from_le_bytes), UTF_16LE)];
    let (score, encoding) = orders.into_iter().max_by_key(|order| order.0)?;
    (suspect && score.is_some()).then_some(encoding)
}

fn guess(bytes: &[u8]) -> &'static Encoding {
    let sample = &bytes[..bytes.len().min(Encoding::ascii_valid_up_to(bytes) + DETECT_BYTES)];
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    // The sample is never marked as the end of the text, since it may have been cut inside a
    // character.
    detector.feed(sample, false);
    detector.guess(None, Utf8Detection::Deny)
}
