//! `status`, `members`, `invite`, removing a member, and `leave`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use nines_gossip::MemberId;
use nines_policy::{HandOver, Partners};
use tokio::time::Instant;

use super::Ops;
use crate::api::Phase;
use crate::api::job::Job;
use crate::api::reply::{self, State, Status, Store, Traffic};
use crate::error::{Error, Result};
use crate::net::{Net, Reach};
use crate::roster::Peer;
use crate::survey::View;
use crate::text::invite::{Door, Invite};
use crate::upkeep::advertise::PROTOCOL;
use crate::wire::Request;

/// Members that are asked whether they are there, when it matters.
const ASKED_MEMBERS: usize = 64;
/// How long the record of a member that has answered is waited for.
const RECORD_TIME: Duration = Duration::from_secs(10);
/// Members that an invite names, and addresses of each.
const DOORS: usize = 3;
const DOOR_ADDRESSES: usize = 3;
/// How long nothing may move before `leave` says why.
const LEAVE_PATIENCE: Duration = Duration::from_secs(5);
/// The same while a fragment only waits for its other holders' word, which a dead one delays.
const CONFIRMING_PATIENCE: Duration = Duration::from_secs(60);

impl Ops {
    pub(super) fn status(&self) -> Status {
        let (view, config) = (self.survey.view(), self.config.borrow().clone());
        let (roster, store, port) =
            (&self.survey.roster, &self.survey.shelf.store, self.survey.net.port());
        let removed = !roster.is_member(roster.me());
        let (mut warnings, page) = (self.schedule_warnings(), self.page.borrow().clone());
        warnings.extend(page.warning);
        warnings.extend(port.warning());
        warnings.extend(store.check_writable().err().map(|cause| {
            format!(
                "the store cannot be written ({cause}), so this node serves what it has and takes \
                 nothing new; check the disk, and that it is mounted for writing"
            )
        }));
        warnings.extend(removed.then(|| Error::Removed.to_string()));
        warnings.extend(
            roster.has_twin().then(|| {
                "another running node has this member's key; stop one of the two".to_owned()
            }),
        );
        warnings.extend(view.peers.iter().find(|peer| peer.record.protocol > PROTOCOL).map(
            |peer| format!("{:?} speaks a newer protocol; upgrade this Nines", peer.record.name),
        ));
        let clique = if view.community.settings().partners == Partners::Any {
            &[]
        } else {
            view.community.clique(view.me)
        };
        Status {
            member: roster.me().to_string(),
            name: config.name,
            community: roster.charter().community().to_string(),
            listen: port.local().to_string(),
            web: page.url,
            members: view.peers.len(),
            online: view.peers.iter().filter(|peer| peer.is_online()).count(),
            store: Store { used: store.used(), quota: config.quota, fragments: store.count() },
            traffic: Traffic {
                sent: port.traffic.sent.load(Relaxed),
                received: port.traffic.received.load(Relaxed),
            },
            admin: view.peers[view.me].admin,
            removed,
            clique: clique.iter().map(|&index| view.peers[index].id.to_string()).collect(),
            warnings,
            pid: std::process::id(),
        }
    }

    pub(super) fn members(&self) -> Vec<reply::Member> {
        let view = self.survey.view();
        let mut members: Vec<_> =
            (0..view.peers.len()).map(|index| member(&view, &self.survey.net, index)).collect();
        members.sort_by(|a, b| (&a.name, &a.member).cmp(&(&b.name, &b.member)));
        members
    }

    /// Finds out who is online now, without waiting for gossip to. A node that has just entered
    /// also waits for their records, since it can do nothing with a member that it has none of.
    pub(super) async fn call_the_roll(&self) {
        let (roster, net) = (&self.survey.roster, &self.survey.net);
        let others = roster
            .charter()
            .members()
            .filter(|&member| member != roster.me())
            .take(ASKED_MEMBERS)
            .collect::<Vec<_>>();
        let call = async |member| {
            let mut news = roster.changed.listen();
            if net.ask::<()>(member, &Request::Ping).await.is_ok() {
                let listed = async {
                    while roster.holdings(member).is_none() {
                        news.rung().await;
                    }
                };
                let _ = tokio::time::timeout(RECORD_TIME, listed).await;
            }
        };
        join_all(others.into_iter().map(call)).await;
    }

    pub(super) async fn invite(
        &self,
        uses: u32,
        expires: Duration,
        admin: bool,
    ) -> Result<reply::Invite> {
        self.blocking(move |ops| {
            let (roster, seed) = (&ops.survey.roster, rand::random());
            ops.check_membership()?;
            let until =
                Duration::from_millis(crate::unix_millis()).saturating_add(expires).as_secs();
            roster.commit(|gossip, now| gossip.invite(now, &seed, uses, until, admin))??;
            let mut peers = roster.peers();
            peers.retain(|peer| peer.admin || !admin);
            let reliability = |peer: &Peer| {
                (
                    peer.id == roster.me(),
                    peer.is_online(),
                    Reach::of(&peer.record).exposed,
                    (peer.record.profile.mean() * 1e3) as u32,
                )
            };
            peers.sort_by_key(|peer| std::cmp::Reverse(reliability(peer)));
            let door = |peer: &Peer| Door {
                member: peer.id,
                addresses: peer
                    .record
                    .addresses
                    .iter()
                    .take(DOOR_ADDRESSES)
                    .map(Into::into)
                    .collect(),
            };
            let invite = Invite {
                community: roster.charter().community(),
                seed,
                doors: peers.iter().take(DOORS).map(door).collect(),
            };
            Ok(reply::Invite { invite: invite.to_string() })
        })
        .await
    }

