//! The text that a reader sees on a web page.

use encoding_rs::Encoding;
use html5gum::{DefaultEmitter, Token, Tokenizer};

use super::{SNIFF_BYTES, Text, decode::decode};

/// The elements that can stand inside a word. Every other tag ends one.
const INLINE: [&[u8]; 14] = [
    b"a", b"abbr", b"b", b"code", b"em", b"font", b"i", b"mark", b"s", b"small", b"span",
    b"strong", b"u", b"wbr",
];

/// Whether a file begins as a web page does.
pub(super) fn looks_like_html(start: &[u8]) -> bool {
    let start = start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(start).trim_ascii_start();
    let begins =
        |mark: &[u8]| start.get(..mark.len()).is_some_and(|it| it.eq_ignore_ascii_case(mark));
    begins(b"<!doctype html") || begins(b"<html")
}

pub(super) fn text(bytes: &[u8]) -> Text {
    let page = decode(bytes, declared_encoding(&bytes[..bytes.len().min(SNIFF_BYTES)]));
    let mut emitter = DefaultEmitter::default();
    // So that a `<` in a script opens no tag.
    emitter.naively_switch_states(true);
    let (mut text, mut hidden) = (Text::default(), false);
    for Ok(token) in Tokenizer::new_with_emitter(&*page, emitter) {
        let name = match &token {
            Token::StartTag(tag) => &tag.name[..],
            Token::EndTag(tag) => &tag.name[..],
            Token::String(string) if !hidden => {
                text.push(&String::from_utf8_lossy(string));
                continue;
            }
            _ => continue,
        };
        hidden = matches!(
            (&token, name),
            (Token::StartTag(_), b"script" | b"style" | b"noscript" | b"iframe")
        );
        if !INLINE.contains(&name) {
            text.gap();
        }
    }
    text
}

/// The encoding named by `charset=`, in either form of the `meta` element.
fn declared_encoding(start: &[u8]) -> Option<&'static Encoding> {
    let start = String::from_utf8_lossy(start).to_ascii_lowercase();
    let label = start.split_once("charset=")?.1.trim_start_matches(['"', '\'', ' ']);
    Encoding::for_label(label.split(['"', '\'', ' ', ';', '/', '>']).next()?.as_bytes())
}
