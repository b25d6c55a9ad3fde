//! Keeps this node's port forwarded by the home router. Nothing waits for that, and nothing relies on it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::Port;
use crate::api::response::Mapping;
use crate::home::config::Config;
use crate::runtime::router::{Lease, Router};
use crate::runtime::{Worker, blocking, sleep, timeout};

/// The router is asked halfway through a lease, within these bounds. One that restarts forgets its leases.
const OFTENEST: Duration = Duration::from_secs(5);
const RAREST: Duration = Duration::from_secs(600);
const ASKING_TIME: Duration = Duration::from_secs(20);
/// A node that stops waits no longer for its router.
const PARTING_TIME: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Mapper {
    port: Port,
    config: watch::Receiver<Config>,
    /// The last answer, while there is a router to ask.
    answer: Arc<Mutex<Option<Answer>>>,
}

type Answer = (Router, Result<Lease, String>);

impl Mapper {
    pub(crate) fn new(port: Port, config: watch::Receiver<Config>) -> Self {
        Self { port, config, answer: Arc::default() }
    }

    pub(crate) async fn run(self, worker: Worker) {
        worker.doing("keeping the port forwarded, if there is a router");
        let (mut config, mut reach) = (self.config.clone(), self.port.reachability.subscribe());
        loop {
            let router = self.router().await;
            let moved = async {
                loop {
                    tokio::select! {
                        Ok(()) = config.changed() => {}
                        _ = reach.changed() => {}
                    }
                    if self.router().await != router {
                        return;
                    }
                }
            };
            tokio::select! {
                () = self.keep(router) => {}
                () = moved => self.give_back().await,
            }
        }
    }

    async fn router(&self) -> Option<Router> {
        let (local, may) =
            (self.port.local(), self.config.borrow().map_port && !self.port.is_confined());
        if may { blocking(move || Router::of(local)).await } else { None }
    }

    /// Asks once, and returns when it is time to ask again.
    async fn keep(&self, router: Option<Router>) {
        let Some(router) = router else { return std::future::pending().await };
        let old = self.answer.lock().clone().filter(|(asked, _)| *asked == router);
        let old = old.and_then(|(_, lease)| lease.ok());
        let lease = timeout(ASKING_TIME, router.lease(old)).await;
        let lease = lease.unwrap_or(Err("it does not finish its answer".into()));
        let wait = lease.as_ref().map_or(RAREST, |it| (it.time / 2).clamp(OFTENEST, RAREST));
        self.note(Some((router, lease)));
        sleep(wait).await
    }

    /// Gives the answer before it.
    fn note(&self, answer: Option<Answer>) -> Option<Answer> {
        let mapped = answer.as_ref().and_then(|(_, lease)| Some(lease.as_ref().ok()?.outside));
        let mapped = mapped.filter(is_public);
        self.port
            .reachability
            .send_if_modified(|it| std::mem::replace(&mut it.mapped, mapped) != mapped);
        std::mem::replace(&mut self.answer.lock(), answer)
    }

    pub(crate) async fn give_back(&self) {
        if let Some((_, Ok(lease))) = self.note(None) {
            timeout(PARTING_TIME, lease.give_back()).await.ok();
        }
    }

    pub(crate) fn describe(&self) -> Option<Mapping> {
        let (router, lease) = self.answer.lock().clone()?;
        let forwarded = self.port.reachability.borrow().forwarded();
        let answer = match lease {
            Err(why) => format!("forwards no port ({why:.300})"),
            Ok(lease) => {
                let doubt = ", but the world does not see this node at that address";
                let doubt = if forwarded.is_some() { "" } else { doubt };
                format!("forwards {} by {}{doubt}", lease.outside, lease.protocol())
            }
        };
        let (router, address) = (router.gateway.to_string(), forwarded.map(|it| it.to_string()));
        Some(Mapping { router, answer, address })
    }
}

/// A router that is behind another one names an address that is not.
fn is_public(address: &SocketAddr) -> bool {
    let IpAddr::V4(ip) = address.ip() else { return false };
    let is_a_carriers = matches!(ip.octets(), [100, 64..128, ..]);
    let is_special = matches!(ip.octets(), [0 | 127 | 224.., ..]) || address.port() == 0;
    !(ip.is_private() || ip.is_link_local() || is_a_carriers || is_special)
}
