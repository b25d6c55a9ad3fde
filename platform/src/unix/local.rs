//! The socket on which a node takes its own user's calls.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{UnixListener, UnixStream};

/// Bytes in a socket's path. The shortest `sun_path` among Unix systems is 104.
const MAX_PATH_LEN: usize = 100;

pub type Reader = Box<dyn AsyncRead + Send + Unpin>;
pub type Writer = Box<dyn AsyncWrite + Send + Unpin>;

pub struct Listener(UnixListener);

impl Listener {
    /// Only this user can open the socket.
    pub fn bind(path: &Path) -> io::Result<Self> {
        let listener = by_short_path(path, |path| UnixListener::bind(path))?;
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o600))?;
        Ok(Self(listener))
    }

    /// The next call of this user, or of the superuser.
    pub async fn accept(&self) -> io::Result<(Reader, Writer)> {
        let (stream, owner) = (self.0.accept().await?.0, rustix::process::geteuid());
        match [owner.as_raw(), 0].contains(&stream.peer_cred()?.uid()) {
            true => Ok(halves(stream)),
            false => Err(io::Error::other("refused a call from another user")),
        }
    }
}

/// It fails with `WouldBlock` at a node whose queue is full, where it would otherwise wait for ever.
pub async fn connect(path: &Path) -> io::Result<(Reader, Writer)> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    by_short_path(path, |path| socket.connect(&SockAddr::unix(path)?))?;
    UnixStream::from_std(socket.into()).map(halves)
}

fn halves(stream: UnixStream) -> (Reader, Writer) {
    let (reader, writer) = stream.into_split();
    (Box::new(reader), Box::new(writer))
}

/// Calls `reach` with a way to `path` that fits a socket address, however long `path` is.
fn by_short_path<T>(path: &Path, reach: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let is_long = path.as_os_str().len() > MAX_PATH_LEN;
    let Some((folder, name)) = path.parent().zip(path.file_name()).filter(|_| is_long) else {
        return reach(path);
    };
    let detour = tempfile::tempdir_in("/tmp")?;
    std::os::unix::fs::symlink(folder, detour.path().join("home"))?;
    reach(&detour.path().join("home").join(name))
}
