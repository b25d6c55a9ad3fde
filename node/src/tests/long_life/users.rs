//! What the users do, and what they are told.

use std::fs;
use std::time::UNIX_EPOCH;

use nines_codec::BlobId;

use super::machines::{DAY, Life, MINUTE};
use super::story::{Act, Step, USERS};
use crate::api::request::{Backup, Publish};
use crate::api::response::Snapshot;
use crate::api::{Retention, Wait};
use crate::proto::link::{Form, Link};
use crate::runtime::{sleep, unix_millis};
use crate::tests::community::{content, scratch};

const WAIT: Wait = Wait { until_placed: true, timeout: Some(MINUTE) };
/// Both users publish from these few files, so that they often publish the same.
const PUBLIC_FILES: usize = 3;

pub(super) fn time(snapshot: &Snapshot) -> u64 {
    let time = humantime::parse_rfc3339(&snapshot.time).unwrap();
    time.duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

impl Life {
    /// The user reads what the node says of everything.
    pub(super) async fn look(&mut self, user: usize) -> Vec<Snapshot> {
        let client = self.client(user);
        let (snapshots, files) = (client.snapshots().await.unwrap(), client.list().await.unwrap());
        let (expects, losses) = (&mut self.members[user].expects, self.losses);
        snapshots.iter().for_each(|it| expects.told(&it.snapshot, &it.standing, losses));
        files.iter().for_each(|it| expects.told(&it.link, &it.standing, losses));
        let is_at_risk = |newest: &&Snapshot| {
            !newest.standing.survives && time(newest) + DAY.as_millis() as u64 <= unix_millis()
        };
        if let Some(newest) = snapshots.last().filter(is_at_risk)
            && client.status().await.unwrap().warnings.is_empty()
        {
            self.fault("a backup is at risk with no warning", &newest.snapshot);
        }
        snapshots
    }

    /// The user's node is running.
    pub(super) async fn act(&mut self, Step { member: user, act, dice, .. }: Step) {
        let (snapshots, is_sure) = (self.look(user).await, self.is_heard(user).await);
        match act {
            Act::Publish if dice % 4 == 3 => self.publish_album(user, dice).await,
            Act::Publish => self.publish(user, content(20_000 + dice % PUBLIC_FILES), false).await,
            Act::PublishPrivately => self.publish(user, content(5_000 + dice % 999), true).await,
            Act::Withdraw => self.withdraw(user, dice).await,
            Act::BackUp => {
                self.edit(user, dice);
                self.back_up(user, false).await;
            }
            Act::Schedule if !self.members[user].expects.trees.is_empty() => {
                self.back_up(user, true).await;
                self.members[user].expects.schedule.get_or_insert(is_sure);
            }
            Act::KeepLast => self.keep_last(user, 1 + dice as u32 % 2).await,
            Act::Forget if !snapshots.is_empty() => {
                let name = snapshots[dice % snapshots.len()].snapshot.clone();
                self.forget(user, Some(name), Retention::default()).await;
            }
            Act::Undo => self.undo(user).await,
            _ => {}
        }
        self.look(user).await;
    }

    async fn publish(&mut self, user: usize, bytes: Vec<u8>, private: bool) {
        let how = Publish { private, wait: WAIT, ..Publish::default() };
        let link = match self.client(user).publish_stream(&bytes[..], how).await {
            Ok(file) => file.link,
            // It is published, and only the wait for it to be found by search has run out.
            Err(_) => Link { form: Form::File, root: BlobId::of(&bytes) }.to_string(),
        };
        self.members[user].expects.want_again(&link);
        self.files.insert(link, bytes);
    }

    /// Its versions differ in one note, and share the pack that has the photo.
    async fn publish_album(&mut self, user: usize, dice: usize) {
        let (above, photo) = (scratch(), content(22_000 + user));
        let album = above.path().join("album");
        fs::create_dir(&album).unwrap();
        fs::write(album.join("note"), content(100 + dice % 5)).unwrap();
        fs::write(album.join("photo"), &photo).unwrap();
        for name in ["note", "photo", "."] {
            fs::File::open(album.join(name)).unwrap().set_modified(UNIX_EPOCH).unwrap();
        }
        let client = self.client(user);
        let link = client.publish(&album, Publish::default()).await.unwrap().link;
        client.publish(&album, Publish { wait: WAIT, ..Publish::default() }).await.ok();
        self.members[user].expects.want_again(&link);
        self.files.insert(link, photo);
    }

    async fn withdraw(&mut self, user: usize, dice: usize) {
        let (client, other) = (self.client(user), USERS - 1 - user);
        let Some(file) = client.list().await.unwrap().into_iter().cycle().nth(dice % 99) else {
            return;
        };
        let is_shared = self.members[other].expects.promised.get(&file.link).copied();
        let all_know = is_shared.is_some_and(|it| it.has_rested) && self.losses == 0;
        let holders = async || {
            let holders = client.locate(&file.link).await.map(|it| it.standing.holders);
            holders.unwrap_or_default()
        };
        let before = holders().await;
        let is_sure = self.is_heard(user).await;
        // The other's file may be safe thanks to this member's whole copy, which goes at once.
        if is_shared.is_some() && !self.may_lose(usize::MAX) {
            return;
        }
        client.unpublish(&file.link).await.unwrap();
        self.members[user].expects.drop(&file.link, is_sure);
        sleep(MINUTE / 60).await;
        let after = holders().await;
        let mut gone = before.iter().filter(|old| after.iter().all(|it| it.member != old.member));
        if all_know && gone.any(|it| it.online) {
            self.fault("another's file was withdrawn", format!("{before:?} to {after:?}"));
        }
    }

    /// One large file is rewritten, one small one is added, and one stays as it is.
    fn edit(&mut self, user: usize, dice: usize) {
        let member = &mut self.members[user];
        let trees = &mut member.expects.trees;
        let mut tree = trees.last().map(|(_, tree)| tree.clone()).unwrap_or_default();
        let edits = [
            ("photo".to_owned(), content(30_000 + user)),
            ("mail".to_owned(), content(40_000 + dice % 9_999)),
            (format!("note {}", trees.len()), content(100 + dice % 400)),
        ];
        for (name, bytes) in edits {
            if tree.insert(name.clone(), bytes.clone()).is_none_or(|old| old != bytes) {
                fs::write(member.source.path().join(name), bytes).unwrap();
            }
        }
        trees.push((unix_millis(), tree));
    }

    pub(super) async fn back_up(&mut self, user: usize, repeats: bool) -> Option<Snapshot> {
        let mut backup = Backup::of(self.members[user].source.path());
        (backup.wait, backup.every) = (WAIT, repeats.then_some(3 * DAY));
        let taken = self.client(user).backup(backup).await;
        taken.map_err(|error| self.fault("a backup failed", error)).ok()
    }

    pub(super) async fn keep_last(&mut self, user: usize, last: u32) {
        let would_survive = |life: &Self, snapshots: &[Snapshot]| {
            let promised = &life.members[user].expects.promised;
            snapshots.iter().any(|it| it.standing.survives || promised.contains_key(&it.snapshot))
        };
        let before = self.look(user).await;
        let had_one = before.iter().any(|it| it.standing.survives) && self.losses == 0;
        self.forget(user, None, Retention { last, ..Retention::default() }).await;
        let after = self.look(user).await;
        if had_one && !would_survive(self, &after) {
            self.fault("retention left no snapshot that survives", user);
        }
    }

    async fn forget(&mut self, user: usize, name: Option<String>, keep: Retention) {
        let (is_sure, has_grace) = (self.is_heard(user).await, self.has_grace);
        // Catching up may show that the snapshot is gone already.
        let Ok(done) = self.client(user).forget(name, keep, false).await else { return };
        let expects = &mut self.members[user].expects;
        for name in done.forgotten {
            if expects.drop(&name, is_sure).is_some() && is_sure && has_grace {
                expects.undoable.push((name, unix_millis()));
            }
        }
    }

    async fn undo(&mut self, user: usize) {
        let sees_all = self.sees_all(user).await;
        let expects = &mut self.members[user].expects;
        let in_time = |(_, time): &mut (String, u64)| {
            sees_all && *time + 13 * DAY.as_millis() as u64 > unix_millis()
        };
        let Some((name, _)) = expects.undoable.pop_if(in_time) else { return };
        expects.want_again(&name);
        if let Err(error) = self.client(user).undo_forget(&name).await {
            return self.fault("a forget cannot be undone", error);
        }
        self.check_snapshot(user, &name).await;
    }
}
