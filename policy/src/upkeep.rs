//! Keeps placed blobs well: who acts for one, which rows may go, spreading, and handing over.

use crate::{
    Blob, Community, Outlook, Policy, ROWS_NEEDED, Reason, Request, Width, plan::additions,
    rows::Style, safety,
};

/// A safe blob moves only if its present rows are this many times what it would then need.
const SPREAD_GAIN: f64 = 1.1;

/// The next step for a node that wants to be rid of a fragment.
#[derive(Clone, Debug, PartialEq)]
pub enum HandOver {
    /// Push these rows, and ask again.
    Push(Vec<(usize, Width)>),
    /// The others can do no more, and the blob survives: drop the fragment.
    Drop,
    /// The blob would be lost without this fragment.
    Keep(Reason),
}

impl Community {
    /// How many members come before `me` in acting for a needy blob, or `None` if `me` should
    /// leave it alone. Act at once on 0. On `n`, act once the blob has been needy for `n` delays,
    /// each long enough for a push to be heard of.
    ///
    /// Hoarders that are online act first. Without one, holders rebuild the blob in passing.
    pub fn turn(&self, me: usize, blob: &Blob<'_>) -> Option<usize> {
        let placement = blob.placement;
        let active = |member: usize| self.peers[member].online && self.peers[member].counts;
        let mine = self.rank(blob.key, me);
        let before = |&member: &usize| active(member) && self.rank(blob.key, member) < mine;
        let hoarders = || placement.hoarders.iter().copied();
        if placement.hoarders.contains(&me) {
            return Some(hoarders().filter(before).count());
        }
        let classic = self.settings.policy == Policy::Classic && !placement.hoarders.is_empty();
        if classic || hoarders().any(active) || placement.width(me) == 0 {
            return None;
        }
        let online = placement.fragments().filter(|&(member, _)| self.peers[member].online);
        if online.clone().map(|(_, rows)| rows).sum::<usize>() < ROWS_NEEDED {
            return None;
        }
        // A hoarder pushes without a download, so one that is due back soon is given the chance.
        let awaited = hoarders().any(|hoarder| self.peers[hoarder].awaited);
        if awaited && self.losses_of(placement.sources()) >= Some(self.tolerate()) {
            return None;
        }
        Some(online.map(|(member, _)| member).filter(before).count())
    }

    /// Whether `me` may cut its fragment down to `keep` rows with no danger to the blob, however
    /// many others decide the same at once.
    ///
    /// The rows of a blob stand in one order that all nodes agree on: every holder's first row by
    /// rank, then every second row, and so on. A row may go only if a hoarder exists, or the rows
    /// before it rebuild the blob after `tolerate` losses. Of all rows that ever go, one stands
    /// first, and the rows before that one are all still there.
    ///
    /// Only members that are online are relied on, since the others cannot be asked. Before
    /// dropping anything, call this with just those that have confirmed their part.
    pub fn may_drop(&self, me: usize, blob: &Blob<'_>, keep: usize) -> bool {
        let placement = blob.placement;
        let active = |member: usize| self.peers[member].online && self.peers[member].counts;
        if placement.hoarders.iter().copied().any(active) {
            return true;
        }
        if placement.holders.iter().map(|held| held.1.get()).sum::<usize>() <= ROWS_NEEDED {
            return false;
        }
        let earlier = |(member, rows): (usize, usize)| {
            (member, self.rows_before(blob.key, me, keep, member).min(rows))
        };
        let before = || placement.fragments().filter(|held| active(held.0)).map(earlier);
        self.losses_of(before()) >= Some(self.tolerate())
            && (self.fatal_site(before()).is_none()
                || self.fatal_site(placement.sources()).is_some())
    }

    /// How many rows of `member` stand before the row that `me` would drop to be left with `keep`.
    #[inline]
    pub(crate) fn rows_before(&self, key: u64, me: usize, keep: usize, member: usize) -> usize {
        keep + usize::from(self.rank(key, member) < self.rank(key, me))
    }

