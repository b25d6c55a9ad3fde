//! Shared folders on the virtual clock: long absences, idleness, lost packs and the limits.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use tempfile::TempDir;

use super::community::{Real, content, gather, scratch};
use crate::Drive;
use crate::api::drive::{Edit, Failure};
use crate::api::request::Share;
use crate::api::response::Folder;
use crate::runtime::{simulation, sleep};

const DAY: Duration = Duration::from_secs(86_400);
const SLOW: [(&str, &str); 3] =
    [("gossip-interval", "24h"), ("estimate-interval", "48h"), ("keep-history", "7d")];

/// Four members, of which the first two have joined a folder with these files.
struct Pair {
    nodes: Vec<Real>,
    disks: TempDir,
}

impl Pair {
    async fn new(settings: &[(&str, &str)], files: &[&str]) -> Self {
        let pair = Self { nodes: gather(4, settings).await, disks: scratch() };
        fs::create_dir(pair.path(0, "")).unwrap();
        files.iter().for_each(|name| pair.write(0, name, name));
        let mut share = Share::of(pair.path(0, ""));
        (share.name, share.with) = (Some("work".into()), vec![pair.nodes[1].seat.id.to_string()]);
        pair.nodes[0].client.share_folder(share).await.unwrap();
        pair.nodes[1].client.join_folder("work", pair.path(1, ""), Vec::new()).await.unwrap();
        pair.agree().await;
        pair
    }

    fn path(&self, member: usize, name: &str) -> PathBuf {
        self.disks.path().join(member.to_string()).join(name)
    }

    fn write(&self, member: usize, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(member, name), bytes).unwrap();
    }

    async fn sync(&self, member: usize) -> Folder {
        self.nodes[member].client.sync_folder("work", None).await.unwrap()
    }

    async fn agree(&self) {
        for member in [0, 1, 0, 1] {
            assert_eq!(self.sync(member).await.waiting, None);
        }
    }

    fn texts(&self, member: usize) -> Vec<String> {
        let files = fs::read_dir(self.path(member, "")).unwrap().map(|it| it.unwrap().path());
        let mut texts = Vec::from_iter(files.filter_map(|path| fs::read_to_string(path).ok()));
        texts.sort();
        texts
    }
}

#[test]
fn a_member_that_returns_after_a_year_merges_its_edits_although_the_history_is_gone() {
    simulation::run(async |_| {
        let pair = Pair::new(&SLOW, &["both", "deleted", "kept", "moved"]).await;
        pair.nodes[1].machine().suspend();
        pair.write(1, "both", "away");
        fs::rename(pair.path(1, "moved"), pair.path(1, "elsewhere")).unwrap();
        for name in ["deleted", "moved"] {
            fs::remove_file(pair.path(0, name)).unwrap();
        }
        for month in 0..12 {
            pair.write(0, "both", format!("month {month}"));
            sleep(31 * DAY).await;
        }
        assert_eq!(pair.nodes[0].client.history(pair.path(0, "both")).await.unwrap().len(), 1);
        pair.nodes[1].machine().resume();
        sleep(DAY).await;
        pair.agree().await;
        assert_eq!([pair.texts(0), pair.texts(1)], [["away", "kept", "month 11", "moved"]; 2]);
    });
}

#[test]
fn an_idle_folder_sends_nothing() {
    const USUAL: [(&str, &str); 2] = [("gossip-interval", "30s"), ("estimate-interval", "10m")];
    let sent_in_six_hours = async |nodes: &[Real]| {
        let mut sums = [0; 2];
        for sum in &mut sums {
            sleep(DAY / 4).await;
            for node in nodes {
                *sum += node.client.status().await.unwrap().traffic.sent;
            }
        }
        sums[1] - sums[0]
    };
    // Members check on each other's rows now and then, whatever those are of.
    let without = simulation::run(async |_| {
        let nodes = gather(4, &USUAL).await;
        nodes[0].publish(b"one").await;
        nodes[1].publish(b"two").await;
        sent_in_six_hours(&nodes).await
    });
    let with =
        simulation::run(async |_| sent_in_six_hours(&Pair::new(&USUAL, &["a"]).await.nodes).await);
    println!("{with} bytes with a folder, and {without} without");
    assert!(with < without * 11 / 10);
}

