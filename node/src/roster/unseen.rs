//! How long each member has gone unseen while this node could not look.
//!
//! Gossip counts a member's absence only while this node is on and in touch, so that a node which was
//! away concludes nothing. But neither may it call anything safe on the strength of those members.

use std::collections::BTreeMap;
use std::time::Duration;

use nines_gossip::{Gossip, MemberId};

use crate::error::Result;
use crate::runtime::{self, Instant};
use crate::storage::db::Db;

/// In the database.
const SAVED: &str = "unseen";
const SAVE_GAP: Duration = Duration::from_secs(3600);
/// Less than this is the two clocks' own drift.
const LEAST_GAP: Duration = Duration::from_secs(1);
/// How long after a gap gossip has checked who is really online.
const CHECK_TIME: Duration = Duration::from_secs(60);

pub(super) struct Unseen {
    by_member: BTreeMap<MemberId, Duration>,
    /// The last look by the wall clock and by the monotonic one, and whether anyone was online then.
    looked: (u64, Instant, bool),
    last_gap: Instant,
    saved: Option<Instant>,
}

impl Unseen {
    pub(super) fn load(db: &Db) -> Self {
        let (saved, now) = (db.get(SAVED).ok().flatten(), Instant::now());
        let (wall, by_member) = saved.unwrap_or((runtime::unix_millis(), BTreeMap::new()));
        Self { by_member, looked: (wall, now, false), last_gap: now, saved: None }
    }

    pub(super) fn of(&self, member: MemberId) -> Duration {
        self.by_member.get(&member).copied().unwrap_or_default()
    }

    pub(super) fn saw(&mut self, gossip: &Gossip, member: MemberId) {
        self.look(gossip);
        self.by_member.remove(&member);
    }

    pub(super) fn look(&mut self, gossip: &Gossip) {
        let (wall, (then, since, had_company)) = (runtime::unix_millis(), self.looked);
        let passed = Duration::from_millis(wall.abs_diff(then));
        if passed < LEAST_GAP && had_company {
            return;
        }
        let others = || gossip.charter().members().filter(|&member| member != gossip.id());
        let gap = passed.saturating_sub(if had_company { since.elapsed() } else { Duration::ZERO });
        if gap >= LEAST_GAP {
            self.by_member = others().map(|it| (it, self.of(it).saturating_add(gap))).collect();
            self.last_gap = Instant::now();
        } else if self.last_gap.elapsed() > CHECK_TIME {
            self.by_member.retain(|&member, _| !gossip.is_online(member));
        }
        let has_company = others().any(|member| gossip.is_online(member));
        if has_company || passed >= LEAST_GAP {
            self.looked = (wall, Instant::now(), has_company);
        }
    }

    /// Gives the saving, if it is due. It blocks.
    pub(super) fn save(&mut self) -> Option<impl FnOnce(&Db) -> Result<()> + use<>> {
        self.saved.is_none_or(|saved| saved.elapsed() >= SAVE_GAP).then(|| {
            self.saved = Some(Instant::now());
            let value = (self.looked.0, self.by_member.clone());
            move |db: &Db| db.set(SAVED, &value)
        })
    }
}
