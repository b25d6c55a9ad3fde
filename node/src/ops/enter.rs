//! Makes a home a member's: by founding a community, joining one, or recovering a lost member.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::{FusedFuture, FutureExt};
use futures_util::stream::{FuturesUnordered, StreamExt};
use nines_gossip::{Application, Gossip, Record, Refusal, Welcome};
use tokio::sync::mpsc;

use crate::api::response::Membership;
use crate::catalog;
use crate::error::{Error, Fault, Result};
use crate::home::config::Config;
use crate::home::secret::Secret;
use crate::home::{Home, durable};
use crate::net::Port;
use crate::net::greeting::{self, Greeting};
use crate::net::nearby::Mdns;
use crate::proto::invite::{Contact, Invite};
use crate::roster::{self, Roster};
use crate::runtime::{self, Instant};
use crate::storage::db::Db;

/// What a member lends unless it says: this share of the free disk, up to this many bytes.
const QUOTA_SHARE: u64 = 10;
const MAX_DEFAULT_QUOTA: u64 = 100 << 30;

/// How long each of an invite's members is tried alone, and the first before the local network.
const HEAD_START: Duration = Duration::from_millis(500);
/// How long the news of a fresh invite is given to reach the members that it names.
const NEWS_TIME: Duration = Duration::from_secs(8);
/// Dials at a time, however many answers come from the local network.
const MAX_DIALS: usize = 16;

const NOT_REMOVED: &str = "no member with this phrase has been removed from that community; if it is still a member, use `nines recover --via ADDR`, or have an admin remove it first";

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
    admit(home, entrance, None, settings).await
}

/// Joins as a new member that takes over the backups and files of the removed one with this `phrase`.
pub async fn take_over(
    home: &Home,
    phrase: &str,
    invite: String,
    settings: &[(&str, &str)],
) -> Result<Membership> {
    admit(home, Entrance::Join { invite }, Some(Secret::from_phrase(phrase)?), settings).await
}

async fn admit(
    home: &Home,
    entrance: Entrance,
    predecessor: Option<Secret>,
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
    if let Some((old, invite)) = predecessor.as_ref().zip(invite.as_ref()) {
        check_removed(home, old, invite).await?;
    }
    let is_new = recovered.is_none();
    // A join whose answer was lost has used its invite up, and only the same key can use it again.
    let secret = recovered
        .or_else(|| Secret::load(home).ok().filter(|_| invite.is_some()))
        .unwrap_or_else(Secret::generate);
    if is_new {
        secret.save(home)?;
    }
    let port = bind(home, &secret, &entrance)?;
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
    let setup = roster::setup(&secret, &config, record, Default::default());
    let gossip = match welcome {
        Some(welcome) => Gossip::join(setup, welcome).map_err(|_| {
            Error::NotAdmitted("that community cannot show that this member ever joined it".into())
        })?,
        None => Gossip::found(setup)?,
    };
    let is_gone =
        |old: &Secret| gossip.charter().former_members().any(|it| it == old.identity().id());
    if predecessor.as_ref().is_some_and(|old| !is_gone(old)) {
        return Err(Error::NotAdmitted(NOT_REMOVED.into()));
    }
    let (member, community) = (gossip.id().to_string(), gossip.charter().community().to_string());
    let db = Db::create(home)?;
    let roster = Roster::new(home, db.clone(), gossip, Box::new(|_, _| Ok(())));
    roster.commit(|_, _| ())?;
    for &(key, value) in settings.iter().filter(|(key, _)| crate::home::config::is_community(key)) {
        super::settings::sign(&roster, key, value)?;
    }
    roster.save_charter()?;
    match predecessor {
        Some(old) => catalog::note_predecessor(home, &old),
        None if is_new => catalog::hearing::mark_complete(&db, home.fingerprint()?),
        None => secret.save(home),
    }?;
    port.release().await;
    home.finish()?;
    Ok(Membership { member, community, recovery_phrase: is_new.then(|| secret.phrase()) })
}

/// The recovery phrase of the member in `home`, whose node need not be running.
pub fn recovery_phrase(home: &Home) -> Result<String> {
    home.check()?;
    Ok(Secret::load(home)?.phrase())
}

