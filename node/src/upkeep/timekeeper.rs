//! Compares this machine's clock with other members', after a start, a sleep or a jump.

use std::time::Duration;

use futures_util::future::join_all;
use rand::seq::IteratorRandom;
use tokio::sync::watch;

use crate::home::config::Config;
use crate::net::Net;
use crate::proto::wire::Request;
use crate::roster::Roster;
use crate::runtime::{self, Instant, Worker, blocking};
use crate::storage::clock::Clock;

/// Members that are asked at a time.
const ASKED: usize = 6;
/// The least time between two savings. It is within the clock's tolerance.
const SAVE_GAP: Duration = Duration::from_secs(60);
/// The least time between two looks. It grows to a round while a gap stays open.
const REST: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Timekeeper {
    pub(crate) clock: Clock,
    pub(crate) roster: Roster,
    pub(crate) net: Net,
}

impl Timekeeper {
    pub(crate) async fn run(self, mut config: watch::Receiver<Config>, worker: Worker) {
        let (mut news, mut has_compared) = (self.roster.changed.subscribe(), false);
        let (mut saved, mut rest) = (None::<Instant>, REST);
        loop {
            let round = config.borrow().estimate_interval;
            if !has_compared || self.clock.has_gap() {
                worker.doing("comparing clocks");
                has_compared |= self.compare().await;
            }
            let is_open = !has_compared || self.clock.has_gap();
            rest = if is_open { (2 * rest).min(round.max(REST)) } else { REST };
            if saved.is_none_or(|saved| saved.elapsed() >= SAVE_GAP.max(round / 4)) {
                let clock = self.clock.clone();
                blocking(move || clock.save()).await.unwrap_or_else(|error| worker.failed(error));
                saved = Some(Instant::now());
            }
            worker.idle();
            runtime::sleep(rest).await;
            tokio::select! {
                () = news.notified() => {}
                () = runtime::sleep(round) => {}
                Ok(()) = config.changed() => {}
            }
        }
    }

    /// Says whether there was a clock to compare with, or no other member that could have one.
    async fn compare(&self) -> bool {
        let (charter, me) = (self.roster.charter(), self.roster.me());
        let online = charter.members().filter(|&it| it != me && self.roster.is_online(it));
        let asked = online.choose_multiple(&mut runtime::rng(), ASKED);
        // An answer that was slow is early, which is the safe side.
        let ask = async |member| self.net.ask::<u64>(member, &Request::Clock).await.ok();
        let clocks =
            Vec::from_iter(join_all(asked.into_iter().map(ask)).await.into_iter().flatten());
        let is_enough = !clocks.is_empty() || charter.members().all(|it| it == me);
        if is_enough {
            self.clock.compare(clocks);
        }
        is_enough
    }
}
