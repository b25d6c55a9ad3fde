//! `members`, `invite`, and removing, purging or promoting a member.

use std::collections::BTreeMap;
use std::time::Duration;

use nines_gossip::{MemberId, Overrun};

use super::Offload;
use crate::api::response::{self};
use crate::directory::{Locator, View};
use crate::error::{Error, Result};
use crate::net::{Net, Reach};
use crate::proto::invite::{Contact, Invite};
use crate::roster::{Peer, Roster};
use crate::runtime::{self};

/// Members that an invite names, and addresses of each.
const CONTACTS: usize = 3;
const CONTACT_ADDRESSES: usize = 3;
/// Members that a message lists.
const NAMED: usize = 10;

/// Lists, invites, removes and calls members.
#[derive(Clone)]
pub(crate) struct Members {
    pub(crate) locator: Locator,
    pub(crate) roster: Roster,
    pub(crate) net: Net,
}

impl Members {
    pub(crate) fn members(&self) -> Vec<response::Member> {
        let view = self.locator.view();
        let mut members: Vec<_> =
            (0..view.peers.len()).map(|index| member(&view, &self.net, index)).collect();
        members.sort_by(|a, b| (&a.name, &a.member).cmp(&(&b.name, &b.member)));
        members
    }

    pub(crate) async fn invite(
        &self,
        uses: u32,
        expires: Duration,
        admin: bool,
    ) -> Result<response::Invite> {
        self.blocking(move |this| {
            let (roster, seed) = (&this.roster, runtime::random());
            this.roster.check_membership()?;
            let until =
                Duration::from_millis(runtime::unix_millis()).saturating_add(expires).as_secs();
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
            let contact = |peer: &Peer| Contact {
                member: peer.id,
                addresses: peer
                    .record
                    .addresses
                    .iter()
                    .take(CONTACT_ADDRESSES)
                    .map(Into::into)
                    .collect(),
            };
            let invite = Invite {
                community: roster.charter().community(),
                seed,
                contacts: peers.iter().take(CONTACTS).map(contact).collect(),
            };
            Ok(response::Invite { invite: invite.to_string() })
        })
        .await
    }

    pub(crate) fn remove(&self, named: &str) -> Result<response::Removed> {
        let roster = &self.roster;
        let (member, name) = match find(roster, named) {
            Err(Error::NoSuchMember(_)) => {
                choose(named, excess(roster), |it| roster.former_name(it))
            }
            found => found,
        }?;
        roster.commit(|gossip, now| gossip.remove(now, member))??;
        Ok(response::Removed { member: member.to_string(), name })
    }

    pub(crate) fn purge(&self, named: &str) -> Result<response::Removed> {
        let (roster, charter) = (&self.roster, self.roster.charter());
        let former = choose(named, charter.former_members().collect(), |it| roster.former_name(it));
        let (member, name) = match (former, find(roster, named)) {
            (Err(Error::NoSuchMember(_)), Ok((_, name))) => Err(Error::StillMember(name)),
            (Err(Error::NoSuchMember(wanted)), Err(_)) => {
                let left = charter.former_members().filter(|it| !charter.purged().contains(it));
                let some = listed(&Vec::from_iter(left), |it| roster.former_name(it));
                Err(Error::NoSuchFormerMember(wanted, some))
            }
            (former, _) => former,
        }?;
        roster.commit(|gossip, now| gossip.purge(now, member))??;
        Ok(response::Removed { member: member.to_string(), name })
    }

    pub(crate) fn promote(&self, named: &str) -> Result<response::Promoted> {
        let (member, name) = find(&self.roster, named)?;
        self.roster.commit(|gossip, now| gossip.promote(now, member))??;
        Ok(response::Promoted { member: member.to_string(), name })
    }
}

/// The member that a name or the start of an id stands for, and its name.
pub(super) fn find(roster: &Roster, named: &str) -> Result<(MemberId, String)> {
    // The charter has those that the directory has forgotten too.
    choose(named, roster.charter().members().collect(), |member| roster.name(member))
}

fn choose(
    named: &str,
    all: Vec<MemberId>,
    name: impl Fn(MemberId) -> String,
) -> Result<(MemberId, String)> {
    let wanted = named.trim();
    let mut found: Vec<_> = all.iter().filter(|&&it| name(it) == wanted).collect();
    if found.is_empty() && !wanted.is_empty() {
        found.extend(
            all.iter().filter(|it| it.to_string().starts_with(&wanted.to_ascii_lowercase())),
        );
    }
    match found[..] {
        [&member] => Ok((member, name(member))),
        [] => Err(Error::NoSuchMember(wanted.to_owned())),
        _ => Err(Error::AmbiguousMember(wanted.to_owned())),
    }
}

/// Some of `members`, each with its name and the start of its id.
fn listed(members: &[MemberId], name: impl Fn(MemberId) -> String) -> String {
    let shown = |&member: &MemberId| format!("{:?} ({:.8})", name(member), member.to_string());
    let some = Vec::from_iter(members.iter().take(NAMED).map(shown)).join(", ");
    match members.len() {
        0 => "none".into(),
        1..=NAMED => some,
        _ => some + " and others",
    }
}

/// The keys that came in by an invite that was used too often.
fn excess(roster: &Roster) -> Vec<MemberId> {
    roster.charter().overruns().into_iter().flat_map(|it| it.admitted).map(|it| it.0).collect()
}

/// What `status` tells an admin of each such invite.
pub(super) fn overruns(roster: &Roster) -> impl Iterator<Item = String> {
    let shown = |members: &[MemberId]| listed(members, |member| roster.name(member));
    roster.charter().overruns().into_iter().map(move |Overrun { uses, admitted, .. }| {
        let mut by_witness = BTreeMap::<_, Vec<_>>::new();
        admitted.iter().for_each(|&(key, witness)| by_witness.entry(witness).or_default().push(key));
        let witnessed = by_witness.into_iter().map(|(witness, keys)| format!("{} let in {}", shown(&[witness]), shown(&keys)));
        format!(
            "an invite for {uses} has admitted {} keys: {}; use `nines members remove` on those that do not belong",
            admitted.len(),
            Vec::from_iter(witnessed).join("; ")
        )
    })
}

fn member(view: &View, net: &Net, index: usize) -> response::Member {
    let peer = &view.peers[index];
    response::Member {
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
        route: net.route(peer.id).filter(|_| peer.is_online() && index != view.me),
    }
}
