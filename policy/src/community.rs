//! One node's view of the members, prepared once a round for the rules to read.

use std::collections::BTreeMap;

use crate::{
    HOURS_PER_WEEK, Member, Outages, Partners, Policy, ROWS_NEEDED, Record, Settings,
    absence::{self, BRIEF},
    cliques,
    placement::mix,
    price,
};

/// A member's rows count as surviving while it is trusted at least this far, from 0 to 1.
const COUNTS_FROM: f64 = 0.5;
/// Space is ample when the members lend this many times what they publish. Then nobody waits for
/// a member that is offline: rows go where they can at once, and spread out later.
const AMPLE_EXCESS: f64 = 20.0;
/// A plan considers all members of a community up to this size, and a sample of a larger one.
const MAX_UNSAMPLED: usize = 200;
/// A member has plenty of room while more than one part in this many is free.
const ROOMY: u64 = 8;
/// A member floods if it publishes this many times as much as the median one, for what it lends.
pub(crate) const FLOODING: f64 = 4.0;
/// A member is light while its load is below this share of the median.
const LIGHT: f64 = 0.95;

/// A member as the rules see it.
#[derive(Clone, Debug)]
pub(crate) struct Peer {
    pub(crate) key: u64,
    /// Its mean uptime, marked down if its claim is doubted or it has been away for long.
    pub(crate) uptime: f64,
    pub(crate) log_uptime: f32,
    /// The same by hour of the week, unless all hours are alike.
    pub(crate) hours: Option<Box<[f32; HOURS_PER_WEEK]>>,
    /// Its chance of staying on in an outage.
    pub(crate) spared: f64,
    /// Whether its rows count as surviving.
    pub(crate) counts: bool,
    pub(crate) online: bool,
    /// Whether it is worth waiting for while it is offline.
    pub(crate) awaited: bool,
    pub(crate) quota: u64,
    pub(crate) used: u64,
    /// The free bytes that it advertised, whatever has been pushed to it since.
    pub(crate) advertised_free: u64,
    /// Whether it said that it holds more than its quota, and so is handing fragments over.
    pub(crate) shedding: bool,
    pub(crate) published: u64,
    pub(crate) site: Option<usize>,
    /// The bytes that it moves in a working day.
    pub(crate) window: f64,
    /// How much each stored byte raises its price.
    pub(crate) slope: f32,
    /// How many rows it could hold of every blob that the others publish.
    pub(crate) row_budget: f32,
}

impl Peer {
    pub(crate) fn free(&self) -> u64 {
        self.quota.saturating_sub(self.used)
    }

    /// The bytes that it lends for each that it publishes.
    pub(crate) fn lent(&self) -> f64 {
        self.quota as f64 / self.published.max(1) as f64
    }

    pub(crate) fn is_roomy(&self) -> bool {
        self.free() > self.quota / ROOMY
    }
}

/// The members that are online with a light load, each with the bytes that it is short of, most
/// first. There are none while the median member can move all it stores in a working day.
fn light_members(peers: &[Peer]) -> Vec<(usize, f64)> {
    let limited = || peers.iter().enumerate().filter(|(_, it)| it.window.is_finite() && it.counts);
    let with_room = limited().filter(|(_, peer)| peer.is_roomy());
    let mut loads = Vec::from_iter(with_room.map(|(_, peer)| peer.used as f64 / peer.window));
    loads.sort_by(f64::total_cmp);
    let Some(median) = loads.get(loads.len() / 2).filter(|&&median| median > 1.0) else {
        return Vec::new();
    };
    let short = |(member, peer): (usize, &Peer)| {
        let due = (LIGHT * median * peer.window).min(peer.quota as f64);
        (peer.online && due > peer.used as f64).then_some((member, due - peer.used as f64))
    };
    let mut light = Vec::from_iter(limited().filter_map(short));
    light.sort_by(|a, b| b.1.total_cmp(&a.1));
    light
}

