//! Peers with real keys on real QUIC, which ask and answer whatever a test chooses.

use std::time::Duration;

use nines_codec::{BlobRef, Point};
use nines_gossip::{Identity, Record, Signed};
use nines_index::{Claim, Holdings};
use quinn::{Connection, RecvStream, SendStream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::community::{Real, Seat, eventually};
use crate::directory::Gossiper;
use crate::error::Refusal;
use crate::home::secret::Secret;
use crate::net::greeting::{Greeting, Reply};
use crate::net::{Incoming, Net, Port};
use crate::proto::contract::{Contract, Group, Label, Receipt, Terms};
use crate::proto::segment::Segment;
use crate::proto::wire::{self, Answer, Request};
use crate::roster;
use crate::roster::Roster;
use crate::runtime::Workers;
use crate::storage::db::Db;
use crate::{Config, runtime};

/// One connection to a real node, written to by hand.
pub(super) struct Caller {
    pub(super) me: Identity,
    pub(super) connection: Connection,
    pub(super) port: Port,
}

/// One stream of it.
pub(super) struct Line(pub(super) SendStream, pub(super) RecvStream);

pub(super) fn frame(message: &impl Serialize) -> Vec<u8> {
    let body = wire::encode(message);
    [&(body.len() as u32).to_le_bytes()[..], &body].concat()
}

/// A frame of `len` bytes, whose zeros are read as the fields of a later release.
pub(super) fn padded_frame(message: &impl Serialize, len: usize) -> Vec<u8> {
    let body = wire::encode(message);
    [&(len as u32).to_le_bytes()[..], &body, &vec![0; len - body.len()]].concat()
}

/// A contract for a blob that nobody need have.
pub(super) fn contract(publisher: &Identity, blob: BlobRef, label: Label) -> Contract {
    Contract::sign(publisher, blob, 1, Some(Terms { target: None, group: Group([0; 8]), label }))
}

pub(super) fn offer(contract: Contract) -> Request {
    Request::Offer { contract, width: 0, points: vec![Point(10)] }
}

impl Caller {
    /// Shakes hands, and says nothing yet.
    pub(super) async fn dial(node: &Real, secret: &Secret) -> Self {
        let port = Port::bind(([127, 0, 0, 1], 0).into(), secret, Duration::ZERO).unwrap();
        let dial = async || port.dial(Some(node.seat.id), &[node.seat.address()]).await.ok();
        let (_, connection) = eventually("the node answers", dial).await;
        Self { me: secret.identity(), connection, port }
    }

    /// A newly admitted member, which has been let in.
    pub(super) async fn member(node: &Real) -> Self {
        Self::let_in(node, &Secret::load(&node.admit(&[]).await.home).unwrap()).await
    }

    pub(super) async fn let_in(node: &Real, secret: &Secret) -> Self {
        let caller = Self::dial(node, secret).await;
        assert!(matches!(caller.greet(node).await, Some(Reply::Come(_))));
        caller
    }

    pub(super) async fn greet(&self, node: &Real) -> Option<Reply> {
        let greeting = Greeting::Member { community: node.seat.community, credential: None };
        self.say(&frame(&greeting)).await?.hear().await
    }

    /// Opens a stream with these very bytes.
    pub(super) async fn say(&self, bytes: &[u8]) -> Option<Line> {
        let (mut send, receive) = self.connection.open_bi().await.ok()?;
        send.write_all(bytes).await.ok()?;
        Some(Line(send, receive))
    }

    pub(super) async fn open<T: DeserializeOwned>(
        &self,
        request: &impl Serialize,
    ) -> Result<(T, Line), Refusal> {
        let mut line = self.say(&frame(request)).await.unwrap();
        Ok((line.hear::<Result<T, Refusal>>().await.unwrap()?, line))
    }

    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        request: &impl Serialize,
    ) -> Result<T, Refusal> {
        self.open(request).await.map(|(answer, _)| answer)
    }

    /// Checks that the node gives this member a blob of one stripe, which it hoards.
    pub(super) async fn is_served(&self, bytes: &[u8]) {
        let ((), mut line) = self.open(&all_rows(BlobRef::of(bytes))).await.unwrap();
        assert!(line.1.read_to_end(usize::MAX).await.unwrap() == runs(bytes, &Point::DATA));
    }

    /// Has the node hold one row of a blob too small to have a tree.
    pub(super) async fn push(&self, bytes: &[u8]) -> Result<Answer, Refusal> {
        self.push_as(BlobRef::of(bytes), bytes).await
    }

    /// The same with a row of `bytes`, whatever the blob is.
    pub(super) async fn push_as(&self, blob: BlobRef, bytes: &[u8]) -> Result<Answer, Refusal> {
        let contract = contract(&self.me, blob, Label::Part);
        let (answer, mut line) = self.open(&offer(contract)).await?;
        if matches!(answer, Answer::Send { .. }) {
            line.0.write_all(&runs(bytes, &[Point(10)])).await.unwrap();
            line.hear::<Result<Signed<Receipt>, Refusal>>().await.unwrap()?;
        }
        Ok(answer)
    }
}

