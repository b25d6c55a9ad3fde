//! Limits that keep one member from taking what all the others need too.
#![allow(clippy::disallowed_types, reason = "nothing here depends on the order of a map")]

use crate::runtime::Instant;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use nines_gossip::MemberId;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// So many units in all, and at most a share of them for each taker.
#[derive(Clone)]
pub(crate) struct Pool<K = MemberId> {
    all: Arc<Semaphore>,
    share: usize,
    /// Of those that hold units or wait for them.
    shares: Arc<Mutex<HashMap<K, Arc<Semaphore>>>>,
}

/// Units of a pool, until it is dropped.
pub(crate) struct Units {
    _permits: [OwnedSemaphorePermit; 2],
}

impl<K: Eq + Hash> Pool<K> {
    pub(crate) fn new(all: usize, share: usize) -> Self {
        Self { all: Semaphore::new(all).into(), share, shares: Arc::default() }
    }

    pub(crate) fn free(&self) -> usize {
        self.all.available_permits()
    }

    /// Waits for `units`, which fit a share. What a taker asks beyond its share waits behind its own
    /// earlier requests, and not in front of anyone else's.
    pub(crate) async fn take(&self, taker: K, units: usize) -> Option<Units> {
        let own = self.share_of(taker).acquire_many_owned(units as u32).await.ok()?;
        let common = self.all.clone().acquire_many_owned(units as u32).await.ok()?;
        Some(Units { _permits: [own, common] })
    }

    pub(crate) fn try_take(&self, taker: K, units: usize) -> Option<Units> {
        let own = self.share_of(taker).try_acquire_many_owned(units as u32).ok()?;
        let common = self.all.clone().try_acquire_many_owned(units as u32).ok()?;
        Some(Units { _permits: [own, common] })
    }

    fn share_of(&self, taker: K) -> Arc<Semaphore> {
        let mut shares = self.shares.lock();
        // Idle takers go before the map would grow, so it follows those that are active.
        if shares.len() == shares.capacity() {
            shares.retain(|_, share| Arc::strong_count(share) > 1);
        }
        shares.entry(taker).or_insert_with(|| Semaphore::new(self.share).into()).clone()
    }
}

/// How often each member may do something: a burst at once, and then so many a second.
#[derive(Clone)]
pub(crate) struct Rate {
    gap: Duration,
    burst: u32,
    /// When each member will have its whole burst again.
    rested: Arc<Mutex<HashMap<MemberId, Instant>>>,
}

impl Rate {
    pub(crate) fn new(per_second: u32, burst: u32) -> Self {
        Self { gap: Duration::from_secs(1) / per_second, burst, rested: Arc::default() }
    }

    /// Counts one more time, unless that would be past the limit.
    pub(crate) fn allows(&self, member: MemberId, now: Instant) -> bool {
        let mut rested = self.rested.lock();
        let rested = rested.entry(member).or_insert(now);
        let allowed = *rested - now < self.gap * self.burst;
        if allowed {
            *rested = now.max(*rested) + self.gap;
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_taker_gets_its_share_and_all_together_the_pool() {
        let pool = Pool::new(5, 3);
        let first = pool.try_take('a', 3).unwrap();
        assert!(pool.try_take('a', 1).is_none() && pool.try_take('b', 3).is_none());
        let _second = pool.try_take('b', 2).unwrap();
        drop(first);
        assert!(pool.try_take('a', 3).is_some());
    }

    #[test]
    fn takers_that_are_gone_are_forgotten_and_the_others_are_not() {
        let pool = Pool::new(5, 1);
        let _held = pool.try_take(0, 1).unwrap();
        assert!((1..1000).all(|taker| pool.try_take(taker, 1).is_some()));
        assert!(pool.shares.lock().len() < 10 && pool.try_take(0, 1).is_none());
    }

    #[test]
    fn a_rate_allows_its_burst_and_then_its_pace() {
        let (rate, start) = (Rate::new(10, 30), Instant::now());
        let allowed = |member, seconds| {
            let now = start + Duration::from_secs(seconds);
            (0..99).filter(|_| rate.allows(MemberId::from_bytes([member; 32]), now)).count()
        };
        assert_eq!([allowed(1, 0), allowed(2, 0), allowed(1, 1), allowed(1, 99)], [30, 30, 10, 30]);
    }
}
