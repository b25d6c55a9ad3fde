//! Says how a shared folder stands, and what it waits for.

use std::time::Duration;

use futures_util::future::join_all;
use nines_codec::{BlobId, BlobRef};
use nines_policy::Reason;

use super::Sharing;
use crate::api::response::{self, Folder, Problem, Sharer, Standing, State};
use crate::catalog::Item;
use crate::directory::published::Publication;
use crate::directory::{Grades, View};
use crate::error::Result;
use crate::folders::{Shown, path_of};
use crate::ops::Offload;
use crate::ops::job::Job;
use crate::proto::contract::{About, Kind};
use crate::proto::folder::{Role, Share};
use crate::proto::link::Form;
use crate::runtime::{self, Rule};

/// Whether a joined folder is up to date. Each text is the rest of a sentence that starts "it waits".
pub(super) enum Outlook {
    Done,
    /// It is, and its changes are going to more members.
    Spreading,
    Moving(&'static str),
    /// For members.
    Waiting(String),
    /// For its user.
    Stuck(String),
}

/// A folder as the commands see it that take a link.
pub(in crate::ops) fn item(share: &Share) -> Item {
    let (kind, name) = (Kind::Published(Form::Shared), share.name.clone().into());
    let about = About { kind, name, size: 0, files: 0, tags: Vec::new(), time: 0 };
    Item {
        root: BlobRef { id: share.id().0, size: 0 },
        about,
        target: None,
        own: false,
        hoarded: false,
    }
}

fn publication(share: &Share) -> Publication {
    let Item { root, about, .. } = item(share);
    Publication { link: share.id().link(), root, publisher: share.owner, about }
}

impl Sharing {
    fn rows(&self, view: &View, share: &Share, shown: &Shown, blobs: &[BlobRef]) -> Standing {
        self.assessor.standing_of(
            view,
            &Item { target: shown.target, own: true, ..item(share) },
            blobs,
        )
    }

    /// A member with an up-to-date copy counts toward the nines. It does not toward survival, since
    /// one bad edit reaches every copy.
    fn standing(&self, view: &View, share: &Share, shown: &Shown) -> Standing {
        if shown.blobs.is_empty() {
            return Standing::unavailable("no member that is online has its files yet");
        }
        let mut standing = self.rows(view, share, shown, &shown.blobs);
        let copies = shown.copies.iter().filter(|(_, is_current)| *is_current);
        let copies = Vec::from_iter(copies.filter_map(|(member, _)| view.index(*member)));
        let with_copies = |blob: &BlobRef| {
            let mut placement =
                copies.iter().fold(view.placement(blob.id), |all, &it| all.without(it));
            placement.hoarders.extend(&copies);
            placement.hoarders.sort_unstable();
            placement
        };
        let placements = std::collections::BTreeSet::from_iter(shown.blobs.iter().map(with_copies));
        let whole = view.wary().assess_all(&Vec::from_iter(&placements), view.target(None));
        standing.nines = whole.nines.get();
        match standing.state {
            State::Safe if whole.nines < view.target(None) => {
                standing.set(State::Limited, Some(Reason::Uptime.to_string()));
                standing.advice.extend(standing.reason.clone());
            }
            State::Limited
                if whole.nines >= view.target(None)
                    && standing.losses >= view.community.settings().tolerate.into()
                    && view.wary_if_other().is_none() =>
            {
                standing.set(State::Safe, None);
            }
            State::Unavailable if whole.available() => standing.state = State::Limited,
            _ => {}
        }
        standing
    }

