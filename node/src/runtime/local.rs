//! The socket or pipe on which a node takes its own user's calls.

use std::io;
use std::path::Path;

use nines_platform::local;
pub(crate) use nines_platform::local::{Reader, Writer};

#[cfg(test)]
use super::simulation;

pub(crate) enum Listener {
    Real(local::Listener),
    #[cfg(test)]
    Simulated(simulation::Listener),
}

impl Listener {
    pub(crate) fn bind(path: &Path) -> io::Result<Self> {
        #[cfg(test)]
        if let Some(machine) = simulation::current() {
            return Ok(Self::Simulated(machine.listen(path)));
        }
        local::Listener::bind(path).map(Self::Real)
    }

    pub(crate) async fn accept(&self) -> io::Result<(Reader, Writer)> {
        match self {
            Self::Real(listener) => listener.accept().await,
            #[cfg(test)]
            Self::Simulated(listener) => listener.accept().await,
        }
    }
}

pub(crate) async fn connect(path: &Path) -> io::Result<(Reader, Writer)> {
    #[cfg(test)]
    if let Some(machine) = simulation::current() {
        return machine.connect(path);
    }
    local::connect(path).await
}
