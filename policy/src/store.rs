//! The decision of a full target: which rows to evict for an offered fragment, if any.

use rand::Rng;

use crate::{
    Allocation, Blob, Community, Nines, Placement, Policy, ROWS_NEEDED, Width,
    lottery::{Sampler, Tickets},
};

/// Draws in a row that find no victim before an offer is rejected: one for every so many
/// candidates, within bounds that limit the work per offer.
const CANDIDATES_PER_MISS: usize = 10;
const MISSES: (usize, usize) = (48, 256);
/// A publisher's share is the rows of each blob that it is entitled to. One publisher crowds another
/// if the other's share is this many times its own. Between closer shares, need alone decides.
const CROWDING: f64 = 1.25;
/// One offer leaves at most about this many blobs needy: a row far smaller than the space that is
/// lacking would free little, and hurt its blob as much as a large one.
const MAX_HURT: u64 = 16;
/// Figures within this share of each other are equal but for rounding.
const TIE: f64 = 1e-6;
/// A store this full may be evicting at the same moment as this one.
const NEARLY_FULL: f64 = 0.9;

/// Rows to drop from one stored fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Eviction {
    /// The fragment's position in the list that the [`Store`] was built from.
    pub fragment: usize,
    /// How many rows go.
    pub rows: usize,
    /// How many stay.
    pub keep: usize,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    key: u64,
    nines: f64,
    row_bytes: u64,
    publisher: Option<u32>,
    /// Rows dropped since the table was built.
    dropped: u8,
    /// How the blob would stand after one more, once that has been worked out.
    next: Option<Effect>,
}

/// How a victim would stand after losing a row.
#[derive(Clone, Copy, Debug)]
enum Effect {
    /// There is no row, or it must not go.
    Kept,
    /// It can spare the row: it stays safe.
    Spare,
    /// It is left needy, with this [`Community::priority`] and this many rows.
    Needy { priority: f32, rows: u16 },
}

/// What an offered blob can claim from the stored ones.
struct Claim {
    /// A victim that does not stay safe must keep at least this [`Community::priority`].
    priority: f64,
    /// The row of such a victim must also take at least this many bytes.
    least_bytes: u64,
    /// The rows of each blob that the offer's publisher is entitled to.
    share: f64,
    /// Whether the offered blob stays within that share.
    entitled: bool,
}

/// A node's stored fragments, ready to judge offers. Build it once a round, when first needed.
#[derive(Clone, Debug)]
pub struct Store {
    me: usize,
    entries: Vec<Entry>,
    tickets: Tickets,
    /// Draws the victims, and is built when first needed.
    /// Under `steady` the most available fragments are at the front.
    sampler: Option<Sampler>,
    /// For each member, how many rows of each of its blobs it is entitled to.
    shares: Vec<f64>,
    /// The extremes among the stored blobs, which turn most hopeless offers away at once.
    best: f64,
    least_target: f64,
    least_share: f64,
}

impl Store {
    /// Takes each blob that `me` holds a fragment of, with its [`Community::estimate`].
    pub fn new<'a>(
        community: &Community,
        me: usize,
        stored: impl IntoIterator<Item = (Blob<'a>, Nines)>,
    ) -> Self {
        let (mut best, mut least_target) = (0f64, f64::MAX);
        let entry = |(blob, nines): (Blob<'_>, Nines)| {
            (best, least_target) = (best.max(nines.get()), least_target.min(blob.target.get()));
            let publisher = blob.publisher.map(|publisher| publisher as u32);
            Entry {
                key: blob.key,
                nines: nines.get(),
                row_bytes: blob.row_bytes,
                publisher,
                dropped: 0,
                next: None,
            }
        };
        let entries: Vec<Entry> = stored.into_iter().map(entry).collect();
        let tickets = Tickets::new(entries.iter().map(|entry| entry.nines));
        let shares = match community.settings.policy {
            Policy::Steady => shares(community, &entries),
            Policy::Classic => Vec::new(),
        };
        let mut store = Self {
            me,
            entries,
            tickets,
            sampler: None,
            shares,
            best,
            least_target,
            least_share: 0.0,
        };
        store.least_share = store.entries.iter().map(|e| store.share(e)).fold(f64::MAX, f64::min);
        store
    }