/// Binds the address to listen on, and keeps the port that it gets. If the user named none and the
/// usual one is taken, any will do. A founder calls nobody, so its address need not be up yet.
fn bind(home: &Home, secret: &Secret, entrance: &Entrance) -> Result<Port> {
    let Config { listen, gossip_interval, .. } = Config::load(home)?;
    let bind = if matches!(entrance, Entrance::Found) { Port::bind_or_await } else { Port::bind };
    let port = match bind(listen, secret, gossip_interval) {
        Err(_) if !Config::is_set(home, "listen")? => {
            Port::bind(SocketAddr::new(listen.ip(), 0), secret, gossip_interval)?
        }
        port => port?,
    };
    Config::save(home, &[("listen", &port.wanted().to_string())])?;
    Ok(port)
}

/// Asks the invite's members as they answer. One that has not heard of the invite is not the last word.
async fn redeem(port: &Port, secret: &Secret, invite: Invite) -> Result<Welcome> {
    let greeting =
        Greeting::Join(Application::new(&secret.identity(), invite.community, &invite.seed));
    let members: Vec<_> = invite.contacts.iter().map(|contact| contact.member).collect();
    let addresses =
        |contact: &Contact| contact.addresses.iter().map(ToString::to_string).collect::<Vec<_>>();
    let dial = async |wait, member, addresses: Vec<String>| {
        runtime::sleep(wait).await;
        (member, port.dial(Some(member), &addresses).await, addresses)
    };
    let listed = invite.contacts.iter().zip(0..);
    let mut dials: FuturesUnordered<_> = listed
        .map(|(contact, nth)| dial(HEAD_START * nth, contact.member, addresses(contact)))
        .collect();
    let (heard, mut nearby) = mpsc::unbounded_channel();
    let search = async {
        let heard = heard;
        runtime::sleep(HEAD_START).await;
        if let Some(mdns) = Mdns::start(port, invite.community) {
            mdns.search(&members, |member, addresses| drop(heard.send((member, addresses)))).await;
        }
    };
    let mut search = std::pin::pin!(search.fuse());

    let all: Vec<_> = invite.contacts.iter().flat_map(addresses).collect();
    let (mut obstacle, started) = (Error::NobodyAnswers(all.join(", ")), Instant::now());
    loop {
        let (member, dialled, addresses) = tokio::select! {
            Some(dialled) = dials.next() => dialled,
            Some((member, addresses)) = nearby.recv() => {
                let in_time = started.elapsed() < NEWS_TIME && dials.len() < MAX_DIALS;
                dials.extend(in_time.then(|| dial(Duration::ZERO, member, addresses)));
                continue;
            }
            () = &mut search, if !search.is_terminated() => continue,
            else => return Err(obstacle),
        };
        let answer = match dialled {
            Ok((_, connection)) => greeting::ask_to_enter(&connection, &greeting).await,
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
            Ok(Err(refusal)) => {
                let may_hear = refusal == Refusal::Unknown && member != members[0];
                if may_hear && started.elapsed() < NEWS_TIME {
                    dials.push(dial(HEAD_START, member, addresses));
                }
                obstacle = refused(refusal);
            }
            Err(error) => obstacle = error,
        }
    }
}

/// Asks one of the invite's members about a phrase before the invite is spent on it, if one answers.
async fn check_removed(home: &Home, old: &Secret, invite: &Invite) -> Result<()> {
    let Config { listen, gossip_interval, .. } = Config::load(home)?;
    let port = Port::bind(SocketAddr::new(listen.ip(), 0), old, gossip_interval)?;
    let mut answer = None;
    for contact in &invite.contacts {
        let addresses = Vec::from_iter(contact.addresses.iter().map(ToString::to_string));
        if let Ok((_, connection)) = port.dial(Some(contact.member), &addresses).await {
            answer = greeting::ask_to_enter(&connection, &Greeting::Recover).await.ok();
            break;
        }
    }
    port.release().await;
    match answer {
        None | Some(Err(Refusal::Removed)) => Ok(()),
        Some(_) => Err(Error::NotAdmitted(NOT_REMOVED.into())),
    }
}

async fn recover(port: &Port, via: &str) -> Result<Welcome> {
    let via = crate::home::config::with_port(via.trim());
    let (_, connection) =
        port.dial(None, std::slice::from_ref(&via)).await.map_err(|fault| match fault {
            Fault::Unreachable => Error::NobodyAnswers(via.clone()),
            fault => Error::Member { name: via.clone(), fault },
        })?;
    greeting::ask_to_enter(&connection, &Greeting::Recover).await?.map_err(|refusal| match refusal {
        Refusal::Removed => Error::NotAdmitted(format!("{refusal}; with a new invite, `nines recover --invite` takes its data over")),
        _ => Error::NotAdmitted(format!("the member at {via} does not know this phrase's key; check the phrase, and that the address is in your own community")),
    })
}
