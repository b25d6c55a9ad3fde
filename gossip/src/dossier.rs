//! One version of a member's record with its filters, and the updates that lead from one to the next.

use std::sync::Arc;

use nines_index::{Diff, Filter};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::error::within;
use crate::record::{Digest, Digests, Head, MAX_HEAD_BYTES, Version, about_digest};
use crate::{Error, Identity, Record, Signed};

/// How many differences are remembered for a member that is behind. Beyond that it gets the filter.
const HISTORY_STEPS: usize = 32;

/// A head, and those of its parts that the receiver is thought to lack.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Update {
    pub(crate) head: Signed<Head>,
    pub(crate) doubted: bool,
    about: Option<ByteBuf>,
    filters: [Change; 2],
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Change {
    Same,
    Diff { base: Digest, diff: ByteBuf },
    Whole(ByteBuf),
}

impl Update {
    /// Its length when encoded, at most.
    pub(crate) fn size(&self) -> usize {
        let filters = self.filters.iter().map(|change| match change {
            Change::Same => 0,
            Change::Diff { diff: bytes, .. } | Change::Whole(bytes) => bytes.len(),
        });
        let about = self.about.as_ref().map_or(0, |about| about.len());
        self.head.bytes().len() + about + filters.sum::<usize>() + 150
    }
}

/// A filter, and the differences that led to it, oldest first, each with the digest it applies to.
#[derive(Clone, Debug, Default)]
struct Tracked {
    filter: Filter,
    history: Vec<(Digest, Arc<Diff>)>,
}

impl Tracked {
    fn followed_by(&self, filter: Filter, diff: Option<Diff>) -> Self {
        let Some(diff) = diff else { return Self { filter, history: Vec::new() } };
        let mut history = self.history.clone();
        history.push((self.filter.digest(), Arc::new(diff)));
        // A flip takes four bytes here, so the history is never larger than the filter.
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

/// A verified record with all its parts. Whoever has one can pass it on.
#[derive(Debug)]
pub(crate) struct Dossier {
    signed: Signed<Head>,
    pub(crate) head: Head,
    /// As received, with any fields that this release does not know.
    about: Vec<u8>,
    pub(crate) record: Arc<Record>,
    filters: [Tracked; 2],
}

impl Dossier {
    /// This member's own next version. `head` names `record` and `filters`.
    pub(crate) fn sign(
        identity: &Identity,
        head: Head,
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
        let signed = Signed::sign(identity, &head);
        Self { signed, head, about: record.about(), record: Arc::new(record.clone()), filters }
    }

    /// Applies an update to what is known. `None` means that it builds on something that is not.
    pub(crate) fn assemble(update: Update, known: Option<&Self>) -> Result<Option<Self>, Error> {
        within("size of a record's head", update.head.bytes().len(), MAX_HEAD_BYTES)?;
        let goal = update.head.peek()?.digests;
        let kept = known.filter(|known| known.head.digests.about == goal.about);
        let about = kept.map(|known| known.about.clone()).or(update.about.map(ByteBuf::into_vec));
        let old = known.map(|known| known.filters.clone()).unwrap_or_default();
        let reachable = (0..2).all(|at| old[at].can_reach(goal.filters[at], &update.filters[at]));
        let Some(about) = about.filter(|_| reachable) else { return Ok(None) };

        let head = update.head.open()?;
        if kept.is_none() && about_digest(&about) != goal.about {
            return Err(Error::Signature("record"));
        }
        let record = Arc::new(Record::from_parts(&head, &about)?);
        let [holdings, words] =
            [0, 1].map(|at| old[at].reach(goal.filters[at], &update.filters[at]));
        Ok(Some(Self { signed: update.head, head, about, record, filters: [holdings?, words?] }))
    }

    /// The update for someone who has `base`, or nothing at all.
    pub(crate) fn update_since(&self, base: Option<Digests>, doubted: bool) -> Update {
        let has_about = base.is_some_and(|base| base.about == self.head.digests.about);
        let filters = base.map_or_else(|| [Filter::default().digest(); 2], |base| base.filters);
        Update {
            head: self.signed.clone(),
            doubted,
            about: (!has_about).then(|| self.about.clone().into()),
            filters: [0, 1].map(|at| self.filters[at].change_since(filters[at])),
        }
    }

    pub(crate) fn version(&self) -> Version {
        Version { counter: self.head.counter, tag: self.signed.tag() }
    }

    pub(crate) fn filters(&self) -> [Filter; 2] {
        self.filters.each_ref().map(|tracked| tracked.filter.clone())
    }
}