    /// Judges an offer of `rows` more rows of a blob, for which `lacking` bytes must be freed.
    /// Gives the rows to evict, or `None` to reject it. `stored` gives back the blob at a position
    /// of the list, as it was when the table was built.
    ///
    /// The table counts the evictions at once. The node confirms each one with
    /// [`Community::may_drop`] before it drops anything.
    pub fn admit<'a>(
        &mut self,
        community: &Community,
        (offer, rows): (&Blob<'_>, Width),
        lacking: u64,
        stored: impl Fn(usize) -> Blob<'a>,
        rng: &mut impl Rng,
    ) -> Option<Vec<Eviction>> {
        if lacking == 0 {
            return Some(Vec::new());
        }
        let claim = match community.settings.policy {
            Policy::Steady => Some(self.claim(community, offer, rows, lacking)?),
            Policy::Classic
                if community.estimate(offer.placement).get() > self.tickets.threshold =>
            {
                return None;
            }
            Policy::Classic => None,
        };
        let candidates = self.candidates(community, claim.as_ref());
        let mut evictions: Vec<Eviction> = Vec::new();
        let (mut freed, mut misses) = (0u64, 0);
        let patience = (candidates / CANDIDATES_PER_MISS).clamp(MISSES.0, MISSES.1);
        while freed < lacking && misses < patience {
            let Some(fragment) = self.sampler.as_ref()?.draw(candidates, rng) else { break };
            if self.entries[fragment].key == offer.key
                || !self.yields(community, fragment, || stored(fragment), claim.as_ref())
            {
                misses += 1;
                continue;
            }
            let victim = stored(fragment);
            let entry = &mut self.entries[fragment];
            (entry.dropped, entry.next) = (entry.dropped + 1, None);
            (freed, misses) = (freed.saturating_add(entry.row_bytes), 0);
            let keep = victim.placement.width(self.me) - usize::from(entry.dropped);
            evictions.push(Eviction { fragment, rows: 1, keep });
        }
        if freed < lacking {
            evictions.iter().for_each(|eviction| self.spare(eviction.fragment));
            return None;
        }
        Some(self.settle(evictions, freed - lacking))
    }

    /// Spares the small rows that a larger one drawn later made needless, and joins the rest by
    /// fragment.
    fn settle(&mut self, mut evictions: Vec<Eviction>, mut excess: u64) -> Vec<Eviction> {
        evictions.sort_by_key(|eviction| (eviction.fragment, eviction.keep));
        evictions.retain(|eviction| {
            let left = excess.checked_sub(self.entries[eviction.fragment].row_bytes);
            if let Some(left) = left {
                excess = left;
                self.spare(eviction.fragment);
            }
            left.is_none()
        });
        evictions.dedup_by(|later, first| {
            let same = later.fragment == first.fragment;
            first.rows += usize::from(same);
            same
        });
        evictions
    }

    /// Takes back the eviction of one row.
    fn spare(&mut self, fragment: usize) {
        let entry = &mut self.entries[fragment];
        (entry.dropped, entry.next) = (entry.dropped - 1, None);
    }

    fn share(&self, entry: &Entry) -> f64 {
        entry.publisher.and_then(|member| self.shares.get(member as usize)).map_or(0.0, |&s| s)
    }

    /// What the offer may ask of a victim under `steady`. A blob that is safe may ask nothing.
    fn claim(
        &self,
        community: &Community,
        offer: &Blob<'_>,
        rows: Width,
        lacking: u64,
    ) -> Option<Claim> {
        let before = community.assess(offer.placement, offer.target);
        if before.safe {
            return None;
        }
        let mut placement = offer.placement.clone();
        placement.add(self.me, rows);
        let after = community.assess(&placement, offer.target);
        let is = community.priority(offer, &before);
        let becomes = community.priority(&Blob { placement: &placement, ..*offer }, &after);
        // A victim must also stay strictly above what the offer is, or two blobs would swap for ever.
        let above = is + 1e-4 * (1.0 + is.abs());
        let priority = match community.settings.allocation {
            Allocation::Proportional if is > self.tickets.threshold => f64::INFINITY,
            // The gain of the one is weighed against the loss of the other.
            Allocation::Greedy => above,
            Allocation::Proportional | Allocation::Uniform => above.max(becomes * (1.0 - TIE)),
        };
        let share = offer.publisher.and_then(|member| self.shares.get(member)).map_or(0.0, |&s| s);
        Some(Claim {
            priority,
            least_bytes: lacking / MAX_HURT,
            share,
            entitled: placement.rows() as f64 <= share,
        })
    }

