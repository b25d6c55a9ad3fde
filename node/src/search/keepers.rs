//! Which of an item's holders should keep its card set.
//!
//! If the holders that lack the set have too few rows to rebuild the item, then the item can be
//! found whenever it can be fetched. Where each holder has one row and is seldom online, that would
//! take dozens of keepers. So it is also enough that there are [`MIN_KEEPERS`], and that the chance
//! of one being online reaches the item's target.

use std::cmp::Reverse;

use nines_codec::DATA_ROWS;
use nines_policy::{Community, Nines, Placement};

/// The fewest keepers whose availability alone is enough. Fewer could all be lost at once.
const MIN_KEEPERS: usize = 8;

/// A hoarder or holder of an item, other than its publisher.
#[derive(Clone, Copy)]
pub(super) struct Source {
    pub(super) member: usize,
    pub(super) rows: usize,
    pub(super) online: bool,
    pub(super) keeps: bool,
    /// The member has recently refused the card set.
    pub(super) refuses: bool,
}

/// The members to give the card set to. Among equals, the earlier in `sources` are taken.
pub(super) fn choose(community: &Community, target: Nines, mut sources: Vec<Source>) -> Vec<usize> {
    sources.sort_by_key(|source| Reverse((source.rows, percent(community, source))));
    let mut chosen = Vec::new();
    while !are_enough(community, target, &sources)
        && let Some(next) = sources.iter_mut().find(|s| s.online && !s.keeps && !s.refuses)
    {
        next.keeps = true;
        chosen.push(next.member);
    }
    chosen
}

fn percent(community: &Community, source: &Source) -> u8 {
    (100.0 * community.uptime(source.member)) as u8
}

fn are_enough(community: &Community, target: Nines, sources: &[Source]) -> bool {
    let (keepers, others): (Vec<&Source>, Vec<_>) = sources.iter().partition(|source| source.keeps);
    let whole = || Placement {
        hoarders: keepers.iter().map(|keeper| keeper.member).collect(),
        holders: Vec::new(),
    };
    others.iter().map(|other| other.rows).sum::<usize>() < DATA_ROWS
        || keepers.iter().filter(|keeper| community.counts(keeper.member)).count() >= MIN_KEEPERS
            && keepers.iter().any(|keeper| keeper.online)
            && community.estimate(&whole()).get() >= target.get()
}

#[cfg(test)]
mod tests {
    use nines_policy::{Member, Profile, Settings};

    use super::*;

    fn chosen(uptime: f64, widths: &[usize], adjust: impl Fn(&mut Source)) -> Vec<usize> {
        let member = |key| Member::new(key as u64, Profile::flat(uptime), 1);
        let members: Vec<_> = (0..widths.len()).map(member).collect();
        let source = |(member, &rows)| {
            let mut source = Source { member, rows, online: true, keeps: false, refuses: false };
            adjust(&mut source);
            source
        };
        let sources = widths.iter().enumerate().map(source).collect();
        choose(&Community::new(&members, Settings::default()), Nines::new(3.0), sources)
    }

    #[test]
    fn in_a_small_group_those_without_the_card_set_cannot_rebuild_the_file() {
        assert_eq!(chosen(0.9, &[10, 10], |_| ()), [0, 1]);
        assert_eq!(chosen(0.9, &[4, 5, 4, 6], |_| ()), [3, 1]);
        assert!(chosen(0.9, &[4, 5], |_| ()).is_empty());
    }

    #[test]
    fn in_a_large_one_as_many_keep_it_as_reach_the_target() {
        // (2/3)^18 is the first power under a thousandth.
        assert_eq!(chosen(1.0 / 3.0, &[1; 59], |_| ()).len(), 18);
        assert_eq!(chosen(0.99, &[1; 59], |_| ()).len(), MIN_KEEPERS);
    }

    #[test]
    fn keepers_count_and_those_who_are_off_or_refuse_are_passed_over() {
        let adjust = |source: &mut Source| {
            let member = source.member;
            (source.keeps, source.online, source.refuses) = (member == 0, member != 1, member == 2);
        };
        assert_eq!(chosen(0.9, &[3; 6], adjust), [3, 4]);
    }
}
