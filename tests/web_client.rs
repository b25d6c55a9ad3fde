//! A bare HTTP client for a node's page, which sends exactly what a test says.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::cluster::{Node, text};

/// The setting that turns the page on.
pub(crate) const PAGE_ON: &str = "web=127.0.0.1:0";

pub(crate) struct Site {
    pub(crate) address: String,
    pub(crate) token: String,
}

pub(crate) struct Answer {
    pub(crate) code: u16,
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
}

impl Site {
    pub(crate) fn of(node: &Node) -> Self {
        Self::at(&text(&node.json(&["status"])["web"]))
    }

    pub(crate) fn at(url: &str) -> Self {
        let (address, token) = url["http://".len()..].split_once("/?token=").unwrap();
        Self { address: address.into(), token: token.into() }
    }

    /// Sends `line`, as in `GET /`, with only these headers and a `Host` if they have none.
    pub(crate) fn bare(&self, line: &str, headers: &[&str], body: &[u8]) -> Answer {
        let mut head: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        if !head.contains("Host:") {
            head += &format!("Host: {}\r\n", self.address);
        }
        if !head.contains("Content-Length:") {
            head += &format!("Content-Length: {}\r\n", body.len());
        }
        let mut stream = TcpStream::connect(&self.address).unwrap();
        // Version 1.0 gets an answer that is not chunked, and ends with the connection.
        write!(stream, "{line} HTTP/1.0\r\n{head}\r\n").unwrap();
        stream.write_all(body).unwrap();
        if head.contains("Connection: cut") {
            stream.shutdown(std::net::Shutdown::Write).unwrap();
        }
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        let end = bytes.windows(4).position(|four| four == b"\r\n\r\n").unwrap_or(0);
        let head = String::from_utf8_lossy(&bytes[..end]).into_owned();
        let code = head.split(' ').nth(1).map_or(0, |code| code.parse().unwrap());
        Answer { code, head, body: bytes.get(end + 4..).unwrap_or_default().to_vec() }
    }

    /// As [`Site::bare`], with the token.
    pub(crate) fn send(&self, line: &str, headers: &[&str], body: &[u8]) -> Answer {
        let bearer = format!("Authorization: Bearer {}", self.token);
        self.bare(line, &[headers, &[&bearer]].concat(), body)
    }

    pub(crate) fn ask(&self, line: &str) -> Answer {
        self.send(line, &[], b"")
    }

    /// One of the page's views, as in `members`.
    pub(crate) fn view(&self, name: &str) -> Answer {
        let first = self.ask("GET /").header("location").replace("/files", "");
        self.ask(&format!("GET {first}/{name}"))
    }
}

impl Answer {
    #[track_caller]
    pub(crate) fn header(&self, name: &str) -> &str {
        let value = self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        value.unwrap_or_else(|| panic!("no {name} in {}", self.head))
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        assert_eq!(self.code, 200, "{}", self.text());
        serde_json::from_slice(&self.body).unwrap()
    }
}

pub(crate) fn encoded(bytes: impl AsRef<[u8]>) -> String {
    bytes.as_ref().iter().map(|byte| format!("%{byte:02X}")).collect()
}