    pub(super) fn outlook(&self, view: &View, share: &Share) -> Outlook {
        let (id, seat) = (share.id(), self.catalog.seats().remove(&share.id()));
        let Some(shown) = self.folders.task(id).map(|task| task.shown.borrow().clone()) else {
            return Outlook::Stuck("to be joined".into());
        };
        if seat.is_some_and(|seat| seat.is_paused) {
            return Outlook::Stuck("for `nines folder resume`".into());
        } else if let Some(why) = shown.stopped {
            return Outlook::Stuck(format!("for this to be mended: {why}"));
        } else if shown.is_busy {
            return Outlook::Moving("for files to be read and written");
        } else if shown.held > 0 {
            return Outlook::Stuck(format!(
                "for a word on {} deletions, which are most of its files: `nines folder confirm` lets them through, and `nines folder rewind` brings the files back",
                shown.held
            ));
        }
        let (grades, board) =
            (Grades::new(view, &self.assessor.storage.hoard), &self.folders.handles.board);
        let is_own = !shown.own_blobs.is_empty();
        let mut staged = shown.own_blobs.clone();
        staged.retain(|blob| self.assessor.storage.hoard.claims(blob.id));
        let is_spreading =
            !staged.is_empty() && self.rows(view, share, &shown, &staged).state == State::Spreading;
        let is_out = shown.own_blobs.iter().all(|blob| grades.of(blob.id).is_out());
        let is_known = !is_own
            || shown.is_posted
                && board.is_told(id)
                && board.is_told(crate::proto::folder::FolderId::OFFERS);
        match (shown.waiting, is_out && is_known) {
            (_, false) if is_spreading => Outlook::Moving("for this machine's changes to be sent"),
            (Some(why), _) => Outlook::Waiting(why),
            (None, false) => Outlook::Waiting(
                "for members with room to be online, since only this machine has its last changes"
                    .into(),
            ),
            (None, true) if is_spreading => Outlook::Spreading,
            (None, true) => Outlook::Done,
        }
    }

    pub(super) async fn describe(&self, share: &Share, job: &Job) -> Result<Folder> {
        let shown = match self.folders.task(share.id()) {
            Some(task) => task.shown.borrow().clone(),
            None => self.folders.survey(share, &job.cancelled).await,
        };
        let share = share.clone();
        Ok(self.blocking(move |this| this.folder(&share, shown)).await)
    }

    fn folder(&self, share: &Share, shown: Shown) -> Folder {
        let (view, id, me) = (self.locator.view(), share.id(), self.roster.me());
        let (seat, share) = (
            self.catalog.seats().remove(&id),
            &self.catalog.shares().remove(&id).unwrap_or(share.clone()),
        );
        let path = seat.as_ref().and_then(path_of);
        let waiting = seat.as_ref().filter(|_| path.is_some() || !shown.own_blobs.is_empty());
        let waiting = waiting.and_then(|_| match self.outlook(&view, share) {
            Outlook::Done | Outlook::Spreading => None,
            Outlook::Moving(why) => Some(why.into()),
            Outlook::Waiting(why) | Outlook::Stuck(why) => Some(why),
        });
        let held = waiting.as_ref().filter(|_| shown.held > 0).map(|why| format!("it waits {why}"));
        let whole = shown.stopped.clone().or(held).map(|why| Problem { path: String::new(), why });
        let problems = shown
            .problems
            .iter()
            .map(|(path, why)| Problem { path: path.to_string(), why: why.clone() });
        let sharer = |&member: &_| {
            let copy = shown.copies.iter().find(|(it, _)| *it == member);
            let (joined, current) =
                (copy.is_some(), copy.is_some_and(|(_, is_current)| *is_current));
            let writable = share.role(member) == Role::Writer;
            Sharer {
                member: member.to_string(),
                name: self.roster.name(member),
                writable,
                joined,
                current,
            }
        };
        let named = share.grants.iter().filter(|(_, grant)| grant.role > Role::None);
        Folder {
            folder: id.to_string(),
            link: id.link().to_string(),
            name: share.name.clone(),
            owner: share.owner.to_string(),
            writable: share.role(me) == Role::Writer,
            public: share.is_public,
            paused: seat.is_some_and(|seat| seat.is_paused),
            files: shown.files,
            size: shown.size,
            pending: shown.pending,
            held: shown.held,
            conflicts: shown
                .conflicts
                .iter()
                .filter(|_| path.is_some())
                .map(ToString::to_string)
                .collect(),
            path: path.map(|path| path.to_string_lossy().into()),
            problems: whole.into_iter().chain(problems).collect(),
            waiting,
            members: named.map(|(member, _)| sharer(member)).collect(),
            standing: self.standing(&view, share, &shown),
        }
    }

