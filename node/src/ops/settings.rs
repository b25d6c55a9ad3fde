//! `config get` and `config set`, on a running node or a stopped one.

use std::collections::BTreeMap;

use nines_gossip::Record;
use serde_json::Value;
use tokio::sync::watch;

use super::Offload;
use super::page::Served;
use crate::error::{Error, Result};
use crate::home::Home;
use crate::home::config::{self, Config};
use crate::home::secret::Secret;
use crate::net::Net;
use crate::roster::{self, Roster};
use crate::runtime;
use crate::storage::db::Db;

/// In the database: the community settings in `config.toml`, as they were when last acted on.
const PROPOSED: &str = "proposed";
/// How long `config set web` waits for the page to be at its new address.
const PAGE_MOVE_TIME: std::time::Duration = std::time::Duration::from_secs(5);

/// Changes the settings of a running node.
#[derive(Clone)]
pub(crate) struct Configurator {
    pub(crate) home: Home,
    pub(crate) db: Db,
    pub(crate) roster: Roster,
    pub(crate) net: Net,
    pub(crate) config: watch::Sender<Config>,
    pub(crate) page: watch::Sender<Served>,
}

impl Configurator {
    pub(crate) async fn configure(
        &self,
        change: Option<(String, String)>,
    ) -> Result<BTreeMap<String, Value>> {
        if let Some((key, value)) = change {
            let (moves_page, mut page) = (key == "web", self.page.subscribe());
            self.blocking(move |this| {
                // A port that is taken must not get into the file, or the node could not start again.
                if key == "listen" {
                    this.listen_on(Config::check(&[(&key, &value)])?.listen)?;
                }
                set(&this.home, &this.roster, &key, &value)?;
                this.apply(Config::load(&this.home)?)
            })
            .await?;
            if moves_page {
                let _ = runtime::timeout(PAGE_MOVE_TIME, page.changed()).await;
            }
        }
        Ok(self.config.borrow().values(shared(&self.roster)))
    }

    fn listen_on(&self, address: std::net::SocketAddr) -> Result<()> {
        let port = self.net.port();
        let is_there = address == port.wanted()
            || address == self.config.borrow().listen
            || address.port() == 0 && address.ip() == port.wanted().ip();
        if is_there { Ok(()) } else { port.rebind(address) }
    }

    /// Puts settings into effect. It blocks.
    pub(crate) fn apply(&self, mut config: Config) -> Result<()> {
        let (net, db) = (&self.net, &self.db);
        if config.listen != net.port().wanted() {
            self.listen_on(config.listen)?;
            config.listen = net.port().wanted();
            Config::save(&self.home, &[("listen", &config.listen.to_string())])?;
        }
        net.set_limits(&config);
        let acted_on: BTreeMap<String, String> = db.get(PROPOSED)?.unwrap_or_default();
        if config.proposed != acted_on {
            for (key, value) in
                config.proposed.iter().filter(|&(key, value)| acted_on.get(key) != Some(value))
            {
                sign(&self.roster, key, value)
                    .unwrap_or_else(|error| tracing::warn!("`{key}` in config.toml: {error}"));
            }
            db.set(PROPOSED, &config.proposed)?;
        }
        self.config.send_replace(config);
        Ok(())
    }
}

/// As [`Client::configure`](crate::Client::configure), for a home whose node is not running.
pub fn configure_stopped(
    home: &Home,
    change: Option<(String, String)>,
) -> Result<BTreeMap<String, Value>> {
    let _lock = home.lock()?;
    let setup = roster::setup(
        &Secret::load(home)?,
        &Config::default(),
        Record::default(),
        Default::default(),
    );
    let roster = Roster::open(home, Db::open(home)?, setup, Box::new(|_, _| Ok(())))?;
    if let Some((key, value)) = change {
        set(home, &roster, &key, &value)?;
    }
    Ok(Config::load(home)?.values(shared(&roster)))
}

fn set(home: &Home, roster: &Roster, key: &str, value: &str) -> Result<()> {
    if config::is_community(key) {
        sign(roster, key, value)?;
    }
    Config::save(home, &[(key, value)])
}

/// Changes a setting for the whole community.
pub(crate) fn sign(roster: &Roster, key: &str, value: &str) -> Result<()> {
    let mut shared = shared(roster);
    config::set_community(&mut shared, key, value).map_err(Error::BadSetting)?;
    Ok(roster.commit(|gossip, now| match key {
        "grace" => gossip.set_grace(now, shared.1),
        _ => gossip.set_settings(now, shared.0),
    })??)
}

fn shared(roster: &Roster) -> (nines_policy::Settings, std::time::Duration) {
    (roster.settings(), roster.charter().grace())
}
