//! Which snapshots may age out: those that a rule does not keep, and that a later one stands in for.
//!
//! A snapshot of a disk that was not mounted, or of a folder that could not be read, must not push
//! the good ones out. So each notes how its source looked, in the tags of its sealed label, which
//! come back with a recovery.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nines_archive::{Disk, Retention};

use crate::api::response::{Origin, Spared};
use crate::catalog::Item;
use crate::proto::contract::{Kind, timestamp};

/// Disks that one snapshot notes, and characters of each one's path. A label has little room.
const MAX_DISKS: usize = 16;
const MAX_DISK_PATH_CHARS: usize = 48;
/// Files that must be gone before "most of them" means anything.
const FEW_FILES: u64 = 5;
/// How long each new snapshot goes on warning that an earlier one had more.
const WARNING_TIME: Duration = Duration::from_secs(30 * 86_400);

/// How a snapshot's source looked. One of release 1 has no marks, and counts as whole.
pub(super) struct Marks {
    /// Paths that could not be read.
    lacks: u64,
    /// Each is an id in hex, a blank, and where it is mounted in the source.
    disks: Vec<String>,
}

impl Marks {
    pub(super) fn new(lacks: u64, disks: &[Disk]) -> Self {
        let describe = |disk: &Disk| {
            format!("{:08x} {:.MAX_DISK_PATH_CHARS$}", disk.id, disk.path.to_string_lossy())
        };
        Self { lacks, disks: disks.iter().take(MAX_DISKS).map(describe).collect() }
    }

    pub(super) fn of(snapshot: &Item) -> Self {
        let tagged = |key| snapshot.about.tags.iter().filter_map(move |tag| tag.strip_prefix(key));
        let lacks = tagged("lacks ").find_map(|count| count.parse().ok()).unwrap_or(0);
        Self { lacks, disks: tagged("disk ").map(Into::into).collect() }
    }

    pub(super) fn to_tags(&self) -> Vec<String> {
        let lacks = (self.lacks > 0).then(|| format!("lacks {}", self.lacks));
        lacks.into_iter().chain(self.disks.iter().map(|disk| format!("disk {disk}"))).collect()
    }

    pub(super) fn is_whole(&self) -> bool {
        self.lacks == 0
    }
}

/// How the source of `later` looks like another, or like a remnant of the one that `earlier` had.
fn change(earlier: &Item, later: &Item) -> Option<String> {
    let (before, now) = (Marks::of(earlier).disks, Marks::of(later).disks);
    let lost = before.iter().find(|disk| !now.is_empty() && !now.contains(disk));
    let (had, has) = (earlier.about.files, later.about.files);
    match lost.and_then(|disk| disk.split_once(' ')) {
        Some((_, "")) => Some("the source is on another disk, or its disk is not mounted".into()),
        Some((_, path)) => Some(format!("the disk at {path:?} in the source is not mounted")),
        None => (had >= has + FEW_FILES && has < had - has)
            .then(|| format!("most of the files are gone: {has} are left of {had}")),
    }
}

/// Why `later` cannot stand in for `earlier`, if it cannot.
fn shortfall(earlier: &Item, later: &Item) -> Option<String> {
    let is_worse = Marks::of(earlier).is_whole() && !Marks::of(later).is_whole();
    change(earlier, later).or(is_worse.then(|| "some paths could not be read".into()))
}

/// Why none of the `later` snapshots stands in for this one. It is the reason of the newest.
fn reason_to_spare(snapshot: &Item, later: &[&Item]) -> Option<String> {
    later.iter().try_fold(None, |_, later| shortfall(snapshot, later).map(Some))?
}

/// The snapshots that go, and those that only stay because no later one stands in for them. A rule
/// applies to each path by itself, and never takes its newest whole snapshot that `survives` this machine.
/// `now` is a time that has surely come.
pub(super) fn outlived(
    snapshots: &[Item],
    (keep, now): (Retention, u64),
    survives: impl Fn(&Item) -> bool,
) -> (Vec<Item>, Vec<Spared>) {
    // After a wrong clock all snapshots bear its date. A calendar would take them for one day's, and
    // would drop a real day, month or year to make room for that one.
    let by_calendar = keep != Retention { last: keep.last, ..Retention::default() };
    let is_undated = |item: &Item| by_calendar && item.about.time > now;
    let mut by_path = BTreeMap::<&[u8], Vec<&Item>>::new();
    snapshots.iter().for_each(|item| by_path.entry(&item.about.name).or_default().push(item));
    let (mut going, mut spared) = (Vec::new(), Vec::new());
    for items in by_path.into_values() {
        let times: Vec<_> = items.iter().map(|item| moment(item.about.time)).collect();
        let dated = items.iter().take_while(|item| !is_undated(item)).count();
        let survivor = items.iter().rposition(|item| Marks::of(item).is_whole() && survives(item));
        for (nth, kept) in keep.keeps(&times[..dated]).into_iter().enumerate() {
            let item = items[nth];
            if kept {
                continue;
            }
            let alone = || {
                (survivor == Some(nth)).then(|| "no snapshot would survive this machine yet".into())
            };
            match reason_to_spare(item, &items[nth + 1..]).or_else(alone) {
                Some(why) => spared.push(Spared { snapshot: item.root.id.to_string(), why }),
                None => going.push(item.clone()),
            }
        }
    }
    (going, spared)
}

