//! The decision of a full target: which rows to evict for an offered fragment, if any.

use std::collections::VecDeque;

use rand::Rng;

use crate::{
    Allocation, Blob, Community, Nines, Placement, Policy, ROWS_NEEDED, Width, community::FLOODING,
    lottery::Tickets,
};

/// Blobs in a row that are estimated and yield nothing before an offer is rejected: one for every so
/// many fragments, within bounds that limit the work. A stronger claim goes on where this one stopped.
const FRAGMENTS_PER_MISS: usize = 10;
const MISSES: (usize, usize) = (48, 256);
/// A publisher's share is the rows of each blob that it is entitled to. One publisher crowds another
/// if the other's share is this many times its own. Between closer shares, need alone decides.
pub(crate) const CROWDING: f64 = 1.25;
/// A row is small if it frees less than one part in this many of the space that is lacking. Its loss
/// hurts as much as that of a large one, so its blob must stay better off, by so many nines for each
/// tenfold by which it is smaller.
const SMALL_ROW: u64 = 16;
const NINES_PER_TENFOLD: f64 = 0.5;
/// A victim that stays this many nines above the offered blob yields to a single row, however much
/// that gains. It can bring two nines, as the tenth does among members that are always on.
const FAR_BETTER: f64 = 0.025;
/// In a large community some blob is always a hair better off, and taking its rows is mere churn. So
/// a victim must stay above the offered blob by this share of its nines.
const MIN_GAP: f64 = 0.05;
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
    /// Its position in the list that the table was built from.
    fragment: usize,
    key: u64,
    nines: f64,
    row_bytes: u64,
    /// The rows of each blob that its publisher is entitled to.
    share: f64,
    /// Rows dropped since the table was built.
    dropped: u8,
    /// How the blob would stand after one more than so many, once that has been worked out.
    next: Option<(u8, Effect)>,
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
#[derive(Clone, Copy, Debug)]
struct Claim {
    /// A victim that does not stay safe must keep at least this [`Community::priority`].
    priority: f64,
    /// The bytes to be freed.
    lacking: u64,
    /// The rows of each blob that the offer's publisher is entitled to.
    share: f64,
    /// Whether the offered blob stays within that share.
    entitled: bool,
}

impl Claim {
    /// Whether a victim that is left with this `priority` stays far enough above the offered blob.
    fn leaves_richer(&self, victim: &Entry, priority: f64) -> bool {
        let small = self.lacking / SMALL_ROW;
        let margin = || NINES_PER_TENFOLD * (small as f64 / victim.row_bytes as f64).log10();
        priority >= self.priority
            && (victim.row_bytes >= small || priority >= self.priority + margin())
    }

    /// Whether it must fail where `other` has.
    fn is_no_stronger_than(&self, other: &Self) -> bool {
        self.priority >= other.priority
            && self.lacking >= other.lacking
            && self.share <= other.share
            && self.entitled <= other.entitled
    }

    /// Whether the offer is within its share, and the victim's publisher crowds it.
    fn is_crowded_by(&self, share: f64) -> bool {
        self.entitled && self.share > CROWDING * share
    }
}

