//! The secret that opens the page, and single-use tickets that stand in for it.

use std::fs;
use std::io::{self, Read, Write};

use nines_node::Home;

/// Files in the home. Each is one secret: its version, a dash, and 64 hex digits.
const TOKEN_FILE: &str = "web-token";
const TICKET_FILE: &str = "web-ticket";
const VERSION: &str = "1-";
const MAX_FILE_LEN: u64 = 1024;

/// It has no `Debug`, so that it cannot slip into a log.
#[derive(Clone)]
pub(crate) struct Token(String);

impl Token {
    /// The home's token. One that is missing or damaged is replaced, which shuts old browsers out.
    pub(crate) fn open(home: &Home) -> io::Result<Self> {
        Self::read(home, TOKEN_FILE).map_or_else(|| Self::create(home, TOKEN_FILE), Ok)
    }

    fn read(home: &Home, file: &str) -> Option<Self> {
        let file = fs::File::open(home.path().join(file)).ok()?;
        Self::parse(&io::read_to_string(file.take(MAX_FILE_LEN)).ok()?)
    }

    fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        blake3::Hash::from_hex(text.strip_prefix(VERSION)?).ok().map(|_| Self(text.to_owned()))
    }

    fn create(home: &Home, file: &str) -> io::Result<Self> {
        let token = Self(format!("{VERSION}{}", blake3::Hash::from_bytes(rand::random())));
        // A temporary file is readable by its user alone.
        let mut temporary = tempfile::NamedTempFile::new_in(home.path())?;
        writeln!(temporary, "{}", token.0)?;
        nines_platform::file::persist(temporary, &home.path().join(file))?;
        Ok(token)
    }

    pub(crate) fn reveal(&self) -> &str {
        &self.0
    }

    /// Compares in constant time, as hashes do.
    pub(crate) fn is(&self, given: &[u8]) -> bool {
        blake3::hash(given) == blake3::hash(self.0.as_bytes())
    }

    /// What opens WebDAV, and nothing else. A file manager stores it, and a person may type it.
    pub(crate) fn password(&self) -> String {
        let key = blake3::derive_key("nines 2 webdav password", self.0.as_bytes());
        data_encoding::BASE32_NOPAD.encode(&key[..15]).to_lowercase()
    }

    /// The path that the page lives under, and that its cookie is confined to.
    ///
    /// Browsers send a host's cookies to all its ports, so to any local user's server too, but not
    /// to a path that such a server cannot guess. The path alone opens nothing.
    pub(crate) fn folder(&self) -> String {
        let key = blake3::derive_key("nines 1 page folder", self.0.as_bytes());
        format!("/{}", &blake3::Hash::from_bytes(key).to_hex()[..16])
    }
}

/// Turns the URL in `status` into one that works only once.
///
/// A browser gets its URL as an argument, which every user of the machine can read.
pub fn ticket(home: &Home, url: &str) -> io::Result<String> {
    let page = url.split('?').next().unwrap_or(url);
    Ok(format!("{page}?ticket={}", Token::create(home, TICKET_FILE)?.0))
}

/// Whether `given` is the ticket, which is then spent.
pub(crate) fn redeem(home: &Home, given: &[u8]) -> bool {
    Token::read(home, TICKET_FILE).is_some_and(|ticket| ticket.is(given))
        && fs::remove_file(home.path().join(TICKET_FILE)).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_first_version_token_reads_and_a_cut_one_does_not() {
        let frozen = "1-000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f\n";
        assert!(Token::parse(frozen).unwrap().is(frozen.trim().as_bytes()));
        assert!(Token::parse(&frozen[..40]).is_none() && Token::parse("").is_none());
    }
}