/// What to tell the user of the newest of one source's `snapshots`, which are oldest first.
pub(super) fn warning(snapshots: &[Item]) -> Option<String> {
    let all: Vec<_> = snapshots.iter().collect();
    let (newest, earlier) = all.split_last()?;
    let warn = |(nth, item): (usize, &&Item)| {
        let age = Duration::from_millis(newest.about.time.saturating_sub(item.about.time));
        let is_fuller = item.about.files > newest.about.files && age < WARNING_TIME;
        let why = change(item, newest).filter(|_| is_fuller || nth + 1 == earlier.len())?;
        reason_to_spare(item, &all[nth + 1..])?;
        let (path, id) = (String::from_utf8_lossy(&item.about.name), item.root.id.to_string());
        Some(format!(
            "in the backup of {path:?}, {why}; snapshot {id:.12} stays until that is mended, or until `nines forget {id:.12}`"
        ))
    };
    earlier.iter().enumerate().rev().find_map(warn)
}

pub(super) fn moment(unix_millis: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(unix_millis)
}

/// What a restore says of `item`, if that is a snapshot.
pub(super) fn origin(item: &Item) -> Option<Origin> {
    (item.about.kind == Kind::Snapshot).then(|| Origin {
        snapshot: item.root.id.to_string(),
        source: String::from_utf8_lossy(&item.about.name).into(),
        time: timestamp(item.about.time),
        whole: Marks::of(item).is_whole(),
    })
}

#[cfg(test)]
mod tests {
    use nines_codec::BlobRef;

    use super::*;
    use crate::proto::contract::About;

    const DISK: &str = "disk 0000000a ";
    const BELOW: &str = "disk 0000000b photos";
    const OTHER: &str = "disk 0000000c ";

    /// Takes a snapshot a day. Gives those that `--keep-last 1` spares, and whether the last warns.
    fn judge(days: &[(u64, &[&str])]) -> (Vec<usize>, bool) {
        let snapshot = |(&(files, tags), day): (&(u64, &[&str]), u64)| {
            let (tags, time) = (tags.iter().map(|&tag| tag.into()).collect(), day * 86_400_000);
            let about =
                About { kind: Kind::Snapshot, name: "/w".into(), size: 0, files, tags, time };
            Item {
                root: BlobRef::of(&day.to_le_bytes()),
                about,
                target: None,
                own: true,
                hoarded: false,
            }
        };
        let all: Vec<_> = days.iter().zip(0..).map(snapshot).collect();
        let (going, spared) =
            outlived(&all, (Retention { last: 1, ..Retention::default() }, 0), |_| true);
        assert_eq!(going.len() + spared.len() + 1, all.len());
        let day = |it: &Spared| all.iter().position(|item| item.root.id.to_string() == it.snapshot);
        (spared.iter().filter_map(day).collect(), warning(&all).is_some())
    }

    #[test]
    fn the_last_snapshot_before_a_disk_went_missing_stays_until_it_is_back() {
        let (good, lacking) = ((200, &[DISK, BELOW][..]), (150, &[DISK][..]));
        assert_eq!(judge(&[good, good, lacking, lacking]), (vec![1], true));
        assert_eq!(judge(&[good, lacking, good]), (vec![], false));
        assert_eq!(judge(&[good, (300, &[OTHER])]), (vec![0], true));
        assert_eq!(judge(&[(200, &[]), good]), (vec![], false), "release 1 noted no disks");
    }

    #[test]
    fn a_sudden_loss_of_most_files_is_held_against_a_snapshot_and_a_slow_one_is_not() {
        let files =
            |counts: &[u64]| judge(&Vec::from_iter(counts.iter().map(|&it| (it, &[DISK][..]))));
        assert_eq!(files(&[200, 200, 99, 99]), (vec![1], true));
        assert_eq!(files(&[200, 100, 50, 25]), (vec![], false));
        assert_eq!(files(&[4, 1]), (vec![], false));
        assert_eq!(files(&[[200].as_slice(), &[1; 31]].concat()), (vec![0], false));
    }

    #[test]
    fn the_newest_whole_snapshot_stays() {
        let (whole, holed) = ((9, &[DISK][..]), (8, &["lacks 1", DISK][..]));
        assert_eq!(judge(&[whole, whole, holed, holed]), (vec![1], false));
        assert_eq!(judge(&[whole, holed, whole]), (vec![], false));
    }
}
