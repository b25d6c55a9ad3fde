//! Whether a blob is safe: available enough, and able to outlive the loss of members or a site.

use crate::{Allocation, Blob, Community, Nines, Placement, ROWS_NEEDED};

/// How a blob, or a group of blobs, stands.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Assessment {
    /// The estimate.
    pub nines: Nines,
    /// Whether it is at its target, and survives `tolerate` losses and the loss of any site.
    pub safe: bool,
    /// How many members it can lose for good, whichever they are. `None` if it already depends
    /// on members that no longer count.
    pub losses: Option<usize>,
    /// Whether it survives the loss of any one site. True where there are not two sites.
    pub survives_site: bool,
    /// The rows that are online, with ten for each hoarder.
    pub rows_online: usize,
}

impl Assessment {
    /// Whether a fetch would succeed now.
    pub fn available(&self) -> bool {
        self.rows_online >= ROWS_NEEDED
    }
}

impl Community {
    /// Judges one blob.
    pub fn assess(&self, placement: &Placement, target: Nines) -> Assessment {
        self.assess_at(self.estimate(placement), placement, target)
    }

    /// What [`assess`](Self::assess) says of `safe`, with no estimate for a blob that losses rule out.
    pub(crate) fn is_safe(&self, placement: &Placement, target: Nines) -> bool {
        self.assess_at(target, placement, target).safe && self.estimate(placement) >= target
    }

    fn assess_at(&self, nines: Nines, placement: &Placement, target: Nines) -> Assessment {
        let (mut widths, mut rows_online) = ([0; ROWS_NEEDED + 1], 0);
        for (member, rows) in placement.sources() {
            let peer = &self.peers[member];
            widths[rows] += usize::from(peer.counts);
            rows_online += rows * usize::from(peer.online);
        }
        let losses = losses(&widths);
        let survives_site = self.fatal_site(placement.sources()).is_none();
        let safe = nines >= target && survives_site && losses >= Some(self.tolerate());
        Assessment { nines, safe, losses, survives_site, rows_online }
    }

    /// Judges a folder or a snapshot: the chance of all its blobs at once, and otherwise the worst
    /// of them.
    pub fn assess_all(&self, placements: &[&Placement], target: Nines) -> Assessment {
        let nines = self.estimate_all(placements.iter().copied());
        let each = placements.iter().map(|placement| self.assess_at(nines, placement, target));
        each.reduce(|a, b| Assessment {
            nines,
            safe: a.safe && b.safe,
            losses: a.losses.min(b.losses),
            survives_site: a.survives_site && b.survives_site,
            rows_online: a.rows_online.min(b.rows_online),
        })
        .unwrap_or(Assessment {
            nines,
            safe: true,
            losses: Some(self.peers.len()),
            survives_site: true,
            rows_online: ROWS_NEEDED,
        })
    }

    /// Whether the blob could still be rebuilt if `member` were lost for good.
    pub fn survives_loss_of(&self, placement: &Placement, member: usize) -> bool {
        let rest = self.surviving(placement.sources()).filter(|source| source.0 != member);
        rest.map(|(_, rows)| rows).sum::<usize>() >= ROWS_NEEDED
    }

    /// The order in which needy blobs get space: lowest first. It follows `allocation`.
    pub fn priority(&self, blob: &Blob<'_>, assessment: &Assessment) -> f64 {
        self.priority_at(
            self.effective_nines(assessment, blob.target),
            blob.placement.rows(),
            blob.row_bytes,
        )
    }

    /// The priority of a blob with these nines and rows: the measure that `allocation` evens out.
    fn priority_at(&self, nines: f64, rows: usize, row_bytes: u64) -> f64 {
        let row_bytes = row_bytes.max(1) as f64;
        match self.settings.allocation {
            Allocation::Proportional => nines,
            Allocation::Uniform => rows as f64 * row_bytes,
            // One more copy gains about the blob's unavailability, and costs its size.
            Allocation::Greedy => nines + row_bytes.log10(),
        }
    }

    /// The nines, marked down below the target for each loss that the blob would not survive.
    fn effective_nines(&self, assessment: &Assessment, target: Nines) -> f64 {
        let wanted = self.tolerate() + 2;
        let met = assessment.losses.map_or(0, |losses| losses.min(self.tolerate()) + 1)
            + usize::from(assessment.survives_site);
        let nines = assessment.nines.get();
        if met == wanted { nines } else { nines.min(target.get()) * met as f64 / wanted as f64 }
    }

    /// The site with the most rows, if its loss would destroy the blob.
    pub(crate) fn fatal_site(
        &self,
        sources: impl Iterator<Item = (usize, usize)>,
    ) -> Option<usize> {
        if self.sites < 2 {
            return None;
        }
        let (mut by_site, mut total) = (vec![0; self.sites], 0);
        for (member, rows) in self.surviving(sources) {
            total += rows;
            if let Some(site) = self.peers[member].site {
                by_site[site] += rows;
            }
        }
        let (site, rows) = by_site.into_iter().enumerate().max_by_key(|&(_, rows)| rows)?;
        (total - rows < ROWS_NEEDED).then_some(site)
    }

    pub(crate) fn tolerate(&self) -> usize {
        self.settings.tolerate.into()
    }

    fn surviving(
        &self,
        sources: impl Iterator<Item = (usize, usize)>,
    ) -> impl Iterator<Item = (usize, usize)> {
        sources.filter(|&(member, _)| self.peers[member].counts)
    }
}

/// How many of the widest members can go and leave ten rows, given how many have each width.
pub(crate) fn losses(widths: &[usize; ROWS_NEEDED + 1]) -> Option<usize> {
    let (mut missing, mut members) = (ROWS_NEEDED, widths[1..].iter().sum::<usize>());
    for (width, &count) in widths.iter().enumerate().skip(1) {
        if count * width >= missing {
            return Some(members - missing.div_ceil(width));
        }
        missing -= count * width;
        members -= count;
    }
    None
}
