//! Who sent the rows that are here, and who has sent wrong ones.
//!
//! A holder cannot check rows as they come. Wrong bytes under a good checksum did not rot, though, so
//! whoever sent them is to blame when the mender finds some.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nines_codec::{BlobId, Point};
use nines_gossip::MemberId;
use parking_lot::Mutex;

use super::clock::Clock;
use super::db::{self, Db, Flush};
use crate::error::Result;
use crate::proto::wire;

/// In the database.
const BLAMED: &str = "blamed";
/// Blobs with wrong rows after which a sender's pushes are refused. Bad memory may explain fewer.
const MAX_WRONG: u32 = 3;
/// How long after the last of them that is held against it.
const MEMORY: Duration = Duration::from_secs(30 * 86_400);

/// A handle on that record. Only the calls that give no `Result` do not block.
#[derive(Clone)]
pub(crate) struct Blame {
    db: Db,
    clock: Clock,
    /// Of how many blobs each member has sent wrong rows, and when the last was found.
    blamed: Arc<Mutex<BTreeMap<MemberId, (u32, u64)>>>,
}

impl Blame {
    pub(super) fn open(db: Db, clock: Clock) -> Result<Self> {
        let blamed = Arc::new(Mutex::new(db.get(BLAMED)?.unwrap_or_default()));
        Ok(Self { db, clock, blamed })
    }

    pub(crate) fn note_push(&self, blob: BlobId, sender: MemberId, points: &[Point]) -> Result<()> {
        let row = (blob.as_bytes(), points.first().map(|it| it.0), wire::encode(&(sender, points)));
        self.db.write(Flush::Later, |db| {
            db.prepare_cached("REPLACE INTO pushes VALUES (?, ?, ?)")?.execute(row).map(drop)
        })
    }

    /// Holds the rows at `wrong` against their senders.
    pub(crate) fn note_wrong(&self, blob: BlobId, wrong: &[Point]) -> Result<()> {
        let query = "SELECT push FROM pushes WHERE blob = ?";
        let mut pushes: Vec<(MemberId, Vec<Point>)> =
            self.db.read(|db| db::decoded(db, query, [blob.as_bytes()]))?;
        pushes.retain(|(_, points)| points.iter().any(|point| wrong.contains(point)));
        let mut blamed = self.blamed.lock();
        blamed.retain(|_, &mut (_, time)| self.clock.since(time) < MEMORY);
        for sender in BTreeMap::from_iter(pushes).into_keys() {
            let count = blamed.get(&sender).map_or(0, |it| it.0);
            blamed.insert(sender, (count.saturating_add(1), self.clock.passed()));
        }
        let saved = blamed.clone();
        drop(blamed);
        self.db.set(BLAMED, &saved)
    }

    /// Each member that is to blame, with its count of blobs and whether its pushes are refused.
    pub(crate) fn all(&self) -> Vec<(MemberId, u32, bool)> {
        let blamed = self.blamed.lock();
        let recent = blamed.iter().filter(|(_, it)| self.clock.since(it.1) < MEMORY);
        recent.map(|(&member, &(count, _))| (member, count, count >= MAX_WRONG)).collect()
    }

    pub(crate) fn bars(&self, sender: MemberId) -> bool {
        self.all().iter().any(|&(member, _, is_barred)| member == sender && is_barred)
    }
}
