//! A named pipe, whose random name is in a file where Unix has the socket.
//!
//! All users share the names of pipes. Another user cannot take a random one first, and a caller checks
//! the owner of one that a dead node has left free.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Read, Write};
use std::os::windows::io::AsHandle;
use std::path::Path;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::windows::named_pipe::{ClientOptions, NamedPipeServer, ServerOptions};
use tokio::sync::Mutex;
use windows_sys::Win32::Foundation::ERROR_PIPE_BUSY;
use windows_sys::Win32::Security::SECURITY_ATTRIBUTES;

use super::error::is_any;
use super::security::{self, Descriptor};

const PREFIX: &str = r"\\.\pipe\nines-";
const DIGITS: usize = 32;
/// A pipe has no queue, and is busy from one call until the node listens again.
const BUSY_WAIT: Duration = Duration::from_millis(10);
const BUSY_TRIES: usize = 1000;

pub type Reader = Box<dyn AsyncRead + Send + Unpin>;
pub type Writer = Box<dyn AsyncWrite + Send + Unpin>;

pub struct Listener {
    name: String,
    next: Mutex<NamedPipeServer>,
}

impl Listener {
    pub fn bind(path: &Path) -> io::Result<Self> {
        let [high, low] = [0, 1].map(|half| RandomState::new().hash_one(half));
        let digits = format!("{high:016x}{low:016x}");
        let name = format!("{PREFIX}{digits}");
        let next = listen(&name, true)?.into();
        let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
        file.write_all(digits.as_bytes())?;
        super::file::persist(file, path).map(|()| Self { name, next })
    }

    pub async fn accept(&self) -> io::Result<(Reader, Writer)> {
        let mut next = self.next.lock().await;
        let connected = next.connect().await;
        let pipe = std::mem::replace(&mut *next, listen(&self.name, false)?);
        connected.map(|()| halves(pipe))
    }
}

/// Other machines are refused by default.
fn listen(name: &str, is_first: bool) -> io::Result<NamedPipeServer> {
    let user = security::user()?;
    let descriptor = Descriptor::parse(&format!("O:{user}D:P(A;;GA;;;{user})"))?;
    let mut attributes = SECURITY_ATTRIBUTES {
        nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
        lpSecurityDescriptor: descriptor.0,
        bInheritHandle: 0,
    };
    let (mut options, attributes) = (ServerOptions::new(), (&raw mut attributes).cast());
    // SAFETY: the attributes and their descriptor outlive the call.
    unsafe {
        options.first_pipe_instance(is_first).create_with_security_attributes_raw(name, attributes)
    }
}

pub async fn connect(path: &Path) -> io::Result<(Reader, Writer)> {
    let mut digits = [0; DIGITS];
    // A power cut may have torn the file.
    let read = File::open(path)?.read_exact(&mut digits);
    if read.is_err() || !digits.iter().all(u8::is_ascii_hexdigit) {
        return Err(ErrorKind::NotFound.into());
    }
    let name = format!("{PREFIX}{}", String::from_utf8_lossy(&digits));
    for _ in 0..BUSY_TRIES {
        match ClientOptions::new().open(&name) {
            Err(error) if is_any(&error, &[ERROR_PIPE_BUSY]) => tokio::time::sleep(BUSY_WAIT).await,
            Ok(pipe) if security::owner(pipe.as_handle())? != security::user()? => {
                return Err(io::Error::other("the pipe belongs to another user"));
            }
            opened => return opened.map(halves),
        }
    }
    Err(ErrorKind::WouldBlock.into())
}

fn halves(pipe: impl AsyncRead + AsyncWrite + Send + 'static) -> (Reader, Writer) {
    let (reader, writer) = tokio::io::split(pipe);
    (Box::new(reader), Box::new(writer))
}
