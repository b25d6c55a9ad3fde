//! Real nodes in this process, on loopback.

use std::time::{Duration, Instant};

use nines_codec::BlobRef;
use nines_gossip::{CommunityId, MemberId};
use serde_json::Value;
use tempfile::TempDir;

use crate::api::{Call, Client, Destination, Fetch, Publish, Request, Subject, Wait};
use crate::{Config, Entrance, Home, Node, enter};

/// Far longer than anything takes, so that a loaded machine fails no test.
pub(super) const PATIENCE: Duration = Duration::from_secs(120);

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
    _node: Node,
    pub(super) seat: Seat,
}

impl Seat {
    pub(super) async fn take(
        entrance: Entrance,
        settings: &[(&str, &str)],
    ) -> crate::error::Result<Self> {
        let folder = tempfile::tempdir().unwrap();
        let home = Home::new(folder.path()).unwrap();
        let entered = enter(&home, entrance, &[&SETTINGS, settings].concat()).await?;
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
        Self { _node: Node::start(&seat.home).await.unwrap(), seat }
    }

    /// Invites and admits a member, which does not run yet.
    pub(super) async fn admit(&self, settings: &[(&str, &str)]) -> Seat {
        let reply = self.ask(Request::Invite { uses: 1, expires: PATIENCE, admin: false }).await;
        let invite = reply["invite"].as_str().unwrap().to_owned();
        Seat::take(Entrance::Join { invite }, settings).await.unwrap()
    }

    pub(super) async fn ask(&self, request: Request) -> Value {
        Client::new(&self.seat.home).ask(&request).await.unwrap()
    }

    /// What `members` says of one, once it is in the directory and online.
    pub(super) async fn member(&self, id: MemberId) -> Value {
        eventually("the member is seen", async || {
            let members = self.ask(Request::Members).await;
            let is_it = |member: &&Value| {
                member["member"] == id.to_string()
                    && member["online"] == true
                    && member["addresses"][0].is_string()
            };
            members.as_array()?.iter().find(is_it).cloned()
        })
        .await
    }

    pub(super) async fn publish(&self, mut bytes: &[u8]) -> BlobRef {
        let blob = BlobRef::of(bytes);
        let publish = Publish {
            path: None,
            name: None,
            private: false,
            in_place: false,
            tags: Vec::new(),
            target: None,
            wait: Wait::default(),
        };
        let call = Call { input: Some(&mut bytes), ..Call::default() };
        let client = Client::new(&self.seat.home);
        client.call::<Value>(&Request::Publish(publish), call).await.unwrap();
        blob
    }

    pub(super) async fn fetch(&self, blob: BlobRef) -> Vec<u8> {
        let (subject, mut bytes) = (Subject::Link(blob.id.to_string().into()), Vec::new());
        let (to, timeout) = (Destination::Stream(0..u64::MAX), Some(PATIENCE));
        let fetch = Request::Fetch(Fetch { subject, to, hoard: false, force: false, timeout });
        let call = Call { output: Some(&mut bytes), ..Call::default() };
        Client::new(&self.seat.home).call::<Value>(&fetch, call).await.unwrap();
        bytes
    }
}

/// Bytes that follow from their length.
pub(super) fn content(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&len.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub(super) async fn eventually<T>(what: &str, mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look().await {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