/// A node's stored fragments, ready to judge offers. Build it once a round, when first needed.
#[derive(Clone, Debug)]
pub struct Store {
    me: usize,
    entries: Vec<Entry>,
    tickets: Tickets,
    /// Whether the lottery has been held, which puts `entries` in the order drawn.
    is_drawn: bool,
    /// Claims that found too few victims.
    failed: Vec<Claim>,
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
        let mut publishers = Vec::new();
        let entry = |(fragment, (blob, nines)): (usize, (Blob<'_>, Nines))| {
            (best, least_target) = (best.max(nines.get()), least_target.min(blob.target.get()));
            publishers.push(blob.publisher);
            let Blob { key, row_bytes, .. } = blob;
            Entry {
                fragment,
                key,
                nines: nines.get(),
                row_bytes,
                share: 0.0,
                dropped: 0,
                next: None,
            }
        };
        let mut entries: Vec<Entry> = stored.into_iter().enumerate().map(entry).collect();
        let tickets = Tickets::new(entries.iter().map(|entry| entry.nines));
        let shares = match community.settings.policy {
            Policy::Steady => shares(community, entries.iter().zip(&publishers)),
            Policy::Classic => Vec::new(),
        };
        let mut least_share = f64::MAX;
        for (entry, publisher) in entries.iter_mut().zip(publishers) {
            entry.share = share_of(&shares, publisher);
            least_share = least_share.min(entry.share);
        }
        Self {
            me,
            entries,
            tickets,
            is_drawn: false,
            failed: Vec::new(),
            shares,
            best,
            least_target,
            least_share,
        }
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
        let by_nines = community.settings.allocation == Allocation::Proportional;
        if claim.is_some_and(|claim| self.is_hopeless(&claim, by_nines)) {
            return None;
        }
        if !std::mem::replace(&mut self.is_drawn, true) {
            let drawn = self.tickets.draw_all(self.entries.iter().map(|entry| entry.nines), rng);
            self.entries = drawn.into_iter().map(|at| self.entries[at as usize]).collect();
        }
        // A fragment gives one row at a time. One that has more is asked again after all the others.
        let (mut first, mut again) = (0..self.entries.len(), VecDeque::new());
        let (mut taken, mut freed, mut misses) = (Vec::new(), 0u64, 0);
        let bar = claim.as_ref().filter(|_| by_nines);
        let patience = (self.entries.len() / FRAGMENTS_PER_MISS).clamp(MISSES.0, MISSES.1);
        while freed < lacking && misses < patience {
            let Some(at) = first.next().or_else(|| again.pop_front()) else { break };
            let entry = &self.entries[at];
            if entry.key == offer.key || bar.is_some_and(|claim| !self.might_yield(entry, claim)) {
                continue;
            }
            let fragment = entry.fragment;
            let known = entry.next.filter(|next| next.0 == entry.dropped).map(|next| next.1);
            let effect = known.unwrap_or_else(|| {
                misses += 1;
                self.next_effect(community, at, &stored(fragment))
            });
            if self.yields(&self.entries[at], effect, claim.as_ref()) {
                let entry = &mut self.entries[at];
                entry.dropped += 1;
                (freed, misses) = (freed.saturating_add(entry.row_bytes), 0);
                let keep = stored(fragment).placement.width(self.me) - usize::from(entry.dropped);
                taken.push((at, Eviction { fragment, rows: 1, keep }));
                again.extend((keep > 0).then_some(at));
            }
        }
        if freed < lacking {
            let is_new_here = offer.placement.width(self.me) == 0;
            self.failed.extend(claim.filter(|_| is_new_here));
            taken.iter().for_each(|&(at, _)| self.entries[at].dropped -= 1);
            return None;
        }
        Some(self.settle(taken, freed - lacking))
    }

    /// Spares the small rows that a larger one drawn later made needless, and joins the rest by
    /// fragment. Each row that was `taken` comes with its place among the entries.
    fn settle(&mut self, mut taken: Vec<(usize, Eviction)>, mut excess: u64) -> Vec<Eviction> {
        taken.sort_by_key(|(_, eviction)| (eviction.fragment, eviction.keep));
        let mut evictions: Vec<Eviction> = Vec::new();
        for (at, eviction) in taken {
            let entry = &mut self.entries[at];
            if let Some(left) = excess.checked_sub(entry.row_bytes) {
                (excess, entry.dropped) = (left, entry.dropped - 1);
            } else if let Some(same) =
                evictions.last_mut().filter(|it| it.fragment == entry.fragment)
            {
                same.rows += 1;
            } else {
                evictions.push(eviction);
            }
        }
        evictions
    }