    /// How many fragments, from the front of the sampler, might yield to `claim`.
    fn candidates(&mut self, community: &Community, claim: Option<&Claim>) -> usize {
        let crowded = |claim: &Claim| claim.entitled && claim.share > CROWDING * self.least_share;
        let by_nines = community.settings.allocation == Allocation::Proportional;
        let bar = match claim {
            // Losing a row costs nines, so a victim must now be above where it has to stay.
            Some(claim) if by_nines && !crowded(claim) => {
                (claim.priority + 2.0 * TIE * (1.0 + claim.priority)).min(self.least_target)
            }
            _ => 0.0,
        };
        if self.best < bar {
            return 0;
        }
        let Self { entries, tickets, sampler, .. } = self;
        let sampler = sampler.get_or_insert_with(|| {
            let mut order: Vec<_> = entries.iter().map(|entry| entry.nines).enumerate().collect();
            if claim.is_some() {
                order.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
            }
            Sampler::new(order.into_iter().map(|(at, nines)| (at, tickets.chance(nines))))
        });
        sampler.front(|at| entries[at].nines >= bar)
    }

    /// Whether a drawn fragment gives up a row.
    fn yields<'a>(
        &mut self,
        community: &Community,
        fragment: usize,
        victim: impl Fn() -> Blob<'a>,
        claim: Option<&Claim>,
    ) -> bool {
        let (me, entry) = (self.me, self.entries[fragment]);
        let effect = entry.next.unwrap_or_else(|| {
            let victim = victim();
            let keep = victim.placement.width(me).checked_sub(usize::from(entry.dropped) + 1);
            match keep.filter(|&keep| community.may_drop(me, &victim, keep)) {
                None => Effect::Kept,
                // Under `classic` nothing more is asked of a victim.
                Some(_) if claim.is_none() => Effect::Spare,
                Some(keep) => effect(community, me, &victim, keep),
            }
        });
        self.entries[fragment].next = Some(effect);
        let Some(claim) = claim else { return matches!(effect, Effect::Spare) };
        let share = self.share(&entry);
        // Whoever crowds the victim pays for the offer, whether it made the offer or is stored here.
        let is_crowded = share > CROWDING * claim.share.min(self.least_share);
        match effect {
            Effect::Kept => false,
            Effect::Spare => true,
            Effect::Needy { rows, .. } if is_crowded && f64::from(rows) < share => false,
            Effect::Needy { priority, rows } => {
                let crowded = claim.entitled && claim.share > CROWDING * share;
                let richer =
                    f64::from(priority) >= claim.priority && entry.row_bytes >= claim.least_bytes;
                richer || (crowded && f64::from(rows) >= share.floor())
            }
        }
    }
}

/// How a blob stands if `me` keeps only `keep` rows. Other full stores may be judging the same
/// blob now, so their rows that stand after this one are taken as going too.
fn effect(community: &Community, me: usize, victim: &Blob<'_>, keep: usize) -> Effect {
    let dropped = victim.placement.width(me) - keep;
    let left: Placement = victim.placement.narrowed(|member, rows| {
        let peer = &community.peers[member];
        let full = peer.used as f64 >= NEARLY_FULL * peer.quota as f64
            || peer.free() / 2 < victim.row_bytes;
        if member == me {
            keep
        } else if peer.online && full {
            community.rows_before(victim.key, me, keep, member).max(rows.saturating_sub(dropped))
        } else {
            rows
        }
    });
    let assessment = community.assess(&left, victim.target);
    if assessment.safe {
        return Effect::Spare;
    }
    let priority = community.priority(&Blob { placement: &left, ..*victim }, &assessment);
    let rows = victim.placement.rows().saturating_sub(dropped);
    Effect::Needy { priority: priority as f32, rows: u16::try_from(rows).unwrap_or(u16::MAX) }
}

/// A member is entitled to as many bytes as it lends, spread evenly over what it publishes. It
/// has published at least what is stored here, whatever it says.
fn shares(community: &Community, entries: &[Entry]) -> Vec<f64> {
    let mut shares = vec![0.0; community.peers.len()];
    for entry in entries {
        if let Some(publisher) = entry.publisher {
            shares[publisher as usize] += entry.row_bytes as f64;
        }
    }
    for (share, peer) in shares.iter_mut().zip(&community.peers) {
        let one_row_of_each = share.max(peer.published as f64 / ROWS_NEEDED as f64);
        *share = peer.quota as f64 / one_row_of_each.max(1.0);
    }
    shares
}
