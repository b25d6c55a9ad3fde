//! The drive's own folders, which list members, published things, shared folders and snapshots.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use nines_codec::{BlobId, BlobRef};
use nines_gossip::MemberId;

use super::names::{Claim, Id, Names};
use super::{Drive, tag};
use crate::api::drive::{Kind, Result, Stat};
use crate::catalog::Item;
use crate::directory::published::Publication;
use crate::proto::contract::{self, About};
use crate::proto::folder::{Role, Share};
use crate::proto::link::Form;
use crate::runtime::{self, Instant, blocking};

/// How long a list is good that this node makes alone, and one that it asks the members for.
const OWN_LIFE: Duration = Duration::from_millis(500);
const ASKED_LIFE: Duration = Duration::from_secs(5);
/// Things that have left a member's list and are asked after at a time. The rest stay until their turn.
const MAX_ASKED_AFTER: usize = 64;

/// One of the drive's own folders.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Section {
    Top,
    Community,
    Member(MemberId),
    Mine,
    Folders,
    Backups,
    /// The snapshots of one path.
    Source(Vec<u8>),
    /// A snapshot of a single file, which gets a folder around it.
    Snapshot(BlobId),
}

/// What a name in such a folder leads to.
#[derive(Clone)]
pub(super) enum Target {
    Section(Section),
    Blob(BlobRef),
    Archive(Arc<Item>),
    Snapshot(Arc<Item>),
    Shared(Arc<Share>),
}

#[derive(Clone)]
pub(super) struct Row {
    pub(super) stat: Stat,
    pub(super) target: Target,
    claim: Arc<Claim>,
}

pub(super) type Rows = Arc<BTreeMap<Vec<u8>, Row>>;

/// A section's last list, and until when it is good.
pub(super) type Listed = Option<(Rows, Instant)>;

pub(super) fn folder(millis: u64) -> Stat {
    let modified = ((millis / 1000) as i64, (millis % 1000) as u32 * 1_000_000);
    Stat { kind: Kind::Folder, size: 0, mode: 0o755, modified, tag: 0, is_writable: false }
}

fn row((id, name, time): (Id, &[u8], u64), stat: Stat, target: Target) -> Row {
    let claim = Claim { id, name: name.into(), is_file: stat.kind == Kind::File, time }.into();
    Row { stat, target, claim }
}

fn section_row(name: &[u8], id: &[u8], time: u64, section: Section) -> Row {
    row((*blake3::hash(id).as_bytes(), name, time), folder(time), Target::Section(section))
}

fn last_name(path: &[u8]) -> &[u8] {
    let is_slash = |&byte: &u8| std::path::is_separator(byte.into());
    path.rsplit(is_slash).find(|name| !name.is_empty()).unwrap_or(b"root")
}

impl Drive {
    pub(super) async fn rows(&self, section: &Section) -> Result<Rows> {
        let slot = self.state.sections.get(section);
        let mut listed = slot.lock().await;
        let old = match &*listed {
            Some((rows, until)) if Instant::now() < *until => return Ok(rows.clone()),
            listed => listed.as_ref().map(|(rows, _)| rows.clone()).unwrap_or_default(),
        };
        let began = Instant::now();
        let rows = self.name(section, self.gather(section, &old).await?).await;
        let life = if matches!(section, Section::Member(_)) { ASKED_LIFE } else { OWN_LIFE };
        *listed = Some((rows.clone(), runtime::next_look(began).max(Instant::now() + life)));
        Ok(rows)
    }

    async fn gather(&self, section: &Section, old: &Rows) -> Result<Vec<Row>> {
        let (resolver, started) = (&self.resolver, self.state.started);
        let snapshots = || resolver.catalog.snapshots().into_iter();
        Ok(match section {
            Section::Top => {
                let all = [
                    ("backups", Section::Backups),
                    ("community", Section::Community),
                    ("folders", Section::Folders),
                    ("mine", Section::Mine),
                ];
                all.map(|(name, it)| section_row(name.as_bytes(), name.as_bytes(), started, it))
                    .into()
            }
            Section::Community => {
                let member = |peer: crate::roster::Peer| {
                    let claim = (*peer.id.as_bytes(), peer.record.name.as_bytes(), 0);
                    row(claim, folder(started), Target::Section(Section::Member(peer.id)))
                };
                resolver.roster.peers().into_iter().map(member).collect()
            }
            Section::Member(member) => self.published(*member, old).await,
            Section::Mine => {
                let mut items = resolver.catalog.items();
                items.retain(|item| item.own && !item.is_snapshot());
                self.item_rows(items, old).await
            }
            Section::Folders => {
                let sharing = resolver.sharing.clone();
                let shared = |share: Share| {
                    let is_writable = share.role(resolver.roster.me()) == Role::Writer;
                    let (share, stat) = (Arc::new(share), Stat { is_writable, ..folder(started) });
                    row(
                        (*share.id().0.as_bytes(), share.name.as_bytes(), 0),
                        stat,
                        Target::Shared(share.clone()),
                    )
                };
                let mut shares = blocking(move || sharing.known()).await?;
                shares.retain(|share| share.role(resolver.roster.me()) > Role::None);
                shares.into_iter().map(shared).collect()
            }
            Section::Backups => {
                let firsts =
                    BTreeMap::from_iter(snapshots().rev().map(|it| (it.about.name, it.about.time)));
                let source = |(path, time): (Vec<u8>, u64)| {
                    section_row(last_name(&path), &path, time, Section::Source(path.clone()))
                };
                firsts.into_iter().map(source).collect()
            }
            Section::Source(path) => {
                let snapshot = |item: Item| {
                    let (id, time) = (item.root.id, item.about.time);
                    let name = format!("{:.19}Z", contract::timestamp(time).replace(':', "-"));
                    row(
                        (*id.as_bytes(), name.as_bytes(), time),
                        folder(time),
                        Target::Snapshot(item.into()),
                    )
                };
                snapshots().filter(|item| item.about.name == *path).map(snapshot).collect()
            }
            Section::Snapshot(id) => {
                let Some(item) = resolver.catalog.item(*id).map(Arc::new) else {
                    return Ok(Vec::new());
                };
                let stat = self.archive_stat(&item, Vec::new()).await?;
                vec![row(
                    (*id.as_bytes(), last_name(&item.about.name), 0),
                    stat,
                    Target::Archive(item.clone()),
                )]
            }
        })
    }