    /// Whether a claim can be turned away without a look at the fragments.
    fn is_hopeless(&self, claim: &Claim, by_nines: bool) -> bool {
        let is_above_all = by_nines && self.best < claim.priority.min(self.least_target);
        (is_above_all && !claim.is_crowded_by(self.least_share))
            || self.failed.iter().any(|failed| claim.is_no_stronger_than(failed))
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
            Allocation::Proportional => {
                let gap = if community.is_large() { MIN_GAP * is } else { 0.0 };
                let enough = if rows == Width::ONE { is + FAR_BETTER } else { f64::INFINITY };
                (above + gap).max((becomes * (1.0 - TIE)).min(enough))
            }
            Allocation::Uniform => above.max(becomes * (1.0 - TIE)),
        };
        let share = share_of(&self.shares, offer.publisher);
        Some(Claim { priority, lacking, share, entitled: placement.rows() as f64 <= share })
    }

    /// Rules most fragments out without an estimate, where priorities are nines: a blob that loses a
    /// row has fewer of them than it has now.
    fn might_yield(&self, entry: &Entry, claim: &Claim) -> bool {
        entry.nines >= self.least_target
            || claim.is_crowded_by(entry.share)
            || claim.leaves_richer(entry, entry.nines * (1.0 - 2.0 * TIE))
    }

    /// Works out, and notes, how the `victim` of an entry would stand after losing one more row.
    fn next_effect(&mut self, community: &Community, at: usize, victim: &Blob<'_>) -> Effect {
        let (me, entry) = (self.me, &mut self.entries[at]);
        let keep = victim.placement.width(me).checked_sub(usize::from(entry.dropped) + 1);
        let effect = match keep.filter(|&keep| community.may_drop(me, victim, keep)) {
            None => Effect::Kept,
            // Under `classic` nothing more is asked of a victim.
            Some(_) if community.settings.policy == Policy::Classic => Effect::Spare,
            Some(keep) => effect(community, me, victim, keep),
        };
        entry.next = Some((entry.dropped, effect));
        effect
    }

    /// Whether a drawn fragment gives up a row, whose loss has this `effect`.
    fn yields(&self, entry: &Entry, effect: Effect, claim: Option<&Claim>) -> bool {
        let (Effect::Needy { priority, rows }, Some(claim)) = (effect, claim) else {
            return matches!(effect, Effect::Spare);
        };
        // Whoever crowds the victim pays for the offer, whether it made the offer or is stored here.
        let is_crowded = entry.share > CROWDING * claim.share.min(self.least_share);
        if is_crowded && f64::from(rows) < entry.share {
            return false;
        }
        claim.leaves_richer(entry, priority.into())
            || (claim.is_crowded_by(entry.share) && f64::from(rows) >= entry.share.floor())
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
///
/// Among hundreds, some always publish three times as much as is usual, and their files would have
/// too few rows to be of any use. So there, all but flooders have the usual share.
fn shares<'a>(
    community: &Community,
    stored: impl Iterator<Item = (&'a Entry, &'a Option<usize>)>,
) -> Vec<f64> {
    let mut shares = vec![0.0; community.peers.len()];
    for (entry, &publisher) in stored {
        if let Some(publisher) = publisher {
            shares[publisher] += entry.row_bytes as f64;
        }
    }
    let usual = ROWS_NEEDED as f64 * community.usual_lent;
    for (share, peer) in shares.iter_mut().zip(&community.peers) {
        let one_row_of_each = share.max(peer.published as f64 / ROWS_NEEDED as f64);
        *share = peer.quota as f64 / one_row_of_each.max(1.0);
        if community.is_large() && *share >= usual / FLOODING {
            *share = usual;
        }
    }
    shares
}

/// A publisher that has left is entitled to nothing.
fn share_of(shares: &[f64], publisher: Option<usize>) -> f64 {
    publisher.and_then(|member| shares.get(member)).map_or(0.0, |&share| share)
}
