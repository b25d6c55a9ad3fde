//! A request's query, read byte for byte, since names need not be UTF-8.

use std::convert::Infallible;
use std::ffi::OsString;
use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::{Uri, request::Parts};
use nines_node::api::Subject;
use nines_platform::path::native;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::failure::{Failure, Result};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

/// The HTTP server refuses a URL over 64 KiB, which bounds these.
pub(crate) struct Params(Vec<(String, Vec<u8>)>);

impl<S: Sync> FromRequestParts<S> for Params {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self::of(&parts.uri))
    }
}

impl Params {
    pub(crate) fn of(uri: &Uri) -> Self {
        let pair = |pair: &str| {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            (key.to_owned(), percent_decode_str(&value.replace('+', " ")).collect())
        };
        Self(uri.query().unwrap_or_default().split('&').map(pair).collect())
    }

    /// Every value of `key`. An empty one is how a form leaves a field out.
    pub(crate) fn all(&self, key: &'static str) -> impl Iterator<Item = &[u8]> {
        let given = self.0.iter().filter(move |(name, value)| name == key && !value.is_empty());
        given.map(|(_, value)| &value[..])
    }

    pub(crate) fn bytes(&self, key: &'static str) -> Option<&[u8]> {
        self.all(key).next()
    }

    pub(crate) fn texts(&self, key: &'static str) -> Vec<String> {
        self.all(key).map(|value| String::from_utf8_lossy(value).into()).collect()
    }

    /// Empty if it is not given.
    pub(crate) fn text(&self, key: &'static str) -> String {
        String::from_utf8_lossy(self.bytes(key).unwrap_or_default()).into()
    }

    pub(crate) fn optional(&self, key: &'static str) -> Option<OsString> {
        self.bytes(key).map(|value| native(value).as_os_str().into())
    }

    pub(crate) fn required(&self, key: &'static str) -> Result<OsString> {
        self.optional(key).ok_or_else(|| Failure::usage(format!("`{key}` is missing")))
    }

    pub(crate) fn parsed<T: FromStr<Err: Display>>(&self, key: &'static str) -> Result<Option<T>> {
        let text = self.text(key);
        let wrong = |why| Failure::usage(format!("`{key}` cannot be {text:?}: {why}"));
        (!text.is_empty()).then(|| text.parse().map_err(wrong)).transpose()
    }

    pub(crate) fn duration(&self, key: &'static str) -> Result<Option<Duration>> {
        Ok(self.parsed::<humantime::Duration>(key)?.map(Into::into))
    }

    /// A slip must not read as "no", or a private file would go out in the open.
    pub(crate) fn flag(&self, key: &'static str) -> Result<bool> {
        match self.0.iter().find(|(name, _)| name == key).map(|(_, value)| &value[..]) {
            None | Some(b"false" | b"0") => Ok(false),
            Some(b"" | b"true" | b"1") => Ok(true),
            Some(_) => Err(Failure::usage(format!("`{key}` is `true` or `false`"))),
        }
    }

    /// Fails if there is a key beyond `known`, for the same reason.
    pub(crate) fn only(&self, known: &[&str]) -> Result<()> {
        let is_known = |key: &str| known.contains(&key) || ["", "token", "progress"].contains(&key);
        match self.0.iter().find(|(key, _)| !is_known(key)) {
            Some((key, _)) => Err(Failure::usage(format!(
                "there is no parameter {key:?}; this call takes {}",
                known.join(", ")
            ))),
            None => Ok(()),
        }
    }

    /// What `snapshot` or `link` names.
    pub(crate) fn subject(&self) -> Result<Subject> {
        match self.optional("snapshot") {
            Some(snapshot) => Ok(Subject::Snapshot(snapshot)),
            None => self.required("link").map(Subject::Link),
        }
    }
}

/// Any bytes, as they may stand in a query or a header.
pub(crate) fn encoded(bytes: impl AsRef<[u8]>) -> String {
    percent_encode(bytes.as_ref(), RESERVED).to_string()
}
