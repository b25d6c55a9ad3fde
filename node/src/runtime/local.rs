//! The socket on which a node takes its own user's calls.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{UnixListener, UnixStream};

#[cfg(test)]
use super::simulation;

/// Bytes in a socket's path. The shortest `sun_path` among Unix systems is 104.
const MAX_PATH_LEN: usize = 100;

pub(crate) type Reader = Box<dyn AsyncRead + Send + Unpin>;
pub(crate) type Writer = Box<dyn AsyncWrite + Send + Unpin>;

pub(crate) enum Listener {
    Unix(UnixListener),
    #[cfg(test)]
    Simulated(simulation::Listener),
}

impl Listener {
    /// Only this user can open the socket.
    pub(crate) fn bind(path: &Path) -> io::Result<Self> {
        #[cfg(test)]
        if let Some(machine) = simulation::current() {
            return Ok(Self::Simulated(machine.listen(path)));
        }
        let listener = by_short_path(path, |path| UnixListener::bind(path))?;
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o600))?;
        Ok(Self::Unix(listener))
    }

    /// The next call of this user, or of the superuser.
    pub(crate) async fn accept(&self) -> io::Result<(Reader, Writer)> {
        match self {
            Self::Unix(listener) => {
                let (stream, owner) = (listener.accept().await?.0, rustix::process::geteuid());
                match [owner.as_raw(), 0].contains(&stream.peer_cred()?.uid()) {
                    true => Ok(halves(stream)),
                    false => Err(io::Error::other("refused a call from another user")),
                }
            }
            #[cfg(test)]
            Self::Simulated(listener) => listener.accept().await,
        }
    }
}

/// It fails with `WouldBlock` at a node whose queue is full, where it would otherwise wait for ever.
pub(crate) fn connect(path: &Path) -> io::Result<(Reader, Writer)> {
    #[cfg(test)]
    if let Some(machine) = simulation::current() {
        return machine.connect(path);
    }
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
