//! A blob as the rules see it, and where its rows are.

use crate::{Nines, ROWS_NEEDED, Width};

/// Who has a blob. Members are indices into the slice that the [`Community`](crate::Community)
/// was built from. Each is listed at most once in each list; a hoarder's fragment is ignored.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Placement {
    /// Those that keep the blob whole. The owner of a backup is not one of them.
    pub hoarders: Vec<usize>,
    /// Those that keep a fragment.
    pub holders: Vec<(usize, Width)>,
}

impl Placement {
    /// How many rows `member` holds, as a fragment.
    pub fn width(&self, member: usize) -> usize {
        self.holders.iter().find(|held| held.0 == member).map_or(0, |held| held.1.get())
    }

    /// Makes `member` hold `rows` rows, or a full fragment if that is less. Zero removes it.
    pub fn set_width(&mut self, member: usize, rows: usize) {
        let at = self.holders.iter().position(|held| held.0 == member);
        match (at, Width::new(rows.min(ROWS_NEEDED))) {
            (Some(at), Some(width)) => self.holders[at].1 = width,
            (Some(at), None) => drop(self.holders.swap_remove(at)),
            (None, Some(width)) => self.holders.push((member, width)),
            (None, None) => {}
        }
    }

    /// Gives `member` this many more rows.
    pub fn add(&mut self, member: usize, rows: Width) {
        self.set_width(member, self.width(member) + rows.get());
    }

    /// The rows of all fragments together.
    pub fn rows(&self) -> usize {
        self.fragments().map(|(_, rows)| rows).sum()
    }

    /// What is left when `member` is gone.
    #[must_use]
    pub fn without(&self, member: usize) -> Self {
        let mut rest = self.clone();
        rest.hoarders.retain(|&hoarder| hoarder != member);
        rest.set_width(member, 0);
        rest
    }

    /// The same hoarders, with each holder's width passed through `keep`.
    pub(crate) fn narrowed(&self, keep: impl Fn(usize, usize) -> usize) -> Self {
        let mut holders = Vec::with_capacity(self.holders.len());
        for (member, rows) in self.fragments() {
            if let Some(width) = Width::new(keep(member, rows).min(rows)) {
                holders.push((member, width));
            }
        }
        Self { hoarders: self.hoarders.clone(), holders }
    }

    /// Each holder that is not a hoarder too, with its rows.
    #[inline]
    pub(crate) fn fragments(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        // This is the innermost loop of every rule, and `contains` is slower for so few.
        let holders =
            self.holders.iter().filter(|held| self.hoarders.iter().all(|&it| it != held.0));
        holders.map(|&(member, width)| (member, width.get()))
    }

    /// Each member with the rows that it can give. A hoarder is as good as a full fragment.
    #[inline]
    pub(crate) fn sources(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        self.hoarders.iter().map(|&hoarder| (hoarder, ROWS_NEEDED)).chain(self.fragments())
    }
}

/// What the rules need to know of a blob.
#[derive(Clone, Copy, Debug)]
pub struct Blob<'a> {
    /// Any 64 bits of the blob's id, the same on every node.
    pub key: u64,
    /// What one row takes of a quota.
    pub row_bytes: u64,
    /// The availability that its contract asks for.
    pub target: Nines,
    /// Who signed the contract, if it is still in the directory. It is never given rows.
    pub publisher: Option<usize>,
    /// Where it is.
    pub placement: &'a Placement,
}

/// Mixes two keys into a rank. Nodes must agree on ranks, so this function never changes.
pub(crate) fn mix(a: u64, b: u64) -> u64 {
    // The finaliser of SplitMix64. It is a bijection, so distinct members never tie.
    let mut x = a.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ b;
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

#[cfg(test)]
mod tests {
    #[test]
    fn ranks_are_frozen() {
        // The first output of SplitMix64 from seed 0.
        assert_eq!(super::mix(1, 0), 0xe220_a839_7b1d_cdaf);
    }
}
