//! The first exchange on every connection, which decides whether the peer may do anything else.

use std::net::SocketAddr;
use std::sync::Arc;

use nines_gossip::{Application, CommunityId, MAX_PROOF_BYTES, MemberId, Refusal, Welcome};
use quinn::Connection;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::stream::{STALL, Stream, patiently};
use crate::error::{Error, Fault, Result};
use crate::roster::Roster;
use crate::runtime::{self, blocking};

/// Bytes in a greeting. A credential takes about 700 for each admin between the founder and its bearer.
const MAX_GREETING_LEN: usize = 64 << 10;
/// Greetings on one connection: a newer kind, a member's, and the same with its credential.
const MAX_GREETINGS: usize = 3;

#[derive(Serialize, Deserialize)]
pub(crate) enum Greeting {
    /// The credential is sent only to a peer that has answered [`Reply::Stranger`].
    Member {
        community: CommunityId,
        credential: Option<ByteBuf>,
    },
    Join(Application),
    /// From a member that knows only its key.
    Recover,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    /// The connection is open for requests and gossip. This is where it was seen to come from.
    Come(SocketAddr),
    Stranger,
    /// With the charter's proof.
    Removed(ByteBuf),
    /// For one that joins or recovers.
    Welcome(ByteBuf),
    NotAdmitted(Refusal),
    /// The greeting could not be read. One that is from a later release may be followed by an older.
    Unread(crate::error::Refusal),
}

async fn exchange(
    connection: &Connection,
    greeting: &Greeting,
    limit: usize,
) -> Result<Reply, Fault> {
    let mut stream = Stream::open(connection, Arc::default()).await?;
    stream.send(greeting).await?;
    match stream.receive(limit).await? {
        Reply::Unread(refusal) => Err(refusal.into()),
        reply => Ok(reply),
    }
}

/// Greets a member that this node has dialled, and gives the address at which it sees this node.
pub(super) async fn introduce(
    connection: &Connection,
    roster: &Roster,
) -> Result<SocketAddr, Fault> {
    let community = roster.charter().community();
    for prove in [false, true] {
        let credential = prove.then(|| roster.read(|gossip| gossip.credential()).into());
        match exchange(
            connection,
            &Greeting::Member { community, credential },
            MAX_PROOF_BYTES + 16,
        )
        .await?
        {
            Reply::Come(seen_at) => return Ok(seen_at),
            Reply::Stranger => continue,
            Reply::Removed(proof) => {
                drop(roster.drive(|gossip, now| gossip.import_proof(now, &proof)))
            }
            Reply::Welcome(_) | Reply::NotAdmitted(_) | Reply::Unread(_) => {
                return Err(Fault::Garbled);
            }
        }
        break;
    }
    Err(Fault::Unwelcome)
}

/// Asks to be let in, as one that joins or recovers.
pub(crate) async fn ask_to_enter(
    connection: &Connection,
    greeting: &Greeting,
) -> Result<Result<Welcome, Refusal>> {
    let reply = exchange(connection, greeting, Welcome::MAX_BYTES + 16).await;
    connection.close(0u32.into(), b"");
    match reply
        .map_err(|fault| Error::Member { name: connection.remote_address().to_string(), fault })?
    {
        Reply::Welcome(welcome) => {
            let mut welcome = Welcome::decode(&welcome)?;
            if let Some(member) = super::tls::peer(connection) {
                welcome.reached(member, super::canonical(connection.remote_address()));
            }
            Ok(Ok(welcome))
        }
        Reply::NotAdmitted(refusal) => Ok(Err(refusal)),
        Reply::Removed(_) => Ok(Err(Refusal::Removed)),
        Reply::Stranger | Reply::Come(_) | Reply::Unread(_) => Ok(Err(Refusal::Unknown)),
    }
}

/// Answers the greetings on a connection that came in. Says whether it is open from now on.
pub(super) async fn hear(
    connection: &Connection,
    peer: MemberId,
    roster: &Roster,
) -> Result<bool, Fault> {
    for _ in 0..MAX_GREETINGS {
        let halves = patiently(connection, STALL, connection.accept_bi()).await?;
        let mut stream = Stream::new(connection.clone(), halves, Arc::default());
        let (roster, from) = (roster.clone(), connection.remote_address());
        let reply = match stream.request(MAX_GREETING_LEN).await {
            Ok((greeting, _)) => blocking(move || judge(&roster, peer, from, greeting)).await,
            Err(Fault::Refused(refusal)) => Reply::Unread(refusal),
            Err(fault) => return Err(fault),
        };
        stream.send(&reply).await?;
        match reply {
            Reply::Come(_) => return Ok(true),
            Reply::Stranger | Reply::Unread(_) => continue,
            _ => break,
        }
    }
    // Closing first could cut the reply off before it is read.
    connection.closed().await;
    Ok(false)
}

fn judge(roster: &Roster, peer: MemberId, from: SocketAddr, greeting: Greeting) -> Reply {
    let charter = roster.charter();
    if let Some(proof) = charter.proof_of_removal(peer) {
        return Reply::Removed(proof.into());
    }
    let is_open = charter.standing(roster.me()).is_member();
    let welcome = || Reply::Welcome(roster.read(|gossip| gossip.welcome(peer)).into());
    match greeting {
        Greeting::Member { community, credential }
            if is_open && community == charter.community() =>
        {
            let proves = |credential: ByteBuf| {
                roster.drive(|gossip, now| gossip.import_credential(now, peer, &credential)).is_ok()
            };
            if charter.standing(peer).is_member() || credential.is_some_and(proves) {
                Reply::Come(super::canonical(from))
            } else {
                Reply::Stranger
            }
        }
        Greeting::Join(application) if application.member() == peer => {
            match roster.commit(|gossip, now| {
                gossip.admit(now, &application, runtime::unix_millis() / 1000)
            }) {
                Ok(admitted) => admitted.map_or_else(Reply::NotAdmitted, |()| welcome()),
                Err(_) => Reply::NotAdmitted(Refusal::CannotWitness),
            }
        }
        Greeting::Recover if is_open && charter.standing(peer).is_member() => welcome(),
        _ => Reply::Stranger,
    }
}
