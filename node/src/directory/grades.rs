//! Grades how well each of this member's blobs is kept, so that two can be compared.

use std::collections::BTreeMap;

use nines_codec::BlobId;
use nines_policy::Placement;
use parking_lot::Mutex;

use super::View;
use crate::catalog::Grade;
use crate::storage::hoard::Hoard;

/// The grades at one moment.
pub(crate) struct Grades<'a> {
    view: &'a View,
    hoard: &'a Hoard,
    /// With whether it can be read from others now.
    by_placement: Mutex<BTreeMap<Placement, (Grade, bool)>>,
    /// And by whether it is here. A staged copy goes once it is placed, so that calls for a new look.
    by_blob: Mutex<BTreeMap<(BlobId, bool), (Grade, bool)>>,
}

impl<'a> Grades<'a> {
    pub(crate) fn new(view: &'a View, hoard: &'a Hoard) -> Self {
        Self { view, hoard, by_placement: Mutex::default(), by_blob: Mutex::default() }
    }

    pub(crate) fn of(&self, blob: BlobId) -> Grade {
        let is_here = self.hoard.claims(blob);
        let here = match (is_here, self.is_in_touch()) {
            (true, _) => Grade::OnlyHere,
            (false, true) => Grade::Gone,
            // The holders' last filters may be older than the blob.
            (false, false) => Grade::Unconfirmed,
        };
        self.elsewhere(blob, is_here).0.max(here)
    }

    pub(crate) fn is_readable(&self, blob: BlobId) -> bool {
        self.hoard.copy(blob).is_some() || self.elsewhere(blob, false).1
    }

    pub(crate) fn is_in_touch(&self) -> bool {
        self.view.is_in_touch()
    }

    fn elsewhere(&self, blob: BlobId, is_here: bool) -> (Grade, bool) {
        let (view, target) = (self.view, self.view.target(None));
        let judge = |placement: &Placement| {
            let usual = view.community.assess(placement, target);
            let wary = view.wary_if_other().map_or(usual, |it| it.assess(placement, target));
            let grade = match wary.losses {
                Some(losses) => Grade::Out(losses.min(view.community.settings().tolerate.into())),
                None if usual.losses.is_some() => Grade::Unconfirmed,
                None => Grade::Gone,
            };
            (grade, usual.available())
        };
        *self.by_blob.lock().entry((blob, is_here)).or_insert_with(|| {
            let placement = view.placement(blob).without(view.me);
            *self.by_placement.lock().entry(placement).or_insert_with_key(judge)
        })
    }
}
