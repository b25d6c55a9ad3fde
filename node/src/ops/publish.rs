//! `publish` and `unpublish`.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufWriter};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nines_archive::{Archive, Earlier, Key, Note, Saving};
use nines_codec::{BlobRef, MAX_BLOB_LEN};
use nines_platform::Stat;
use nines_platform::path::real;
use nines_policy::Settings;

use super::job::Job;
use super::standing::Assessor;
use super::{Offload, Transfers};
use crate::api::Phase;
use crate::api::request::Publish;
use crate::api::response::{self, Notes, State};
use crate::catalog::{Catalog, Item, Pins};
use crate::directory::Locator;
use crate::error::{Context, Error, Result};
use crate::fetch::reader::Blobs;
use crate::home::Home;
use crate::proto::contract::{About, Contract, Kind, MAX_TAGS};
use crate::proto::link::{Form, Pasted};
use crate::roster::Roster;
use crate::runtime;
use crate::search::Finder;
use crate::storage::Storage;
use crate::storage::hoard::{self, Keep};
use crate::upkeep::keeper::Keeper;
use crate::upkeep::reconcile::Reconciler;
use crate::upkeep::sink::{HoardSink, Sinks};

/// Bytes in a tag, and in a file's name.
const MAX_TAG_LEN: usize = 64;
const MAX_NAME_LEN: usize = 255;
/// How often a file that changes meanwhile is read, before it is taken as it was read.
const READ_ATTEMPTS: usize = 3;

/// What is now on this machine, and not yet listed.
struct Stored {
    form: Form,
    /// The root first.
    blobs: Vec<BlobRef>,
    size: u64,
    files: u64,
    notes: Notes,
}

/// Publishes and withdraws.
#[derive(Clone)]
pub(crate) struct Publisher {
    pub(crate) home: Home,
    pub(crate) locator: Locator,
    pub(crate) roster: Roster,
    pub(crate) storage: Storage,
    pub(crate) catalog: Catalog,
    pub(crate) sinks: Sinks,
    pub(crate) finder: Finder,
    pub(crate) reconciler: Reconciler,
    pub(crate) keeper: Arc<Keeper>,
    pub(crate) assessor: Assessor,
    pub(crate) transfers: Transfers,
}

impl Publisher {
    pub(crate) async fn publish(&self, request: Publish, job: &Job) -> Result<response::File> {
        let (wait, started, storing) = (request.wait, runtime::Instant::now(), job.clone());
        self.roster.check_membership()?;
        let transfer = self.transfers.acquire().await;
        let (item, contracts, notes) =
            self.blocking(move |this| this.store_and_list(request, &storing)).await?;
        drop(transfer);
        self.finder.index_soon(item.root.id);
        job.report(Phase::Placing, 0, Some(item.about.size))?;
        // Members that have these bytes already must hear that this one wants them too.
        self.reconciler.announce(contracts, false).await;
        let standing = self.assessor.settle(&item, wait, started, job).await?;
        let file = response::File { notes, ..super::standing::file(&item, standing) };
        if wait.until_placed && file.standing.state != State::Spreading {
            let left =
                wait.timeout.map_or(Duration::MAX, |all| all.saturating_sub(started.elapsed()));
            let progress = |done| job.report(Phase::Indexing, done, Some(item.about.size));
            let findable =
                runtime::timeout(left, self.finder.make_findable(item.root.id, progress));
            let findable = findable.await;
            self.catalog.check_listed(&item)?;
            findable.map_err(|_| {
                Error::TimedOut(format!(
                    "; {} is placed, and the node goes on indexing it",
                    file.link
                ))
            })??;
        }
        Ok(file)
    }

