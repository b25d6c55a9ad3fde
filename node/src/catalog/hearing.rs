//! Whether this node has heard enough from the community to act on what its catalog lacks.
//!
//! A home is *in doubt* from the moment it is recovered, copied or found to be out of date, until
//! every member has listed the contracts that it keeps for this one.

use std::collections::BTreeSet;
use std::time::Duration;

use nines_gossip::MemberId;

use crate::error::Result;
use crate::home::Fingerprint;
use crate::storage::clock::Clock;
use crate::storage::db::Db;

/// Names in the database. The first has the home's fingerprint unless the home is in doubt.
const COMPLETE: &str = "catalog-complete";
const DOUBT: &str = "catalog-doubt";
/// How long a member that is not overdue is waited for. It may just never be on when this one is.
const PATIENCE: Duration = Duration::from_secs(7 * 86_400);
/// Members that a message names.
const NAMED: usize = 5;

/// Another member that has not been forgotten.
pub(crate) struct Other {
    pub(crate) id: MemberId,
    pub(crate) name: String,
    /// Its rows count as surviving.
    pub(crate) counts: bool,
}

/// How sure this node is that no other life of its member has a catalog that it has not merged.
#[derive(Clone, PartialEq, PartialOrd)]
pub(crate) enum Knowledge {
    /// With the rest of a sentence that starts "it waits".
    Lacking(String),
    /// Enough to drop what the catalog once needed and needs no more.
    Enough,
    /// Enough to drop what it has never heard of.
    Full,
}

pub(super) struct Hearing {
    db: Db,
    clock: Clock,
    home: Fingerprint,
    /// Since when, and who has been heard since.
    doubt: Option<(u64, BTreeSet<MemberId>)>,
    has_doubted: bool,
    since_start: BTreeSet<MemberId>,
    /// `None` until those that are online have been asked.
    others: Option<Vec<Other>>,
}

/// Notes that a home's catalog lacks nothing that the community keeps for its member.
pub(crate) fn mark_complete(db: &Db, home: Fingerprint) -> Result<()> {
    db.set(COMPLETE, &home)
}

impl Hearing {
    pub(super) fn open(db: Db, clock: Clock, home: Fingerprint) -> Result<Self> {
        let saved = db.get::<(Fingerprint, _)>(DOUBT)?.filter(|(of, _)| *of == home);
        let doubt = saved.map_or((clock.now(), BTreeSet::new()), |(_, doubt)| doubt);
        let doubt = (db.get(COMPLETE)? != Some(home)).then_some(doubt);
        let (has_doubted, since_start) = (doubt.is_some(), BTreeSet::new());
        Ok(Self { db, clock, home, doubt, has_doubted, since_start, others: None })
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.doubt.is_some()
    }

    /// Those that have been heard since the start need not be heard again.
    pub(super) fn begin_doubt(&mut self) -> Result<()> {
        if self.doubt.is_none() {
            let doubt = (self.clock.now(), self.since_start.clone());
            (self.doubt, self.has_doubted) = (Some(doubt.clone()), true);
            self.db.set(DOUBT, &(self.home, doubt))?;
            self.db.set(COMPLETE, &())?;
        }
        Ok(())
    }

    /// Ends a round in which all that are online were asked. Says whether anything has changed.
    pub(super) fn note(&mut self, heard: Vec<MemberId>, others: Vec<Other>) -> Result<bool> {
        let before = (self.knowledge(), self.since_start.len());
        self.since_start.extend(&heard);
        self.others = Some(others);
        if let Some(doubt) = self.doubt.as_mut().filter(|_| !heard.is_empty()) {
            doubt.1.extend(heard);
            self.db.set(DOUBT, &(self.home, &doubt))?;
        }
        if self.doubt.is_some() && self.unheard().next().is_none() {
            self.doubt = None;
            mark_complete(&self.db, self.home)?;
        }
        Ok(before != (self.knowledge(), self.since_start.len()))
    }

    /// The members that a home in doubt has yet to hear from.
    pub(super) fn unheard(&self) -> impl Iterator<Item = &Other> {
        let is_unheard = |it: &&Other| self.doubt.iter().any(|(_, heard)| !heard.contains(&it.id));
        self.others.iter().flatten().filter(is_unheard)
    }

    pub(super) fn has_heard(&self) -> bool {
        self.others.as_ref().is_some_and(|others| others.is_empty() || !self.since_start.is_empty())
    }

    /// Whether no copy of this home can have written a head that this node has not met.
    pub(super) fn rules_out_a_copy(&self) -> bool {
        let is_heard = |other: &Other| self.since_start.contains(&other.id);
        !self.has_doubted && self.others.as_ref().is_some_and(|all| all.iter().all(is_heard))
    }

    /// The names of those that are worth waiting for.
    pub(super) fn awaited(&self) -> Option<String> {
        let waited = self.clock.since(self.doubt.as_ref()?.0);
        let mut names = self.unheard().filter(|it| it.counts && waited < PATIENCE);
        let first = Vec::from_iter(names.by_ref().take(NAMED).map(|it| format!("{:?}", it.name)));
        let more = if names.next().is_some() { " and others" } else { "" };
        (!first.is_empty()).then(|| first.join(", ") + more)
    }

    pub(super) fn knowledge(&self) -> Knowledge {
        match self.awaited() {
            _ if !self.has_heard() => Knowledge::Lacking("for another member to be online".into()),
            Some(names) => Knowledge::Lacking(format!("to hear from {names}")),
            None if self.is_in_doubt() => Knowledge::Enough,
            None => Knowledge::Full,
        }
    }
}