impl Line {
    /// The next message, unless the stream ends first.
    pub(super) async fn hear<T: DeserializeOwned>(&mut self) -> Option<T> {
        let mut len = [0; 4];
        self.1.read_exact(&mut len).await.ok()?;
        let mut body = vec![0; u32::from_le_bytes(len) as usize];
        self.1.read_exact(&mut body).await.ok()?;
        Some(wire::decode(&body).expect("an answer of the expected type"))
    }
}

pub(super) fn all_rows(blob: BlobRef) -> Request {
    Request::Runs { blob: blob.id, stripes: 0..1, points: Point::DATA.into() }
}

/// The runs of a blob of one stripe.
pub(super) fn runs(bytes: &[u8], points: &[Point]) -> Vec<u8> {
    let (segment, mut padded) = (Segment::new(bytes.len() as u64, 0..1).unwrap(), bytes.to_vec());
    padded.resize(segment.padded_len(), 0);
    segment.encode(&padded, points).to_vec()
}

/// A member that gossips like any other, says that it is always on, and answers by a script.
pub(super) struct Mock {
    pub(super) net: Net,
    pub(super) roster: Roster,
    pub(super) seat: Seat,
    _workers: Workers,
}

/// What a mock does with a request.
pub(super) enum Response {
    Say(Vec<u8>),
    /// Sends these bytes, and then ten zeros a second for ever.
    Trickle(Vec<u8>),
}

impl Response {
    pub(super) fn grant(value: impl Serialize) -> Self {
        Self::Say(frame(&Ok::<_, Refusal>(value)))
    }

    pub(super) fn refuse(refusal: Refusal) -> Self {
        Self::Say(frame(&Err::<(), _>(refusal)))
    }

    /// What a member with nothing would say.
    pub(super) fn usual(request: &Request) -> Self {
        match request {
            Request::Ping | Request::Notify { .. } | Request::Suspect { .. } => Self::grant(()),
            Request::Contracts { .. } => Self::grant(Some(Vec::<()>::new())),
            _ => Self::refuse(Refusal::Missing),
        }
    }
}

impl Mock {
    /// Joins with a filter that claims to hoard `blobs`, and returns once `node` has seen that.
    pub(super) async fn join(
        node: &Real,
        protocol: u32,
        blobs: &[BlobRef],
        script: impl Fn(&Identity, &Request) -> Response + Clone + Send + 'static,
    ) -> Self {
        let seat = node.admit(&[]).await;
        let (home, secret) = (&seat.home, Secret::load(&seat.home).unwrap());
        let (config, me) = (Config::load(home).unwrap(), secret.identity());
        let port = Port::bind(([127, 0, 0, 1], 0).into(), &secret, Duration::ZERO).unwrap();
        let record = Record {
            name: "mock".into(),
            addresses: vec![port.local().to_string()],
            profile: nines_policy::Profile::flat(0.999),
            protocol,
            ..Record::default()
        };
        let holdings = Holdings::new(blobs.iter().map(|blob| (*blob.id.as_bytes(), Claim::Hoards)));
        let setup = roster::setup(&secret, &config, record, holdings);
        let roster =
            Roster::open(home, Db::open(home).unwrap(), setup, Box::new(|_, _| Ok(()))).unwrap();
        let (net, mut workers) = (Net::new(port, roster.clone()), Workers::default());
        let (network, requests) = (net.clone(), net.clone());
        let gossiper = Gossiper::new(roster.clone(), net.clone());
        workers.start("network", |worker| network.run(worker));
        workers.start("gossip", |worker| gossiper.run(worker));
        workers.start("script", move |_| async move {
            while let Some(Incoming { request, mut stream, .. }) = requests.next_request().await {
                let response = script(&me, &request);
                runtime::spawn(async move {
                    let (Response::Say(bytes) | Response::Trickle(bytes)) = &response;
                    let mut sent = stream.write(bytes.clone().into()).await;
                    while sent.is_ok() && matches!(response, Response::Trickle(_)) {
                        runtime::sleep(Duration::from_millis(100)).await;
                        sent = stream.write(vec![0].into()).await;
                    }
                });
            }
        });
        node.member(seat.id).await;
        Self { net, roster, seat, _workers: workers }
    }
}