    pub(super) fn check_membership(&self) -> Result<()> {
        self.survey.roster.is_member(self.survey.roster.me()).then_some(()).ok_or(Error::Removed)
    }

    pub(super) fn remove(&self, named: &str) -> Result<reply::Removed> {
        let (roster, wanted) = (&self.survey.roster, named.trim());
        // The charter has those that the directory has forgotten too.
        let all: Vec<_> = roster.charter().members().collect();
        let by_name: Vec<_> = all.iter().filter(|&&member| roster.name(member) == wanted).collect();
        let starts = |member: &&MemberId| {
            !wanted.is_empty() && member.to_string().starts_with(&wanted.to_ascii_lowercase())
        };
        let member = match if by_name.is_empty() {
            all.iter().filter(starts).collect()
        } else {
            by_name
        }[..]
        {
            [&member] => member,
            [] => return Err(Error::NoSuchMember(wanted.to_owned())),
            _ => return Err(Error::AmbiguousMember(wanted.to_owned())),
        };
        let removed = reply::Removed { member: member.to_string(), name: roster.name(member) };
        roster.commit(|gossip, now| gossip.remove(now, member))??;
        Ok(removed)
    }

    pub(super) async fn leave(
        &self,
        force: bool,
        timeout: Option<Duration>,
        job: &Job,
    ) -> Result<()> {
        self.check_membership()?;
        self.call_the_roll().await;
        let (_leaving, store) = (self.replicator.lending.leave(), &self.survey.shelf.store);
        let (started, total) = (Instant::now(), store.used());
        let (mut left, mut moved) = (total, started);
        loop {
            job.report(Phase::Leaving, total.saturating_sub(store.used()), Some(total))?;
            if store.used() < left {
                (left, moved) = (store.used(), Instant::now());
            }
            let (obstacle, patience) = self.blocking(Self::reason_to_stay).await?;
            let Some(obstacle) = obstacle else { break };
            let given_up =
                timeout.map_or(moved.elapsed() > patience, |timeout| started.elapsed() > timeout);
            match (given_up, force) {
                (true, true) => break,
                (true, false) => return Err(Error::CannotLeave(obstacle)),
                (false, _) => tokio::time::sleep(Duration::from_millis(200)).await,
            }
        }
        self.finder.hand_over().await;
        self.blocking(|ops| ops.survey.roster.commit(nines_gossip::Gossip::leave)).await??;
        // A member that has heard the news shuts this one out.
        let others = || {
            self.survey
                .roster
                .peers()
                .into_iter()
                .filter(|peer| peer.is_online() && peer.id != self.survey.roster.me())
        };
        let heard = async {
            while let Some(peer) = others().next()
                && self.survey.net.ask::<()>(peer.id, &Request::Ping).await.is_ok()
            {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        let _ = tokio::time::timeout(LEAVE_PATIENCE, heard).await;
        Ok(())
    }

    /// What would be lost if this member left now, and how long a wait may yet change that.
    fn reason_to_stay(&self) -> Result<(Option<String>, Duration)> {
        let (view, shelf) = (self.survey.view(), &self.survey.shelf);
        let (mut reason, mut moving, mut patience) = (None, false, LEAVE_PATIENCE);
        for wish in shelf.ledger.wishes().iter().filter(|wish| shelf.store.width(wish.blob.id) > 0)
        {
            let (placement, (refused, _)) =
                (view.placement(wish.blob.id), self.replicator.refusals.of(&view, wish.blob.id));
            let step = view.community.hand_over(&view.request(wish, &placement, &refused));
            patience = if step == HandOver::Drop { CONFIRMING_PATIENCE } else { patience };
            moving |= matches!(step, HandOver::Push(_))
                && view.community.assess(&placement, view.target(None)).available();
            reason =
                Some(format!("{} fragments here have nowhere else to go", shelf.store.count()));
        }
        for item in self.custody.catalog.items().iter() {
            let standing = self.standing(&view, item)?;
            let blobs = self.custody.catalog.blobs(item)?.unwrap_or(vec![item.root]);
            if !standing.survives && blobs.iter().any(|blob| shelf.hoard.claims(blob.id)) {
                moving |= standing.state == State::Spreading;
                reason = Some(format!(
                    "{:?} is only on this machine",
                    String::from_utf8_lossy(&item.about.name)
                ));
            }
        }
        Ok((reason, if moving { Duration::MAX } else { patience }))
    }
}

fn member(view: &View, net: &Net, index: usize) -> reply::Member {
    let peer = &view.peers[index];
    reply::Member {
        member: peer.id.to_string(),
        name: peer.record.name.clone(),
        online: peer.is_online(),
        uptime: view.community.uptime(index),
        admin: peer.admin,
        quota: peer.record.quota,
        used: view.community.used(index),
        published: peer.record.published,
        site: peer.record.site.clone(),
        addresses: peer.record.addresses.clone(),
        route: net.route(peer.id).filter(|_| peer.is_online()),
    }
}