/// The members and the settings. All rules are methods of it, or take it.
///
/// Methods panic on a member index that is outside the slice it was built from.
#[derive(Clone, Debug)]
pub struct Community {
    pub(crate) peers: Vec<Peer>,
    /// For each member, the logarithm of the worth of its first row, its second, and so on.
    pub(crate) worths: Vec<[f32; ROWS_NEEDED]>,
    pub(crate) settings: Settings,
    /// How many sites the members name.
    pub(crate) sites: usize,
    /// Whether any member's uptime depends on the hour.
    pub(crate) by_hour: bool,
    /// The share of the time that an outage lasts.
    pub(crate) outage: f64,
    /// The nines by which estimates have proved too high.
    pub(crate) correction: f64,
    /// The highest price of any free space.
    pub(crate) top_price: f32,
    /// No member that is online has more bytes free than this.
    pub(crate) most_free: u64,
    /// The share of all space that is free, each member's weighed by its uptime.
    pub(crate) spare: f64,
    /// The bytes that the median publisher lends for each that it publishes.
    pub(crate) usual_lent: f64,
    /// A sample takes one member in this many, a power of two.
    stride: usize,
    /// The members that are online with plenty of room. They are in every sample.
    roomy: Vec<usize>,
    /// The members with a light load, and the bytes that each is short of.
    pub(crate) light: Vec<(usize, f64)>,
    cliques: Vec<Vec<usize>>,
    /// Each member's key and index, in the order of the keys.
    by_key: Vec<(u64, usize)>,
}

impl Community {
    /// Prepares the view. It takes about a microsecond for each member.
    pub fn new(members: &[Member], settings: Settings) -> Self {
        let total =
            |bytes: fn(&Member) -> u64| members.iter().map(|m| bytes(m) as f64).sum::<f64>();
        let all_published = total(|m| m.published);
        let tight = total(|m| m.quota) < AMPLE_EXCESS * all_published;
        let steady = settings.policy == Policy::Steady;
        let mut sites = BTreeMap::new();
        let mut peers = Vec::with_capacity(members.len());
        for member in members {
            let Member { key, quota, used, published, ref profile, .. } = *member;
            let absent = member.absent.unwrap_or_default();
            let belief = if member.belief > 0.0 { member.belief.min(1.0) } else { 0.0 };
            let trust = belief * absence::presence(profile, absent, settings.forget_after);
            let uptime = profile.mean() * if steady { trust } else { belief };
            let habits_known = !profile.offline_spell().is_zero();
            let window = price::window(uptime, member.bandwidth);
            let next_site = sites.len();
            peers.push(Peer {
                key,
                uptime,
                log_uptime: (uptime as f32).max(f32::MIN_POSITIVE).ln(),
                hours: (steady && !profile.is_flat())
                    .then(|| Box::new(profile.hours().map(|uptime| (uptime * trust) as f32))),
                spared: 1.0,
                counts: trust >= COUNTS_FROM,
                online: member.absent.is_none(),
                awaited: steady && tight && habits_known && trust == 1.0 && absent < BRIEF,
                quota,
                used,
                advertised_free: quota.saturating_sub(used),
                shedding: used > quota,
                published,
                site: member.site.as_deref().map(|site| *sites.entry(site).or_insert(next_site)),
                window,
                slope: price::slope(quota, window),
                row_budget: price::row_budget(quota, all_published - published as f64),
            });
        }
        let worths = peers.iter().map(|peer| price::worths(peer.uptime)).collect();
        let open = peers.iter().filter(|peer| peer.free() > 0);
        let top_price =
            open.map(|peer| price::price(peer.slope, peer.used)).fold(price::STEEPNESS, f32::max);
        let by_hour = peers.iter().any(|peer| peer.hours.is_some());
        let cliques = if settings.partners == Partners::Any {
            Vec::new()
        } else {
            // Uptimes are taken as claimed, so that all nodes find the same cliques.
            let claims: Vec<_> = members.iter().map(|m| (m.profile.mean(), m.key)).collect();
            cliques::implied(settings.partners, &claims)
        };
        let stride = peers.len().div_ceil(MAX_UNSAMPLED).next_power_of_two();
        let roomy = |&at: &usize| peers[at].online && peers[at].is_roomy();
        let roomy = (0..peers.len()).filter(roomy).collect();
        let mut by_key: Vec<_> = peers.iter().map(|peer| peer.key).zip(0..).collect();
        by_key.sort_unstable();
        let weighed = |bytes: fn(&Peer) -> u64| {
            peers.iter().map(|peer| peer.uptime * bytes(peer) as f64).sum::<f64>()
        };
        let mut lent = Vec::from_iter(peers.iter().filter(|it| it.published > 0).map(Peer::lent));
        lent.sort_unstable_by(f64::total_cmp);
        Self {
            spare: weighed(Peer::free) / weighed(|peer| peer.quota).max(1.0),
            usual_lent: lent.get(lent.len() / 2).copied().unwrap_or(0.0),
            most_free: peers.iter().filter(|it| it.online).map(Peer::free).max().unwrap_or(0),
            light: light_members(&peers),
            peers,
            worths,
            settings,
            sites: sites.len(),
            by_hour,
            outage: 0.0,
            correction: 0.0,
            top_price,
            stride,
            roomy,
            cliques,
            by_key,
        }
    }

