//! This member's own state: when a new version is signed, and what happens when another running
//! node, a *twin*, has the same key.

use std::sync::Arc;
use std::time::Duration;

use nines_index::{Filter, Holdings, Words};

use super::{Gossip, Member, Setup};
use crate::record::{Digests, Header, Run};
use crate::saved::{SaveKey, Saved};
use crate::state::MemberState;
use crate::{Error, Event, Record, Standing};

/// Counters are reserved on disk this many at a time, so that an update needs no write.
const COUNTERS_PER_SAVE: u64 = 1024;
/// The least time between two versions. It doubles while changes keep coming.
const MIN_GAP: Duration = Duration::from_millis(100);
/// The gap grows to at most this much for each member, so that the whole community signs at most 20
/// versions a second.
const MAX_GAP_PER_MEMBER: Duration = Duration::from_millis(50);
/// How many intervals a node waits before it overtakes a twin's counter again, so that the two do
/// not flood the community with versions.
const TWIN_INTERVALS: u32 = 10;

pub(super) struct Own {
    /// The last version signed. `record` and `filters` may be ahead of it.
    pub(super) state: Arc<MemberState>,
    record: Arc<Record>,
    filters: [Filter; 2],
    /// The highest counter seen under this key, and the highest reserved on disk.
    highest: u64,
    ceiling: u64,
    overtook: Option<Run>,
    pub(super) due: Option<Duration>,
    signed_at: Duration,
    gap: Duration,
    /// Set once a twin has been seen: the earliest time for the next version.
    twin_pause_until: Option<Duration>,
}

impl Own {
    pub(super) fn new(setup: &Setup, run: Run, ceiling: u64) -> Self {
        let filters = [setup.holdings.filter().clone(), setup.words.filter().clone()];
        let highest = ceiling.saturating_add(1);
        let header = header(highest, run, &setup.record, &filters);
        let state =
            Arc::new(MemberState::sign(&setup.identity, header, &setup.record, &filters, None));
        Self {
            record: state.record.clone(),
            state,
            filters,
            highest,
            ceiling,
            overtook: None,
            due: None,
            signed_at: Duration::ZERO,
            gap: MIN_GAP,
            twin_pause_until: None,
        }
    }

    /// Whether a record with this counter is one that this member has yet to overtake.
    pub(super) fn is_news(&self, counter: u64) -> bool {
        counter > self.highest || counter == self.state.header.counter
    }
}

fn header(counter: u64, run: Run, record: &Record, filters: &[Filter; 2]) -> Header {
    let Record { quota, used, published, .. } = *record;
    let digests = Digests::of(record, filters);
    Header { counter, run, overtook: None, goodbye: false, quota, used, published, digests }
}

impl Gossip {
    /// Changes this member's record. Changes that come close together travel as one.
    pub fn set_record(&mut self, now: Duration, record: Record) -> Result<(), Error> {
        record.validate()?;
        if record != *self.own.record {
            self.own.record = Arc::new(record);
            self.step(now, Self::changed);
        }
        Ok(())
    }

    pub fn set_holdings(&mut self, now: Duration, holdings: &Holdings) {
        self.set_filter(now, 0, holdings.filter());
    }

    pub fn set_words(&mut self, now: Duration, words: &Words) {
        self.set_filter(now, 1, words.filter());
    }

    /// Tells the neighbours that this member is stopping, and saves what is unsaved. Nothing is
    /// sent afterwards.
    pub fn goodbye(&mut self, now: Duration) {
        self.step(now, |this| {
            // While a twin is running, a goodbye would mark the twin offline too.
            if this.own.twin_pause_until.is_none_or(|until| until <= this.now) {
                this.sign_version(true);
            }
            this.send_rumours();
            this.save_directory();
            this.stopped = true;
        });
    }

    fn set_filter(&mut self, now: Duration, which: usize, filter: &Filter) {
        if self.own.filters[which] != *filter {
            self.own.filters[which] = filter.clone();
            self.step(now, Self::changed);
        }
    }

    fn changed(&mut self) {
        self.emit(Event::Changed(self.me));
        self.schedule_version();
    }

    /// Schedules a new version for as soon as the gap allows. A new version also refutes any
    /// suspicion of this member.
    pub(super) fn schedule_version(&mut self) {
        let earliest = (self.own.signed_at + self.own.gap).max(self.now);
        self.own.due = Some(earliest.max(self.own.twin_pause_until.unwrap_or_default()));
    }

    pub(super) fn publish(&mut self) {
        let longest = (MAX_GAP_PER_MEMBER * self.peers.len() as u32).max(Duration::from_secs(1));
        let busy = self.now < self.own.signed_at + 2 * self.own.gap;
        self.own.gap =
            if busy { (2 * self.own.gap).min(longest).min(self.interval) } else { MIN_GAP };
        self.sign_version(false);
        self.send_rumours();
    }

    fn sign_version(&mut self, goodbye: bool) {
        let own = &mut self.own;
        own.highest = own.highest.saturating_add(1);
        let plain = header(own.highest, own.state.header.run, &own.record, &own.filters);
        let header = Header { overtook: own.overtook, goodbye, ..plain };
        let base = own.state.header.digests;
        let next =
            MemberState::sign(&self.identity, header, &own.record, &own.filters, Some(&own.state));
        (own.state, own.due, own.signed_at) = (Arc::new(next), None, self.now);
        self.reserve_counters();
        self.rumour(self.me, Some(base), None);
    }

    pub(super) fn reserve_counters(&mut self) {
        if self.own.highest > self.own.ceiling {
            self.own.ceiling = self.own.highest.saturating_add(COUNTERS_PER_SAVE);
            let saved =
                Saved::Own { community: self.charter.community(), ceiling: self.own.ceiling };
            self.outputs.push_back(SaveKey::Own.save(&saved, true));
        }
    }

    /// Overtakes a newer record under this member's own key, which dates from before the home was
    /// restored or comes from a twin.
    pub(super) fn overtake(&mut self, other: &Header) {
        self.own.highest = self.own.highest.max(other.counter);
        self.own.overtook = Some(other.run);
        let paused = self.own.twin_pause_until.is_some_and(|until| self.now < until);
        if other.overtook == Some(self.own.state.header.run) && !other.goodbye && !paused {
            self.emit(Event::Twin);
            // The first answer goes out at once, so that the twin detects this node too.
            let first = self.own.twin_pause_until.is_none();
            if first {
                self.publish();
            }
            self.own.twin_pause_until = Some(self.now + TWIN_INTERVALS * self.interval);
            if first {
                return;
            }
        }
        self.schedule_version();
    }

    pub(super) fn own_view(&self) -> Member {
        let [holdings, words] = self.own.filters.clone();
        Member {
            id: self.me,
            record: self.own.record.clone(),
            holdings: holdings.into(),
            words: words.into(),
            admin: self.charter.standing(self.me) == Standing::Admin,
            online: true,
            absent_for: Duration::ZERO,
            counter: self.own.state.header.counter,
        }
    }
}
