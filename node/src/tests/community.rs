//! Real nodes in this process: on a simulation's machines if there is one, and otherwise on loopback.

use std::time::Duration;

use nines_codec::BlobRef;
use nines_gossip::{CommunityId, MemberId};
use tempfile::TempDir;
use tokio_util::task::AbortOnDropHandle;

use crate::api::Subject;
use crate::api::request::{Fetch, Publish};
use crate::api::response::Member;
use crate::home::config::is_community;
use crate::home::durable::free_space;
use crate::ops::standing::Assessor;
use crate::runtime::simulation::{self, Machine};
use crate::runtime::{self, Instant};
use crate::{Client, Config, Entrance, Home, Node, enter, take_over};

/// Far longer than anything takes, so that a loaded machine fails no test.
pub(super) const PATIENCE: Duration = Duration::from_secs(120);

const MEMORY: &str = "/dev/shm";

const SETTINGS: [(&str, &str); 5] = [
    ("listen", "127.0.0.1:0"),
    ("quota", "100MB"),
    ("uptime-hint", "0.99"),
    ("gossip-interval", "100ms"),
    ("estimate-interval", "100ms"),
];

/// A member's home, in a folder that goes when it is dropped.
pub(super) struct Seat {
    pub(super) home: Home,
    pub(super) id: MemberId,
    pub(super) community: CommunityId,
    _folder: TempDir,
}

pub(super) struct Real {
    node: AbortOnDropHandle<()>,
    machine: Option<Machine>,
    pub(super) client: Client,
    /// For tests that stop between two steps of judging an item.
    pub(super) assessor: Assessor,
    pub(super) seat: Seat,
}

/// A month has many syncs, and a file system in memory makes them cost nothing.
pub(super) fn scratch() -> TempDir {
    let has_room = free_space(MEMORY.as_ref()).is_ok_and(|free| free > 4 << 30);
    let top = if has_room { MEMORY.into() } else { std::env::temp_dir() };
    tempfile::tempdir_in(top).or_else(|_| tempfile::tempdir()).unwrap()
}

impl Seat {
    pub(super) async fn take(
        entrance: Entrance,
        settings: &[(&str, &str)],
    ) -> crate::error::Result<Self> {
        Self::take_over((entrance, None), settings).await
    }

    /// One that joins may take over the data of a removed member, by its phrase.
    pub(super) async fn take_over(
        way: (Entrance, Option<String>),
        settings: &[(&str, &str)],
    ) -> crate::error::Result<Self> {
        let folder = scratch();
        let home = Home::new(folder.path()).unwrap();
        let settings = [&SETTINGS, settings].concat();
        let entered = match way {
            (Entrance::Join { invite }, Some(phrase)) => {
                take_over(&home, &phrase, invite, &settings).await?
            }
            (entrance, _) => enter(&home, entrance, &settings).await?,
        };
        let (id, community) = (entered.member.parse().unwrap(), entered.community.parse().unwrap());
        Ok(Self { home, id, community, _folder: folder })
    }

    pub(super) fn address(&self) -> String {
        Config::load(&self.home).unwrap().listen.to_string()
    }
}

impl Real {
    pub(super) async fn found(settings: &[(&str, &str)]) -> Self {
        Self::start(Seat::take(Entrance::Found, settings).await.unwrap()).await
    }

    pub(super) async fn start(seat: Seat) -> Self {
        let (home, (started, is_up)) = (seat.home.clone(), tokio::sync::oneshot::channel());
        let run = async move {
            let node = Node::start(&home).await.unwrap();
            assert!(started.send(node.assessor.clone()).is_ok());
            node.run_until(std::future::pending()).await.unwrap();
        };
        let machine = simulation::current().map(|here| here.world().boot());
        let node = AbortOnDropHandle::new(match &machine {
            Some(machine) => machine.spawn(run),
            None => runtime::spawn(run),
        });
        let assessor = is_up.await.unwrap();
        Self { node, machine, client: Client::new(&seat.home), assessor, seat }
    }

    pub(super) fn machine(&self) -> &Machine {
        self.machine.as_ref().expect("the test runs in a simulation")
    }

    /// Cuts the power, and gives the home once the node has let go of it.
    pub(super) async fn kill(self) -> Seat {
        self.machine().kill();
        self.node.await.unwrap_err();
        runtime::sleep(Duration::from_millis(1)).await;
        self.seat
    }

    /// Returns once a node that was told to stop has.
    pub(super) async fn stopped(self) {
        self.node.await.unwrap();
        self.machine.iter().for_each(Machine::kill);
        runtime::sleep(Duration::from_millis(1)).await;
    }

    /// Invites and admits a member, which does not run yet.
    pub(super) async fn admit(&self, settings: &[(&str, &str)]) -> Seat {
        let invite = self.client.invite(1, PATIENCE, false).await.unwrap().invite;
        Seat::take(Entrance::Join { invite }, settings).await.unwrap()
    }

    /// What `members` says of one, once it is in the directory and online.
    pub(super) async fn member(&self, id: MemberId) -> Member {
        eventually("the member is seen", async || {
            let is_it =
                |it: &Member| it.member == id.to_string() && it.online && !it.addresses.is_empty();
            self.client.members().await.unwrap().into_iter().find(is_it)
        })
        .await
    }

    pub(super) async fn publish(&self, bytes: &[u8]) -> BlobRef {
        self.client.publish_stream(bytes, Publish::default()).await.unwrap();
        BlobRef::of(bytes)
    }

    pub(super) async fn fetch(&self, blob: BlobRef) -> Vec<u8> {
        let mut fetch = Fetch::range(Subject::Link(blob.id.to_string().into()), 0..u64::MAX);
        fetch.timeout = Some(PATIENCE);
        let mut bytes = Vec::new();
        self.client.read(fetch, &mut bytes).await.unwrap();
        bytes
    }
}

/// Members that all have these settings, and know each other. The first is the founder.
pub(super) async fn gather(size: usize, settings: &[(&str, &str)]) -> Vec<Real> {
    let mut nodes = vec![Real::found(settings).await];
    let own = |(key, _): &(&str, &str)| !is_community(key);
    let own: Vec<_> = settings.iter().copied().filter(own).collect();
    for _ in 1..size {
        nodes.push(Real::start(nodes[0].admit(&own).await).await);
    }
    for node in &nodes {
        within(30 * PATIENCE, "all know each other", async || {
            let members = node.client.members().await.unwrap();
            (members.iter().filter(|it| it.online && it.quota > 0).count() == size).then_some(())
        })
        .await;
    }
    nodes
}

/// Bytes that follow from their length.
pub(super) fn content(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&len.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub(super) async fn eventually<T>(what: &str, look: impl AsyncFnMut() -> Option<T>) -> T {
    within(PATIENCE, what, look).await
}

pub(super) async fn within<T>(
    time: Duration,
    what: &str,
    mut look: impl AsyncFnMut() -> Option<T>,
) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look().await {
            return found;
        }
        assert!(started.elapsed() < time, "gave up waiting until {what}");
        runtime::sleep(Duration::from_millis(50).max(started.elapsed() / 20)).await;
    }
}
