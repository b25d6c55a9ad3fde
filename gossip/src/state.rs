//! A member's state, which is one version of its record with its filters, and the updates that lead
//! from one version to the next.

use std::sync::Arc;

use nines_index::{Diff, Filter};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::error::within;
use crate::record::{Digest, Digests, Header, MAX_HEADER_BYTES, Version, body_digest};
use crate::{Error, Identity, Record, Signed};

/// How many filter differences are kept. A member that is further behind gets the whole filter.
const HISTORY_STEPS: usize = 32;

/// The delta of one member's state: the signed header, and the parts that the receiver is thought
/// to lack.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Update {
    pub(crate) header: Signed<Header>,
    pub(crate) suspected: bool,
    body: Option<ByteBuf>,
    filters: [Change; 2],
}

/// How one filter travels in an update.
#[derive(Clone, Debug, Serialize, Deserialize)]
enum Change {
    Same,
    Diff { base: Digest, diff: ByteBuf },
    Whole(ByteBuf),
}

impl Update {
    /// An upper bound on the update's encoded length.
    pub(crate) fn size(&self) -> usize {
        let filters = self.filters.iter().map(|change| match change {
            Change::Same => 0,
            Change::Diff { diff: bytes, .. } | Change::Whole(bytes) => bytes.len(),
        });
        let body = self.body.as_ref().map_or(0, |body| body.len());
        self.header.bytes().len() + body + filters.sum::<usize>() + 150
    }
}

/// A filter, and the differences that led to it, oldest first, each with the digest it applies to.
#[derive(Clone, Debug, Default)]
struct VersionedFilter {
    filter: Filter,
    history: Vec<(Digest, Arc<Diff>)>,
}

impl VersionedFilter {
    fn followed_by(&self, filter: Filter, diff: Option<Diff>) -> Self {
        let Some(diff) = diff else { return Self { filter, history: Vec::new() } };
        let mut history = self.history.clone();
        history.push((self.filter.digest(), Arc::new(diff)));
        // A flipped bit takes four bytes in the history, so this keeps it no larger than the
        // filter.
        let flips =
            |steps: &[(Digest, Arc<Diff>)]| steps.iter().map(|s| s.1.flips()).sum::<usize>();
        while history.len() > HISTORY_STEPS || flips(&history) > filter.size() / 4 {
            history.remove(0);
        }
        Self { filter, history }
    }

    fn change_since(&self, base: Digest) -> Change {
        if base == self.filter.digest() {
            return Change::Same;
        }
        let Some(start) = self.history.iter().rposition(|step| step.0 == base) else {
            return Change::Whole(self.filter.encode().into());
        };
        let diff =
            self.history[start..].iter().fold(Diff::default(), |all, step| all.then(&step.1));
        Change::Diff { base, diff: diff.encode().into() }
    }

    /// Whether `change` can turn this filter into the one with the digest `goal`.
    fn can_reach(&self, goal: Digest, change: &Change) -> bool {
        let here = self.filter.digest();
        here == goal
            || matches!(change, Change::Whole(_))
            || matches!(change, Change::Diff { base, .. } if *base == here)
    }

    fn reach(&self, goal: Digest, change: &Change) -> Result<Self, Error> {
        let next = match change {
            _ if self.filter.digest() == goal => self.clone(),
            Change::Same => self.clone(),
            Change::Diff { diff, .. } => {
                let diff = Diff::decode(diff)?;
                self.followed_by(self.filter.apply(&diff)?, Some(diff))
            }
            Change::Whole(bytes) => self.followed_by(Filter::decode(bytes)?, None),
        };
        if next.filter.digest() == goal { Ok(next) } else { Err(Error::Signature("filter")) }
    }
}

/// One verified version of a member's record and filters. It keeps the signed bytes, so that any
/// member can pass it on.
#[derive(Debug)]
pub(crate) struct MemberState {
    signed: Signed<Header>,
    pub(crate) header: Header,
    /// The record's body as it was received, with any fields that this release does not know.
    body: Vec<u8>,
    pub(crate) record: Arc<Record>,
    filters: [VersionedFilter; 2],
}

impl MemberState {
    /// Signs this member's next version. `header` must have the digests of `record` and `filters`.
    pub(crate) fn sign(
        identity: &Identity,
        header: Header,
        record: &Record,
        filters: &[Filter; 2],
        previous: Option<&Self>,
    ) -> Self {
        let filters = [0, 1].map(|which| {
            let old = previous.map(|old| old.filters[which].clone()).unwrap_or_default();
            let new = &filters[which];
            if old.filter == *new {
                old
            } else {
                old.followed_by(new.clone(), old.filter.diff(new))
            }
        });
        let signed = Signed::sign(identity, &header);
        Self { signed, header, body: record.body(), record: Arc::new(record.clone()), filters }
    }

    /// Applies an update to the `known` state. Gives `None` if the update is relative to a version
    /// that this node does not have.
    pub(crate) fn apply(update: Update, known: Option<&Self>) -> Result<Option<Self>, Error> {
        within("size of a record's head", update.header.bytes().len(), MAX_HEADER_BYTES)?;
        let goal = update.header.peek()?.digests;
        let kept = known.filter(|known| known.header.digests.body == goal.body);
        let body = kept.map(|known| known.body.clone()).or(update.body.map(ByteBuf::into_vec));
        let old = known.map(|known| known.filters.clone()).unwrap_or_default();
        let reachable = (0..2).all(|at| old[at].can_reach(goal.filters[at], &update.filters[at]));
        let Some(body) = body.filter(|_| reachable) else { return Ok(None) };

        let header = update.header.open()?;
        if kept.is_none() && body_digest(&body) != goal.body {
            return Err(Error::Signature("record"));
        }
        let record = Arc::new(Record::from_parts(&header, &body)?);
        let [holdings, words] =
            [0, 1].map(|at| old[at].reach(goal.filters[at], &update.filters[at]));
        Ok(Some(Self { signed: update.header, header, body, record, filters: [holdings?, words?] }))
    }

    /// The update for a member that has the version with the digests `base`, or no version.
    pub(crate) fn update_since(&self, base: Option<Digests>, suspected: bool) -> Update {
        let has_body = base.is_some_and(|base| base.body == self.header.digests.body);
        let filters = base.map_or_else(|| [Filter::default().digest(); 2], |base| base.filters);
        Update {
            header: self.signed.clone(),
            suspected,
            body: (!has_body).then(|| self.body.clone().into()),
            filters: [0, 1].map(|at| self.filters[at].change_since(filters[at])),
        }
    }

    pub(crate) fn version(&self) -> Version {
        Version { counter: self.header.counter, tag: self.signed.tag() }
    }

    pub(crate) fn filters(&self) -> [Filter; 2] {
        self.filters.each_ref().map(|versioned| versioned.filter.clone())
    }
}