    /// What a member has published. What was listed before stays while its holders are only off.
    async fn published(&self, member: MemberId, old: &Rows) -> Vec<Row> {
        let locator = &self.resolver.locator;
        let item = |Publication { root, about, .. }| Item {
            root,
            about,
            target: None,
            own: false,
            hoarded: false,
        };
        let items = locator.published(Some(member), usize::MAX).await.into_iter().map(item);
        let mut rows = self.item_rows(items.collect(), old).await;
        let (listed, view) =
            (BTreeSet::from_iter(rows.iter().map(|row| row.claim.id)), locator.view());
        let mut absent =
            Vec::from_iter(old.values().filter(|row| !listed.contains(&row.claim.id)).cloned());
        absent.retain(|row| {
            view.members_of(&view.placement(BlobId::from_bytes(row.claim.id))).next().is_some()
        });
        absent.sort_by_cached_key(|_| runtime::random::<u32>());
        let asked = absent
            .iter()
            .take(MAX_ASKED_AFTER)
            .map(|row| locator.withdrawer(BlobId::from_bytes(row.claim.id)));
        let mut withdrawers = join_all(asked).await.into_iter();
        rows.extend(absent.into_iter().filter(|_| withdrawers.next().flatten().is_none()));
        rows
    }

    async fn item_rows(&self, items: Vec<Item>, old: &Rows) -> Vec<Row> {
        let files = old.values().filter(|row| row.stat.kind == Kind::File);
        let (known, mut rows) =
            (BTreeMap::from_iter(files.map(|row| (row.claim.id, &row.stat))), Vec::new());
        for item in items.into_iter().map(Arc::new) {
            let (id, About { kind, name, files, time, .. }) =
                (*item.root.id.as_bytes(), &item.about);
            let (stat, target) = match kind {
                contract::Kind::Published(Form::File) => {
                    let (size, tag) = (item.root.size, tag(&id));
                    (
                        Stat { kind: Kind::File, size, mode: 0o644, tag, ..folder(*time) },
                        Target::Blob(item.root),
                    )
                }
                // Only its root says whether it is a file, or a folder with one.
                contract::Kind::Published(Form::Private(_)) if *files == 1 => {
                    let stat = match known.get(&id) {
                        Some(&stat) => Ok(stat.clone()),
                        None => self.archive_stat(&item, Vec::new()).await,
                    };
                    (stat.unwrap_or(folder(*time)), Target::Archive(item.clone()))
                }
                _ => (folder(*time), Target::Archive(item.clone())),
            };
            rows.push(row((id, name, *time), stat, target));
        }
        rows
    }

    async fn name(&self, section: &Section, rows: Vec<Row>) -> Rows {
        let (db, section) = (self.db.clone(), section.clone());
        let name = move || {
            let key = match &section {
                Section::Member(member) => format!("names of {member}"),
                Section::Source(path) => format!("names of {}", blake3::hash(path)),
                Section::Community => "names of members".into(),
                Section::Mine => "names of items".into(),
                Section::Folders => "names of folders".into(),
                Section::Backups => "names of sources".into(),
                Section::Top | Section::Snapshot(_) => {
                    return BTreeMap::from_iter(
                        rows.into_iter().map(|row| (row.claim.name.clone(), row)),
                    );
                }
            };
            let old: Names = db.get(&key).ok().flatten().unwrap_or_default();
            let mut names = old.clone();
            let given = names.give(&Vec::from_iter(rows.iter().map(|row| &*row.claim)));
            if names != old {
                // On a full disk the drive still reads.
                db.set(&key, &names).ok();
            }
            let latest = rows.last().filter(|_| matches!(section, Section::Source(_))).cloned();
            BTreeMap::from_iter(
                given.into_iter().zip(rows).chain(latest.map(|it| ("latest".into(), it))),
            )
        };
        blocking(name).await.into()
    }
}
