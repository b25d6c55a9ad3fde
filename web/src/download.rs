//! Streams a file, or a range of it, to a browser that must never run it.

use std::ops::Range;
use std::path::Path;

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{AppendHeaders, IntoResponse, Response};
use futures_util::{StreamExt, stream};
use nines_node::Client;
use nines_node::Error;
use nines_node::api::request::Fetch;
use nines_node::api::response::{Entry, EntryKind};
use nines_node::api::{Depth, Subject};
use tokio_util::io::ReaderStream;

use crate::failure::{Failure, Result};
use crate::params::{Params, encoded};

/// Bytes on their way from the node to the socket.
const PIPE_LEN: usize = 256 << 10;

/// The only types that a file is served as. None of them can hold a script, as SVG and PDF can.
const MEDIA: [(&str, &str); 16] = [
    ("avif", "image/avif"),
    ("gif", "image/gif"),
    ("jpeg", "image/jpeg"),
    ("jpg", "image/jpeg"),
    ("png", "image/png"),
    ("webp", "image/webp"),
    ("flac", "audio/flac"),
    ("m4a", "audio/mp4"),
    ("mp3", "audio/mpeg"),
    ("ogg", "audio/ogg"),
    ("opus", "audio/ogg"),
    ("wav", "audio/wav"),
    ("mkv", "video/x-matroska"),
    ("mov", "video/quicktime"),
    ("mp4", "video/mp4"),
    ("webm", "video/webm"),
];

pub(crate) async fn download(
    State(client): State<Client>,
    params: Params,
    asked: HeaderMap,
) -> Result<Response> {
    let subject = params.subject()?;
    let entry = describe(&client, subject.clone()).await?;
    if entry.kind != EntryKind::File {
        return Err(Failure::usage(format!(
            "{:?} is not a file; name one inside it, or save all of it with `fetch`",
            entry.path
        )));
    }
    let mut headers = vec![
        (header::CONTENT_TYPE, media_type(&entry.path).to_owned()),
        (header::CONTENT_DISPOSITION, disposition(&entry.path)),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; sandbox".to_owned()),
        (header::ACCEPT_RANGES, "bytes".to_owned()),
    ];
    let tag = entity_tag(&subject);
    let is_same =
        asked.get(header::IF_RANGE).is_none_or(|it| tag.as_ref().is_some_and(|tag| it == tag));
    headers.extend(tag.map(|tag| (header::ETAG, tag)));
    let range = asked.get(header::RANGE).filter(|_| is_same);
    let (status, bytes) = match range.and_then(|range| span(range.to_str().ok()?, entry.size)) {
        None => (StatusCode::OK, 0..entry.size),
        Some(bytes) if bytes.is_empty() => {
            let whole = [(header::CONTENT_RANGE, format!("bytes */{}", entry.size))];
            return Ok((StatusCode::RANGE_NOT_SATISFIABLE, whole).into_response());
        }
        Some(bytes) => {
            let part = format!("bytes {}-{}/{}", bytes.start, bytes.end - 1, entry.size);
            headers.push((header::CONTENT_RANGE, part));
            (StatusCode::PARTIAL_CONTENT, bytes)
        }
    };
    headers.push((header::CONTENT_LENGTH, (bytes.end - bytes.start).to_string()));
    Ok((status, AppendHeaders(headers), body(client, subject, bytes).await?).into_response())
}

/// A browser keeps it, unless what it shows can change.
pub(crate) async fn thumbnail(State(client): State<Client>, params: Params) -> Result<Response> {
    let subject = params.subject()?;
    let life = if entity_tag(&subject).is_some() { "private, max-age=2592000" } else { "no-store" };
    let bytes = client.thumbnail(subject).await?;
    let kind = if bytes.starts_with(b"\x89PNG") { "image/png" } else { "image/jpeg" };
    Ok(([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, life)], bytes).into_response())
}

/// What a subject itself is.
pub(crate) async fn describe(client: &Client, of: Subject) -> Result<Entry> {
    Ok(client.contents(of, Depth::Itself).await?.pop().ok_or(Error::OtherRelease)?)
}

/// Waits for the first bytes, so that a fetch which cannot begin still gets a status of its own. One
/// that fails later ends short of its `Content-Length`.
async fn body(client: Client, subject: Subject, bytes: Range<u64>) -> Result<Body> {
    let (output, pieces) = tokio::io::duplex(PIPE_LEN);
    let fetch = async move { client.read(Fetch::range(subject, bytes), output).await };
    let failure = stream::once(fetch).filter_map(async |fetched| fetched.err().map(Err));
    let pieces = ReaderStream::with_capacity(pieces, PIPE_LEN).map(|it| it.map_err(Error::from));
    let mut all = Box::pin(stream::select(pieces, failure));
    let first = all.next().await.transpose()?;
    Ok(Body::from_stream(stream::iter(first.map(Ok)).chain(all)))
}

/// Everything but a name, the `latest` snapshot and a shared folder stays the same for ever.
fn entity_tag(subject: &Subject) -> Option<String> {
    let (Subject::Link(name) | Subject::Snapshot(name)) = subject;
    let name = name.as_encoded_bytes();
    let is_fixed = match subject {
        Subject::Link(link) => Client::is_fixed(link),
        _ => name.iter().take_while(|&&byte| byte != b'/').all(u8::is_ascii_hexdigit),
    };
    is_fixed.then(|| format!("\"{}\"", &blake3::hash(name).to_hex()[..32]))
}

pub(crate) fn media_type(name: &str) -> &'static str {
    let extension = Path::new(name).extension().unwrap_or_default();
    let known = MEDIA.iter().find(|(known, _)| extension.eq_ignore_ascii_case(known));
    known.map_or("application/octet-stream", |(_, media)| media)
}

pub(crate) fn has_thumbnail(name: &str) -> bool {
    matches!(media_type(name), "image/gif" | "image/jpeg" | "image/png" | "image/webp")
}

/// Names the file twice: exactly, and plainly for clients that know only the old form.
fn disposition(path: &str) -> String {
    let name = path.rsplit('/').next().unwrap_or(path);
    let is_plain = |c: char| c.is_ascii_alphanumeric() || " .-_()".contains(c);
    let plain = name.replace(|c| !is_plain(c), "_");
    format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{}", encoded(name))
}

/// The bytes that a `Range` header asks for, which may be none. A header that is not one range is
/// ignored, as RFC 9110 allows.
fn span(header: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes=")?.trim().split_once('-')?;
    if first.is_empty() {
        return Some(size.saturating_sub(last.parse().ok()?)..size);
    }
    let first: u64 = first.parse().ok()?;
    let last = if last.is_empty() { u64::MAX } else { last.parse().ok()? };
    (first <= last).then(|| first..last.saturating_add(1).min(size))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_to_the_file_and_a_malformed_one_is_ignored() {
        assert_eq!(span("bytes=2-4", 10), Some(2..5));
        assert_eq!(span("bytes=2-", 10), Some(2..10));
        assert_eq!(span("bytes=2-18446744073709551615", 10), Some(2..10));
        assert_eq!(span("bytes=-3", 10), Some(7..10));
        assert_eq!(span("bytes=-30", 10), Some(0..10));
        for beyond in ["bytes=10-", "bytes=-0", "bytes=11-12"] {
            assert!(span(beyond, 10).unwrap().is_empty());
        }
        for malformed in ["bytes=4-2", "bytes=0-1,4-5", "bytes=-", "lines=1-2", "bytes=a-b"] {
            assert_eq!(span(malformed, 10), None);
        }
    }
}