    /// The same, allowing for the outages that this node has seen, and for promises that were not
    /// kept. The policy `classic` allows for neither.
    #[must_use]
    pub fn knowing(mut self, outages: &Outages, record: &Record) -> Self {
        if self.settings.policy == Policy::Steady {
            (self.outage, self.correction) = (outages.share_of_time(), record.correction());
        }
        if self.outage > 0.0 {
            // The more often outages come, the more a row is worth only what it is during one.
            let weight = (self.outage / self.settings.target.unavailability()).min(1.0);
            for (peer, worths) in self.peers.iter_mut().zip(&mut self.worths) {
                peer.spared = 1.0 - outages.exposure(peer.key);
                *worths = price::worths(peer.uptime * (1.0 - weight + weight * peer.spared));
            }
        }
        self
    }

    /// The settings that it was built with.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The members that `member` tries first, itself among them. Empty when `partners` is `any`.
    pub fn clique(&self, member: usize) -> &[usize] {
        self.cliques.iter().find(|clique| clique.contains(&member)).map_or(&[], Vec::as_slice)
    }

    /// The mean uptime that estimates use for `member`: its claim, less doubt and long absence.
    pub fn uptime(&self, member: usize) -> f64 {
        self.peers[member].uptime
    }

    /// Whether the rows on `member` count as surviving: it is neither overdue nor a liar.
    pub fn counts(&self, member: usize) -> bool {
        self.peers[member].counts
    }

    /// Whether there are so many members that a plan weighs only a [sample](Self::sample).
    pub(crate) fn is_large(&self) -> bool {
        self.stride > 1
    }

    /// Whether `member` publishes far more than is usual for what it lends.
    pub(crate) fn floods(&self, member: usize) -> bool {
        self.peers[member].lent() < self.usual_lent / FLOODING
    }

    /// The bytes in the store of `member`.
    pub fn used(&self, member: usize) -> u64 {
        self.peers[member].used
    }

    /// Counts a push or an eviction at once, without waiting for gossip.
    pub fn set_used(&mut self, member: usize, bytes: u64) {
        self.peers[member].used = bytes;
        self.note_room(member);
    }

    /// Notes that `member` came or went since the view was built.
    pub fn set_online(&mut self, member: usize, online: bool) {
        self.peers[member].online = online;
        self.note_room(member);
    }

    fn note_room(&mut self, member: usize) {
        let peer = &self.peers[member];
        self.most_free = self.most_free.max(if peer.online { peer.free() } else { 0 });
    }

    /// The index of the member with this key, if it is still a member.
    pub(crate) fn index(&self, key: u64) -> Option<usize> {
        let at = self.by_key.binary_search_by_key(&key, |entry| entry.0).ok()?;
        Some(self.by_key[at].1)
    }

    /// The members that one plan considers, each once. Those that are away or nearly full seldom
    /// take a row, so in a large community only some of them are included, chosen by `turn`.
    pub(crate) fn sample(&self, turn: u64) -> impl Iterator<Item = usize> {
        let (mask, first) = (self.stride - 1, turn as usize & (self.stride - 1));
        let others = self.roomy.iter().copied().filter(move |member| member & mask != first);
        (first..self.peers.len()).step_by(self.stride).chain(others)
    }

    /// Where `member` stands among those that have the blob with this key. Lower comes first.
    pub(crate) fn rank(&self, blob_key: u64, member: usize) -> u64 {
        mix(blob_key, self.peers[member].key)
    }
}
