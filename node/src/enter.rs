//! Makes a home a member's: by founding a community, joining one, or recovering a lost member.

use std::net::SocketAddr;

use nines_gossip::{Application, Gossip, Record, Refusal, Welcome};

use crate::api::reply::Membership;
use crate::config::Config;
use crate::custody::Custody;
use crate::disk::db::Db;
use crate::disk::{durable, home::Home};
use crate::error::{Error, Result};
use crate::net::Port;
use crate::net::greeting::{self, Greeting};
use crate::net::stream::Fault;
use crate::roster::Roster;
use crate::text::invite::Invite;
use crate::text::phrase::Secret;
use crate::upkeep::advertise;

/// What a member lends unless it says: this share of the free disk, up to this many bytes.
const QUOTA_SHARE: u64 = 10;
const MAX_DEFAULT_QUOTA: u64 = 100 << 30;

/// A way to become a member.
pub enum Entrance {
    /// Founds a new community.
    Found,
    /// Redeems an invite.
    Join { invite: String },
    /// Becomes the member that a recovery phrase stands for, with the help of the member at `via`.
    Recover { phrase: String, via: String },
}

/// Sets `home` up, with `settings` in its `config.toml`. If it fails, it can be run again.
pub async fn enter(
    home: &Home,
    entrance: Entrance,
    settings: &[(&str, &str)],
) -> Result<Membership> {
    let (invite, recovered) = match &entrance {
        Entrance::Found => (None, None),
        Entrance::Join { invite } => (Some(Invite::parse(invite)?), None),
        Entrance::Recover { phrase, .. } => (None, Some(Secret::from_phrase(phrase)?)),
    };
    Config::check(settings)?;
    let _lock = home.begin()?;
    Config::save(home, settings)?;
    let is_new = recovered.is_none();
    // A join whose answer was lost has used its invite up, and only the same key can use it again.
    let secret = recovered
        .or_else(|| Secret::load(home).ok().filter(|_| invite.is_some()))
        .unwrap_or_else(Secret::generate);
    if is_new {
        secret.save(home)?;
    }
    let port = bind(home, &secret)?;
    let welcome = match (&entrance, invite) {
        (_, Some(invite)) => Some(redeem(&port, &secret, invite).await?),
        (Entrance::Recover { via, .. }, _) => Some(recover(&port, via).await?),
        _ => None,
    };
    let mut config = Config::load(home)?;
    let quota = (durable::free_space(home.path())? / QUOTA_SHARE).min(MAX_DEFAULT_QUOTA) >> 20;
    let name = welcome
        .as_ref()
        .and_then(Welcome::name)
        .filter(|name| !is_new && !name.is_empty())
        .map_or(config.name.clone(), str::to_owned);
    Config::save_defaults(home, &[("name", &name), ("quota", &format!("{quota} MiB"))])?;
    config = Config::load(home)?;

    let record = Record { name: config.name.clone(), ..Record::default() };
    let setup = advertise::setup(&secret, &config, record, Default::default());
    let gossip = match welcome {
        Some(welcome) => Gossip::join(setup, welcome).map_err(|_| {
            Error::NotAdmitted("that community cannot show that this member ever joined it".into())
        })?,
        None => Gossip::found(setup)?,
    };
    let (member, community) = (gossip.id().to_string(), gossip.charter().community().to_string());
    let db = Db::create(home)?;
    let roster = Roster::new(home, db.clone(), gossip, Box::new(|_| Ok(())));
    roster.commit(|_, _| ())?;
    for &(key, value) in settings.iter().filter(|(key, _)| crate::config::is_community(key)) {
        crate::ops::settings::sign(&roster, key, value)?;
    }
    roster.save_keepsake()?;
    if is_new { Custody::mark_complete(&db) } else { secret.save(home) }?;
    port.release().await;
    home.finish()?;
    Ok(Membership { member, community, recovery_phrase: is_new.then(|| secret.phrase()) })
}

/// Binds the address to listen on, and keeps the port that it gets. If the user named none and the
/// usual one is taken, any will do.
fn bind(home: &Home, secret: &Secret) -> Result<Port> {
    let listen = Config::load(home)?.listen;
    let port = match Port::bind(listen, secret) {
        Err(_) if !Config::is_set(home, "listen")? => {
            Port::bind(SocketAddr::new(listen.ip(), 0), secret)?
        }
        port => port?,
    };
    Config::save(home, &[("listen", &port.local().to_string())])?;
    Ok(port)
}

/// Tries the invite's members in turn. One that has not heard of the invite is not the last word.
async fn redeem(port: &Port, secret: &Secret, invite: Invite) -> Result<Welcome> {
    let greeting =
        Greeting::Join(Application::new(&secret.identity(), invite.community, &invite.seed));
    let all: Vec<_> =
        invite.doors.iter().flat_map(|door| &door.addresses).map(ToString::to_string).collect();
    let mut obstacle = Error::NobodyAnswers(all.join(", "));
    for door in invite.doors {
        let addresses: Vec<_> = door.addresses.iter().map(ToString::to_string).collect();
        let answer = match port.dial(Some(door.member), &addresses).await {
            Ok((_, connection)) => greeting::knock(&connection, &greeting).await,
            Err(Fault::Unreachable) => continue,
            Err(fault) => Err(Error::Member { name: addresses.join(", "), fault }),
        };
        let refused =
            |refusal| Error::NotAdmitted(format!("{refusal}; ask an admin for a new invite"));
        match answer {
            Ok(Ok(welcome)) if welcome.charter().community() == invite.community => {
                return Ok(welcome);
            }
            Ok(Ok(_)) => obstacle = nines_gossip::Error::OtherCommunity.into(),
            Ok(Err(refusal @ (Refusal::Spent | Refusal::Expired | Refusal::Removed))) => {
                return Err(refused(refusal));
            }
            Ok(Err(refusal)) => obstacle = refused(refusal),
            Err(error) => obstacle = error,
        }
    }
    Err(obstacle)
}

async fn recover(port: &Port, via: &str) -> Result<Welcome> {
    let via = crate::config::with_port(via.trim());
    let (_, connection) =
        port.dial(None, std::slice::from_ref(&via)).await.map_err(|fault| match fault {
            Fault::Unreachable => Error::NobodyAnswers(via.clone()),
            fault => Error::Member { name: via.clone(), fault },
        })?;
    greeting::knock(&connection, &Greeting::Recover).await?.map_err(|refusal| match refusal {
        Refusal::Removed => Error::NotAdmitted(refusal.to_string()),
        _ => Error::NotAdmitted(format!("the member at {via} does not know this phrase's key; check the phrase, and that the address is in your own community")),
    })
}
