//! A member offers crafted shared folders, up to each limit and just past it.

use nines_codec::BlobRef;
use nines_gossip::MemberId;
use nines_sync::WriterId;

use super::community::{Real, scratch};
use super::mock::{Caller, contract};
use crate::api::response::Folder;
use crate::proto::contract::{Contract, Label};
use crate::proto::folder::{Notice, Offers, Position, Revision, Role, Share, Topic, sealed};
use crate::proto::wire::{self, Request};
use crate::runtime::{simulation, unix_millis};

/// A node, and the owner of the folders. The node hoards their blobs, so that it need not ask.
struct Scene {
    node: Real,
    owner: Caller,
}

impl Scene {
    async fn new() -> Self {
        let node = Real::found(&[("gossip-interval", "30s"), ("estimate-interval", "10m")]).await;
        Self { owner: Caller::member(&node).await, node }
    }

    /// A public folder. The owner is one of its writers, and they are among its members.
    fn share(&self, name: &str, (writers, members, keys): (usize, usize, usize)) -> Share {
        let owner = self.owner.me.id();
        let mut share = Share {
            founder: owner,
            nonce: std::array::from_fn(|at| blake3::hash(name.as_bytes()).as_bytes()[at]),
            owner,
            name: name.into(),
            grants: Default::default(),
            keys: vec![[1; 32]; keys],
            is_public: true,
            is_ended: false,
        };
        share.grant(owner, Role::Writer);
        for nth in 1..members {
            let member = MemberId::from_bytes(blake3::hash(&nth.to_le_bytes()).into());
            share.grant(member, if nth < writers { Role::Writer } else { Role::Reader });
        }
        share
    }

    async fn post(&self, topic: Topic, key: &[u8; 32], notice: Notice) {
        let slot = BlobRef::of(&topic.slot(self.owner.me.id()));
        let terms = contract(&self.owner.me, slot, Label::Notice(sealed(key, &notice))).terms;
        let contracts = vec![Contract::sign(&self.owner.me, slot, unix_millis(), terms)];
        self.owner.ask::<()>(&Request::Notify { contracts }).await.unwrap();
    }

    /// Gives the names of the folders that the node then lists.
    async fn offer(&self, shares: &[Share]) -> Vec<String> {
        let offers = Offers { shares: shares.into(), successions: Vec::new() };
        let blob = self.node.publish(&sealed(&[0; 32], &offers)).await;
        // From now on it listens for this member's offers.
        self.node.client.folders().await.unwrap();
        self.post(Topic::Offers(None), &[0; 32], Notice::Offers(blob)).await;
        let folders = self.node.client.folders().await.unwrap();
        let mut names = Vec::from_iter(folders.into_iter().map(|folder| folder.name));
        names.sort();
        names
    }

    /// How the folder stands once the node has joined it, and heard of a root that lists so many
    /// runs, and pages of so many bytes. Nobody has those pages.
    async fn join(&self, share: &Share, runs: u64, bytes: u64) -> Folder {
        const PAGE_LEN: u64 = 32 << 20;
        let (client, disk) = (&self.node.client, scratch());
        client.join_folder(&share.name, disk.path(), Vec::new()).await.unwrap();
        let seen = Vec::from_iter((0..runs).map(|run| (WriterId(run), 1u64)));
        let page = |at: u64| BlobRef { size: PAGE_LEN.min(bytes - at), ..BlobRef::of(b"page") };
        let pages = Vec::from_iter((0..bytes).step_by(PAGE_LEN as usize).map(page));
        let root = share.seal(wire::encode(&(1u8, &seen, pages, vec![1u8]))).unwrap();
        let root = self.node.publish(&root).await;
        let head = wire::encode(&(share.id().map(), seen[0], [0u8; 16], root));
        let revision =
            Revision { head: wire::decode(&head).unwrap(), member: share.owner, time: 0 };
        let position = Position { heads: vec![revision], epochs: 1, ..Position::default() };
        let (topic, key) = (Topic::Folder(share.id()), share.seal_key(0).unwrap());
        self.post(topic, &key, Notice::Position(position)).await;
        client.sync_folder(&share.name, None).await.unwrap()
    }
}

#[test]
fn an_offer_with_too_many_members_or_keys_is_left_out() {
    simulation::run(async |_| {
        let scene = Scene::new().await;
        let shares = [
            scene.share("1,000 members", (1, 1000, 1)),
            scene.share("1,001 members", (1, 1001, 1)),
            scene.share("10,000 keys", (1, 1, 10_000)),
            scene.share("10,001 keys", (1, 1, 10_001)),
        ];
        assert_eq!(scene.offer(&shares).await, ["1,000 members", "10,000 keys"]);
    });
}

#[test]
fn offers_do_not_add_up_to_too_many_members() {
    // Past the limit a joined folder stays as it was, and another is what its last offer says.
    for (is_joined, expected) in [(true, [1000, 1000]), (false, [1000, 2])] {
        simulation::run(async |_| {
            let (scene, disk) = (Scene::new().await, scratch());
            let client = &scene.node.client;
            scene.offer(&[scene.share("work", (1, 999, 1))]).await;
            if is_joined {
                client.join_folder("work", disk.path(), Vec::new()).await.unwrap();
            }
            for (newcomer, expected) in (1..).zip(expected) {
                let mut share = scene.share("work", (1, 1, 1));
                share.grant(MemberId::from_bytes([newcomer; 32]), Role::Reader);
                scene.offer(&[share]).await;
                assert_eq!(client.folder("work").await.unwrap().members.len(), expected);
            }
        });
    }
}

#[test]
fn a_folder_with_too_many_writers_runs_or_bytes_of_pages_stops_and_says_so() {
    // At the limit on bytes, the node goes on to look for the pages.
    let cases = [
        ((100, 1, 0), None),
        ((101, 1, 0), Some("limit of 100 writers")),
        ((1, 200_000, 0), None),
        ((1, 200_001, 0), Some("limit of 200000 runs")),
        ((1, 1, 1 << 30), Some("for members that have a change")),
        ((1, 1, (1 << 30) + 1), Some("limit of 1073741824 bytes")),
    ];
    for ((writers, runs, bytes), expected) in cases {
        let waiting = simulation::run(async |_| {
            let scene = Scene::new().await;
            let share = scene.share("work", (writers, writers, 1));
            assert_eq!(scene.offer(std::slice::from_ref(&share)).await, ["work"]);
            scene.join(&share, runs, bytes).await.waiting
        });
        let said =
            waiting.as_deref().map(|all| expected.filter(|it| all.contains(it)).unwrap_or(all));
        assert_eq!(said, expected, "{writers} writers, {runs} runs, {bytes} bytes");
    }
}