    fn store_and_list(&self, request: Publish, job: &Job) -> Result<(Item, Vec<Contract>, Notes)> {
        let usage = |why: String| Error::Usage(why);
        let target = request
            .target
            .map(Settings::validate_target)
            .transpose()
            .map_err(|why| usage(why.to_string()))?;
        if request.tags.len() > MAX_TAGS || request.tags.iter().any(|tag| tag.len() > MAX_TAG_LEN) {
            return Err(usage(format!(
                "a file takes at most {MAX_TAGS} tags of {MAX_TAG_LEN} bytes each"
            )));
        }
        let name = name(&request)?;
        job.caller.check_landmark()?;
        let mut sink = match request.in_place {
            true => self.sinks.in_place(job.waiting(), target, request.wait.timeout)?,
            false => self.sinks.hoarding(job.waiting()),
        };
        let is_folder = request.path.as_ref().is_some_and(|path| Path::new(path).is_dir());
        let last = (is_folder && !request.private).then(|| self.last_version(&name)).flatten();
        let listed = self.store(&request, (&name, last.as_ref()), &mut sink, job).and_then(
            |Stored { form, blobs, size, files, notes }| {
                let about = About {
                    kind: Kind::Published(form),
                    name: name.into_encoded_bytes(),
                    size,
                    files,
                    tags: request.tags,
                    time: runtime::unix_millis(),
                };
                let known = self.catalog.item(blobs[0].id);
                let about = About {
                    time: known.as_ref().map_or(about.time, |known| known.about.time),
                    ..about
                };
                let hoarded = !request.in_place || known.is_some_and(|known| known.hoarded);
                let item = Item { root: blobs[0], about, target, own: true, hoarded };
                let last = last.as_ref().filter(|_| form == Form::Folder);
                Ok((self.catalog.add_after(last, &item, &blobs, &[])?, item, blobs, notes))
            },
        );
        let released = sink.pins.release(listed.as_ref().map_or(&[], |(_, _, blobs, _)| blobs));
        let (contracts, item, _, notes) = listed?;
        released.map(|()| (item, contracts, notes))
    }

    /// The newest public folder of this member's that has this name.
    fn last_version(&self, name: &OsStr) -> Option<Item> {
        self.catalog.items().into_iter().rfind(|Item { own, about, .. }| {
            *own && about.kind == Kind::Published(Form::Folder)
                && about.name == name.as_encoded_bytes()
        })
    }

    /// The pieces of `last` that are in the hoard. They stay there until the new version is listed.
    fn pieces_of(&self, last: &Item, pins: &mut Pins, job: &Job) -> Option<Earlier> {
        let mut at_hand = |blob: BlobRef| {
            pins.add(blob.id);
            self.storage
                .hoard
                .copy(blob.id)
                .is_some_and(|it| it.keep == Keep::Hoarded && !it.in_place)
        };
        at_hand(last.root).then_some(())?;
        let blobs = Blobs::until(&self.keeper.fetcher, &job.cancelled);
        Earlier::of(&Archive::open(&blobs, last.root, None).ok()?, at_hand).ok()
    }

    fn store(
        &self,
        request: &Publish,
        (name, last): (&OsStr, Option<&Item>),
        sink: &mut HoardSink,
        job: &Job,
    ) -> Result<Stored> {
        let key = request.private.then(|| Key::from_bytes(runtime::random()));
        let plain = |(blob, notes): (BlobRef, Notes)| Stored {
            form: Form::File,
            blobs: vec![blob],
            size: blob.size,
            files: 1,
            notes,
        };
        let saved = match (request.path.as_deref().map(Path::new), &key) {
            (None, None) => {
                return Ok(plain((self.store_stream(&mut sink.pins, job)?, Notes::default())));
            }
            (None, Some(key)) => nines_archive::save_stream(
                name.as_ref(),
                job.clone(),
                key,
                sink,
                job.watch(Phase::Reading, None),
            )?,
            (Some(path), _) => {
                let found = path.metadata().on("read", path)?;
                if found.is_file() && key.is_none() {
                    return self.store_file(path, request.in_place, &mut sink.pins, job).map(plain);
                }
                let earlier = last.and_then(|last| self.pieces_of(last, &mut sink.pins, job));
                let uploads = real(&self.home.uploads());
                let is_upload =
                    uploads.is_ok_and(|top| real(path).is_ok_and(|it| it.starts_with(top)));
                let protect = Vec::from_iter((!is_upload).then(|| self.home.path().to_owned()));
                let mut saving = Saving::default();
                (saving.key, saving.protect, saving.earlier) =
                    (key.as_ref(), &protect, earlier.as_ref());
                saving.max_blob_len = sink.max_blob_len();
                let watch = job.watch(Phase::Reading, found.is_file().then_some(found.len()));
                saving.save(path, sink, watch)?.0
            }
        };
        Ok(Stored {
            form: key.map_or(Form::Folder, |key| Form::Private(*key.as_bytes())),
            blobs: saved.blobs.iter().map(|&(blob, _)| blob).collect(),
            size: saved.summary.size,
            files: saved.summary.files,
            notes: saved.notes.into(),
        })
    }