    /// `status` of a folder's link.
    pub(in crate::ops) async fn locate(&self, id: BlobId, job: &Job) -> Result<response::File> {
        let share = self.by_link(id).await?;
        let Folder { files, size, standing, path, .. } = self.describe(&share, job).await?;
        let file = crate::ops::standing::file(&item(&share), standing);
        Ok(response::File {
            files,
            size,
            private: !share.is_public,
            listed: path.is_some(),
            ..file
        })
    }

    /// The folders that this member may read, by their names alone.
    pub(in crate::ops) async fn readable(&self) -> Result<Vec<Publication>> {
        Ok(self.blocking(Self::known).await?.iter().map(publication).collect())
    }

    /// The folders that are shared with everyone, as `browse` lists them.
    pub(in crate::ops) async fn public(&self, job: &Job) -> Result<Vec<Publication>> {
        /// How long a folder's size and time are waited for.
        const PATIENCE: Duration = Duration::from_millis(600);
        let mut shares = self.blocking(Self::known).await?;
        shares.retain(|share| share.is_public);
        let describe = |share: Share| async move {
            let mut public = publication(&share);
            let about = &mut public.about;
            let look = async {
                let heads = self.folders.newest(&share).await.unwrap_or_default();
                about.time = heads.iter().map(|head| head.time).max().unwrap_or(0);
                self.describe(&share, job)
                    .await
                    .map(|it| (about.size, about.files) = (it.size, it.files))
            };
            runtime::timeout(PATIENCE, look).await.ok();
            public
        };
        Ok(join_all(shares.into_iter().map(describe)).await)
    }

    fn joined_shares(&self) -> Vec<Share> {
        let (seats, mut shares) = (self.catalog.seats(), self.catalog.shares());
        seats
            .values()
            .filter(|it| it.path.is_some())
            .filter_map(|it| shares.remove(&it.folder))
            .collect()
    }

    /// What `status` says of the folders that need their user, or whose changes are only here.
    pub(in crate::ops) fn warnings(&self, view: &View) -> Vec<String> {
        let (mut warnings, seats) = (Vec::new(), self.catalog.seats());
        for share in self.joined_shares().iter().filter(|_| Rule::SilenceIsAFault.holds()) {
            let (name, is_paused) =
                (&share.name, seats.get(&share.id()).is_some_and(|it| it.is_paused));
            if let Outlook::Waiting(why) | Outlook::Stuck(why) = self.outlook(view, share) {
                warnings.extend(
                    (!is_paused).then(|| format!("the shared folder {name:?} waits {why}")),
                );
            }
            let Some(task) = self.folders.task(share.id()) else { continue };
            if let [(path, why), others @ ..] = &task.shown.borrow().problems[..] {
                let place = if path.is_top() { String::new() } else { format!(" at {path:?}") };
                let more = if others.is_empty() {
                    String::new()
                } else {
                    format!("; `nines folder list` has {} more", others.len())
                };
                warnings.push(format!("in the shared folder {name:?}{place}: {why}{more}"));
            }
        }
        warnings
    }

    /// Why this member should not leave the community yet.
    pub(in crate::ops) fn what_leaving_strands(&self) -> Option<String> {
        let (me, seats) = (self.roster.me(), self.catalog.seats());
        self.catalog.shares().into_values().filter(|it| seats.contains_key(&it.id())).find_map(|share| {
            let (name, shown) = (&share.name, self.folders.task(share.id())?.shown.borrow().clone());
            let is_taken_up = shown.copies.iter().any(|&(it, is_current)| it != me && is_current && share.role(it) == Role::Writer);
            if share.owner == me {
                Some(format!("this member owns the shared folder {name:?}, whose members nobody could change after it; end it with `nines folder delete`, or leave anyway with --force"))
            } else {
                (!shown.own_blobs.is_empty() && !is_taken_up).then(|| format!("no other writer has this member's last changes to the shared folder {name:?} yet, and none would take them once it has left; wait for one, or leave anyway with --force"))
            }
        })
    }
}