#[test]
fn a_pack_that_every_holder_has_lost_is_stored_again_from_a_members_disk() {
    simulation::run(async |_| {
        let pair = Pair::new(&SLOW, &[]).await;
        pair.write(0, "photo", content(50_000));
        pair.agree().await;
        sleep(DAY).await;
        for node in &pair.nodes {
            let rows =
                fs::read_dir(node.seat.home.join("store")).unwrap().map(|it| it.unwrap().path());
            rows.filter(|it| !it.to_string_lossy().contains("shelf-"))
                .filter(|it| it.metadata().unwrap().len() > 5_000)
                .for_each(|it| fs::remove_file(it).unwrap());
        }
        for node in &pair.nodes {
            node.client.verify(None).await.unwrap();
        }
        sleep(DAY / 24).await;
        let link = pair.nodes[0].client.folder("work").await.unwrap().link;
        let lost = async || pair.nodes[1].client.verify_all(&link).await.unwrap().lost;
        assert_eq!(lost().await, ["photo"]);
        sleep(5 * DAY).await;
        assert_eq!(lost().await, [""; 0]);
    });
}

#[test]
fn a_folder_that_passes_a_limit_stops_and_says_so_and_goes_on_once_it_is_within() {
    simulation::run(async |_| {
        let pair = Pair::new(&SLOW, &["a"]).await;
        let deep = pair.path(0, &"d/".repeat(201));
        fs::create_dir_all(&deep).unwrap();
        assert!(pair.sync(0).await.problems[0].why.contains("200 names"));
        fs::remove_dir_all(pair.path(0, "d")).unwrap();

        let mut stopped = None;
        for nth in 0..20 {
            pair.write(0, "a", nth.to_string());
            pair.sync(0).await;
            stopped = stopped.or(pair.nodes[1].client.folder("work").await.unwrap().problems.pop());
        }
        assert!(stopped.unwrap().why.contains("limit of 15 changes a minute"));
        sleep(DAY / 4).await;
        pair.agree().await;

        (0..700).for_each(|nth| pair.write(0, &nth.to_string(), ""));
        assert!(pair.sync(0).await.waiting.unwrap().contains("limit of 600 paths"));
        pair.nodes[0].publish(b"the rest goes on").await;
        (0..700).for_each(|nth| fs::remove_file(pair.path(0, &nth.to_string())).unwrap());
        pair.nodes[0].client.confirm_folder("work").await.unwrap();
        pair.agree().await;
        assert_eq!(pair.texts(1), ["19"]);
    });
}

#[test]
fn history_outlasts_a_clock_that_is_years_fast_or_slow() {
    for hours in [87_660, -87_660] {
        simulation::run(async |_| {
            let pair = Pair::new(&SLOW, &["a"]).await;
            let set_clock = |hours| pair.nodes[0].machine().set_clock(hours);
            for (text, clock) in [("b", 0), ("c", hours), ("d", hours), ("e", 0)] {
                set_clock(clock);
                pair.write(0, "a", text);
                pair.agree().await;
                sleep(DAY).await;
                let versions = pair.nodes[0].client.history(pair.path(0, "a")).await.unwrap();
                assert_eq!(versions.len(), usize::from(text.as_bytes()[0] - b'a') + 1, "{text}");
            }
        });
    }
}

#[test]
fn a_change_on_the_drive_that_writes_two_files_is_refused_and_empties_neither() {
    simulation::run(async |_| {
        let pair = Pair::new(&SLOW, &["a", "b"]).await;
        let (drive, mut edits) = (Drive::new(pair.nodes[0].client.home()), Vec::new());
        for path in [b"folders/work/a", b"folders/work/b"] {
            let replaces = Some(drive.stat(path).await.unwrap().tag);
            edits.push(Edit::Write { path: path.to_vec(), modified: None, replaces });
        }
        let mut change = drive.change().await.unwrap();
        change.send(b"new").await.unwrap();
        assert!(matches!(change.commit(edits).await, Err(Failure::Refused(_))));
        pair.agree().await;
        assert_eq!(pair.texts(0), ["a", "b"]);
    });
}