    fn store_stream(&self, pins: &mut Pins, job: &Job) -> Result<BlobRef> {
        let hoard = &self.storage.hoard;
        let mut draft = BufWriter::with_capacity(1 << 20, hoard.draft()?);
        let mut done = 0;
        while let len @ 1.. = io::copy(&mut io::Read::take(job.clone(), 8 << 20), &mut draft)? {
            done += len;
            job.report(Phase::Reading, done, None)?;
        }
        hoard.commit(
            draft.into_inner().map_err(io::IntoInnerError::into_error)?,
            Keep::Hoarded,
            |blob| pins.add(blob),
        )
    }

    fn store_file(
        &self,
        path: &Path,
        in_place: bool,
        pins: &mut Pins,
        job: &Job,
    ) -> Result<(BlobRef, Notes)> {
        let (hoard, home) = (&self.storage.hoard, self.home.path());
        let original = real(path).on("read", path)?;
        if original.starts_with(real(home).on("read", home)?) {
            return Err(nines_archive::Error::Protected {
                path: path.to_owned(),
                protected: home.to_owned(),
            }
            .into());
        }
        let stamp = |file: Stat| (file.size, file.modified, file.changed);
        for attempt in 1..=READ_ATTEMPTS {
            let file = File::open(path).on("read", path)?;
            let before = stamp(Stat::of(&file).on("read", path)?);
            if before.0 > MAX_BLOB_LEN {
                return Err(Error::Usage(format!(
                    "{path:?} is over the limit of 16 TiB for one file"
                )));
            }
            let progress = |done| Ok(job.report(Phase::Reading, done, Some(before.0))?);
            let unchanged = || Stat::of(&file).is_ok_and(|after| stamp(after) == before);
            if in_place {
                let tree = hoard::hash(&file, progress).on("read", path)?;
                if unchanged() {
                    pins.add(tree.blob().id);
                    return Ok((hoard.link(&original, &tree)?, Notes::default()));
                }
            } else {
                let draft = hoard.draft_of(&file, progress).on("copy", path)?;
                let changed = (!unchanged()).then(|| format!("{path:?}: {}", Note::KEPT_CHANGING));
                if changed.is_none() || attempt == READ_ATTEMPTS {
                    let notes = Notes { notes: Vec::from_iter(changed), failed: 0 };
                    return Ok((hoard.commit(draft, Keep::Hoarded, |blob| pins.add(blob))?, notes));
                }
            }
        }
        Err(Error::KeptChanging(path.to_owned()))
    }

    pub(crate) async fn unpublish(&self, link: &OsStr) -> Result<response::File> {
        let pasted = Pasted::parse(&super::names::listed(&self.catalog, &self.roster, link)?)?;
        if !pasted.path.is_empty() {
            return Err(Error::Usage(
                "only a whole folder can be unpublished; leave the path off the link".into(),
            ));
        }
        let item = self
            .catalog
            .item(pasted.root)
            .filter(|item| item.link().is_some())
            .ok_or(Error::NotListed)?;
        let listed = item.clone();
        let standing = self
            .blocking(move |this| this.assessor.standing(&this.locator.view(), &listed))
            .await?;
        let listed = item.clone();
        let withdrawals = self.blocking(move |this| this.catalog.unpublish(&listed)).await?;
        self.reconciler.announce(withdrawals, false).await;
        self.keeper.send_changes().await;
        Ok(super::standing::file(&item, standing))
    }
}

fn name(request: &Publish) -> Result<OsString> {
    let own = |path: &OsString| {
        let path = Path::new(path);
        path.file_name()
            .map(OsStr::to_owned)
            .or_else(|| Some(real(path).ok()?.file_name()?.to_owned()))
    };
    let name = request
        .name
        .clone()
        .or_else(|| request.path.as_ref().map_or(Some("stdin".into()), own))
        .unwrap_or("root".into());
    let is_plain = name.len() <= MAX_NAME_LEN && Path::new(&name).file_name() == Some(&name);
    is_plain.then(|| name.clone()).ok_or_else(|| {
        Error::Usage(format!("{name:?} is not a file name of at most {MAX_NAME_LEN} bytes"))
    })
}
