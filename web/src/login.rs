//! The user and the password of WebDAV.
//!
//! Windows sends no password in the clear over plain HTTP, so Digest is offered beside Basic.

use std::collections::BTreeMap;
use std::io;
use std::sync::LazyLock;

use axum::extract::Request;
use axum::http::{Method, StatusCode, header};
use axum::response::{AppendHeaders, IntoResponse, Response};
use md5::{Digest, Md5};
use nines_node::Home;
use serde::Serialize;

use crate::token::Token;

/// Where the drive is served.
pub(crate) const PREFIX: &str = "/dav";
const USER: &str = "nines";
const REALM: &str = "Nines";

/// One for each run of the node. Whoever could replay a request could read the files in it too.
static NONCE: LazyLock<String> = LazyLock::new(|| format!("{:032x}", rand::random::<u128>()));

/// What a file manager asks for. It has no `Debug`, so that it cannot slip into a log.
#[derive(Serialize)]
#[non_exhaustive]
pub struct DavLogin {
    pub url: String,
    pub user: String,
    pub password: String,
}

impl DavLogin {
    /// For the node of `home`, whose `status` gives `page` as the URL of its page.
    pub fn new(home: &Home, page: &str) -> io::Result<Self> {
        let origin = page.split_once("/?").map_or(page, |(origin, _)| origin);
        let password = Token::open(home)?.password();
        Ok(Self { url: format!("{origin}{PREFIX}/"), user: USER.into(), password })
    }
}

/// Windows asks the server's top what it can do before it opens a folder.
pub(crate) fn is_for_dav(request: &Request) -> bool {
    match request.uri().path().strip_prefix(PREFIX) {
        Some(rest) => rest.is_empty() || rest.starts_with('/'),
        None => request.uri().path() == "/" && request.method() == Method::OPTIONS,
    }
}

/// Answers a request that does not have the password.
pub(crate) fn refusal(token: &Token, request: &Request) -> Option<Response> {
    let given = request.headers().get(header::AUTHORIZATION).and_then(|it| it.to_str().ok());
    let (scheme, rest) = given.and_then(|it| it.split_once(' ')).unwrap_or_default();
    let (password, mut is_stale) = (token.password(), false);
    if scheme.eq_ignore_ascii_case("basic") {
        let expected = data_encoding::BASE64.encode(format!("{USER}:{password}").as_bytes());
        (!is_same(rest.trim(), &expected)).then_some(())?;
    } else if scheme.eq_ignore_ascii_case("digest") {
        let fields = fields(rest);
        is_stale = is_signed(&fields, &password, request);
        (!is_stale || fields.get("nonce") != Some(&&NONCE[..])).then_some(())?;
    }
    let challenges = [
        format!(
            "Digest realm=\"{REALM}\", qop=\"auth\", algorithm=MD5, nonce=\"{}\", stale={is_stale}",
            *NONCE
        ),
        format!("Basic realm=\"{REALM}\""),
    ];
    let challenges = AppendHeaders(challenges.map(|it| (header::WWW_AUTHENTICATE, it)));
    let why = "This needs the user and the password that `nines dav` shows.\n";
    Some((StatusCode::UNAUTHORIZED, challenges, why).into_response())
}

/// Compares in constant time, as hashes do.
fn is_same(given: &str, expected: &str) -> bool {
    blake3::hash(given.as_bytes()) == blake3::hash(expected.as_bytes())
}

/// The `name=value` pairs between commas. A value in quotes may have commas of its own.
fn fields(mut text: &str) -> BTreeMap<&str, &str> {
    let mut fields = BTreeMap::new();
    while let Some((name, rest)) = text.split_once('=') {
        let (rest, end) = rest.strip_prefix('"').map_or((rest, ','), |quoted| (quoted, '"'));
        let (value, rest) = rest.split_once(end).unwrap_or((rest, ""));
        fields.insert(name.trim_matches([' ', ',']), value);
        text = rest;
    }
    fields
}

/// Whether a Digest's response is right for this request, whatever its nonce.
fn is_signed(fields: &BTreeMap<&str, &str>, password: &str, request: &Request) -> bool {
    let field = |name| fields.get(name).copied().unwrap_or_default();
    let hash = |parts: &[&str]| data_encoding::HEXLOWER.encode(&Md5::digest(parts.join(":")));
    let secret = hash(&[USER, REALM, password]);
    let call = hash(&[request.method().as_str(), field("uri")]);
    let expected =
        hash(&[&secret, field("nonce"), field("nc"), field("cnonce"), field("qop"), &call]);
    let path = |uri: &str| {
        let path = uri.parse::<axum::http::Uri>().ok()?.path().to_owned();
        Some(Vec::from_iter(percent_encoding::percent_decode_str(path.trim_end_matches('/'))))
    };
    is_same(field("response"), &expected) && path(field("uri")) == path(request.uri().path())
}
