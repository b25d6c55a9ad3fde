//! Chooses the points of new rows.

use std::collections::BTreeSet;

use nines_codec::{BlobId, Point};
use nines_gossip::MemberId;

use super::push::Target;
use crate::proto::wire;
use crate::runtime;

/// In a larger community some members share their low bits.
const MAX_CLASSES: usize = 256;

/// Random points that nobody is known to have. They are the same all day, so that a push which was
/// cut off offers the same rows again, and resumes.
///
/// Their low bits are the holder's place among the `members`. So two members that push at the same
/// time do not give one row to two holders, where it would count once and keep others from narrowing.
pub(super) fn fresh_points(
    (me, members): (MemberId, &[MemberId]),
    blob: BlobId,
    target: &Target,
    taken: &mut BTreeSet<Point>,
) -> Vec<Point> {
    let low = (members.len().next_power_of_two().min(MAX_CLASSES) - 1) as u16;
    let place = members.iter().filter(|&&member| member < target.member).count() as u16;
    let day = runtime::unix_millis() / 86_400_000;
    let mut draws = blake3::Hasher::new_derive_key("nines 1 points")
        .update(&wire::encode(&(me, blob, target.member, target.width, day)))
        .finalize_xof();
    let draw = || {
        let mut bytes = [0; 2];
        draws.fill(&mut bytes);
        Point((u16::from_le_bytes(bytes) & !low) | (place & low))
    };
    std::iter::repeat_with(draw)
        .take(1 << 16)
        .filter(|&point| taken.insert(point))
        .take(target.rows)
        .collect()
}

#[cfg(test)]
mod tests {
    use nines_codec::BlobRef;

    use super::*;

    #[test]
    fn members_that_push_at_the_same_time_give_no_row_to_two_holders() {
        let members = Vec::from_iter((0..5).map(|nth| MemberId::from_bytes([nth; 32])));
        for blob in (0..2000_u32).map(|nth| BlobRef::of(&nth.to_le_bytes()).id) {
            let push = |nth: usize| {
                let target = Target { member: members[(nth + 1) % 5], width: 0, rows: 10 };
                fresh_points((members[nth], &members), blob, &target, &mut BTreeSet::new())
            };
            assert_eq!(BTreeSet::from_iter((0..5).flat_map(push)).len(), 50);
        }
    }
}
