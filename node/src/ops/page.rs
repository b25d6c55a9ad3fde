//! What the node and the server of its page tell each other.

use std::net::SocketAddr;

use tokio::sync::watch;

use crate::error::Result;
use crate::home::Home;
use crate::home::config::Config;
use crate::runtime::blocking;

/// The page server's handle on its node.
pub struct Page {
    pub(crate) home: Home,
    pub(crate) config: watch::Sender<Config>,
    pub(crate) changes: watch::Receiver<Config>,
    pub(crate) served: watch::Sender<Served>,
}

/// What `status` says of the page. It has no `Debug`, since the URL holds the token.
#[derive(Clone, Default)]
pub struct Served {
    /// What opens the page.
    pub url: Option<String>,
    /// Why it is not where the `web` setting says.
    pub warning: Option<String>,
}

impl Page {
    /// The `web` setting.
    pub fn address(&mut self) -> Option<SocketAddr> {
        self.changes.borrow_and_update().web
    }

    /// Returns when any setting has been set.
    pub async fn reconfigured(&mut self) {
        // It cannot fail, as this handle has a sender itself.
        let _ = self.changes.changed().await;
    }

    /// Makes the address that port 0 led to the `web` setting.
    pub async fn keep(&self, address: SocketAddr) -> Result<()> {
        let home = self.home.clone();
        blocking(move || Config::save(&home, &[("web", &address.to_string())])).await?;
        self.config.send_modify(|config| config.web = Some(address));
        Ok(())
    }

    /// Tells `status` where the page is, which `config set web` waits for.
    pub fn report(&self, served: Served) {
        self.served.send_replace(served);
    }
}