    pub(crate) fn losses_of(&self, sources: impl Iterator<Item = (usize, usize)>) -> Option<usize> {
        let mut widths = [0; ROWS_NEEDED + 1];
        sources.for_each(|(member, rows)| widths[rows] += usize::from(self.peers[member].counts));
        safety::losses(&widths)
    }

    /// The rows to push so that a safe blob's wide fragments can shrink by over a tenth of all its
    /// rows, or can shrink at all in favour of a member with a light load. Mostly there are none. The
    /// holders then find their own [`surplus`](Self::surplus), so old rows go only after the new ones
    /// are in place.
    pub fn spread(&self, request: &Request<'_>) -> Vec<(usize, Width)> {
        let blob = request.blob;
        let narrow = blob.placement.narrowed(|_, _| 1);
        if narrow.rows() == blob.placement.rows() || !self.assess(blob.placement, blob.target).safe
        {
            return Vec::new();
        }
        let ideal = self.grow(request, &narrow, blob.target, Style::FreeSpace);
        let pushes = additions(blob.placement, &ideal);
        let mut after = blob.placement.clone();
        pushes.iter().for_each(|&(member, rows)| after.add(member, rows));
        let needed_after = || self.rows_needed(&Blob { placement: &after, ..blob }) as f64;
        if !pushes.is_empty() && self.rows_needed(&blob) as f64 > SPREAD_GAIN * needed_after() {
            return pushes;
        }
        self.relieve(request)
    }

    /// The rows that a blob is left with once all holders have given up their surplus.
    pub(crate) fn rows_needed(&self, blob: &Blob<'_>) -> usize {
        let widest = self.widest_needed(blob);
        blob.placement.fragments().map(|(_, rows)| rows.min(widest)).sum()
    }

    /// How many rows of its wide fragment `me` can give up: the blob stays safe even if every
    /// holder narrows as far. A first row is never surplus; it goes only by eviction.
    pub fn surplus(&self, me: usize, blob: &Blob<'_>) -> usize {
        match blob.placement.width(me) {
            0 | 1 => 0,
            // Mostly it has none, and one estimate shows that.
            width if !self.is_safe_at(blob, width - 1) => 0,
            width => width.saturating_sub(self.widest_needed(blob)),
        }
    }

    /// The least width to which all fragments can be cut with the blob still safe.
    fn widest_needed(&self, blob: &Blob<'_>) -> usize {
        let widest = blob.placement.fragments().map(|(_, rows)| rows).max().unwrap_or(0);
        (1..widest).rev().take_while(|&cut| self.is_safe_at(blob, cut)).last().unwrap_or(widest)
    }

    /// Whether the blob would be safe with no fragment wider than `cut`.
    fn is_safe_at(&self, blob: &Blob<'_>, cut: usize) -> bool {
        self.is_safe(&blob.placement.narrowed(|_, _| cut), blob.target)
    }

    /// What `request.me` must do before it drops its fragment, to leave or to meet a lower quota.
    /// Act on `Drop` only if the placement lists just the members that have confirmed their part.
    pub fn hand_over(&self, request: &Request<'_>) -> HandOver {
        let (me, key) = (request.me, request.blob.key);
        // Of two members that shed at once, the one ranked first does not rely on the other.
        let shedding = |member: usize| {
            self.peers[member].shedding && self.rank(key, member) > self.rank(key, me)
        };
        let stays = |member, rows| if member == me || shedding(member) { 0 } else { rows };
        let rest = request.blob.placement.narrowed(stays);
        let blob = Blob { placement: &rest, ..request.blob };
        let plan = self.plan(&Request { blob, ..*request });
        match plan.outlook {
            Outlook::Spreading => HandOver::Push(plan.pushes),
            Outlook::Limited(reason) if !self.survives_loss_of(&rest, me) => HandOver::Keep(reason),
            Outlook::Safe | Outlook::Limited(_) => HandOver::Drop,
        }
    }
}
