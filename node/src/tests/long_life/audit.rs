//! Lets the community repair itself, and then holds it to all that the users were told.

use std::fs;
use std::time::Duration;

use super::machines::{Absence, DAY, HOUR, Life, MINUTE};
use super::model::Tree;
use super::story::USERS;
use super::users::time;
use crate::api::Subject;
use crate::api::request::Fetch;
use crate::api::response::State;
use crate::proto::link::{Form, Pasted};
use crate::tests::community::scratch;

/// Snapshots of each user that a rest restores.
const RESTORED: usize = 4;
/// Bytes that a holder may spend on each file or snapshot beyond its contents, and on each user.
const ITEM_OVERHEAD: usize = 6_000;
const USER_OVERHEAD: usize = 60_000;
/// No member counts that is given less uptime than this.
const LEAST_UPTIME: f64 = 0.1;
/// `forget-after`, and two gossip intervals.
const FORGOTTEN: Duration = DAY.saturating_mul(32);

impl Life {
    fn users(&self) -> Vec<usize> {
        self.in_reach().into_iter().filter(|&member| member < USERS).collect()
    }

    /// Whether any member still expects one that is away to be back.
    async fn is_absence_excused(&self) -> bool {
        let is_away = |id: &str| self.members.iter().any(|it| it.id == id && !it.is_in_reach());
        for member in self.in_reach().into_iter().filter(|_| self.is_one_away()) {
            let seen = self.client(member).members().await.unwrap();
            if seen.iter().any(|it| is_away(&it.member) && it.uptime > LEAST_UPTIME) {
                return true;
            }
        }
        false
    }

    pub(super) async fn rest(&mut self, dice: usize) {
        self.end_absences(|kind, _| kind != Absence::Away);
        self.pass(5 * MINUTE).await;
        for member in 0..self.members.len() {
            if self.rouse(member).await {
                self.restore_quota(member).await;
            }
        }
        // This stands in for the monthly scrub.
        for member in self.in_reach() {
            self.client(member).verify(None).await.unwrap();
        }
        // A member that is away counts for longer if it often was, and only then is it replaced.
        let (is_one_away, began) = (self.is_one_away(), self.world.elapsed());
        while self.is_absence_excused().await {
            if self.world.elapsed() > began + FORGOTTEN {
                return self.fault("a member that is away still counts", "");
            }
            self.pass(DAY).await;
        }
        self.pass(if is_one_away { 9 * DAY } else { 12 * HOUR }).await;
        for _ in 0..30 {
            if self.shortfall().await.is_some() {
                self.pass(12 * HOUR).await;
            }
        }
        if let Some((kind, name)) = self.shortfall().await {
            return self.fault(kind, name);
        }
        self.losses = 0;
        self.members.iter_mut().for_each(|member| member.expects.rest(!is_one_away));
        for user in self.users() {
            self.check_user(user, dice).await;
        }
        self.check_files().await;
        self.check_folder().await;
    }

    /// Something that the repairs have yet to put right.
    async fn shortfall(&self) -> Option<(&'static str, String)> {
        for user in self.users() {
            let client = self.client(user);
            if client.status().await.unwrap().online < self.in_reach().len() {
                return Some(("members do not find each other", user.to_string()));
            }
            let snapshots = client.snapshots().await.unwrap().into_iter();
            let files = client.list().await.unwrap().into_iter().map(|it| (it.link, it.standing));
            let listed =
                Vec::from_iter(snapshots.map(|it| (it.snapshot, it.standing)).chain(files));
            for name in self.members[user].expects.promised.keys() {
                match listed.iter().find(|(listed, _)| listed == name) {
                    None => return Some(("what was safe is not listed", name.clone())),
                    Some((_, standing)) if standing.state != State::Safe => {
                        return Some(("it is not repaired", format!("{name}: {standing:?}")));
                    }
                    Some(_) => {}
                }
            }
        }
        None
    }

    async fn check_user(&mut self, user: usize, dice: usize) {
        let (snapshots, client) = (self.look(user).await, self.client(user));
        let (files, status) = (client.list().await.unwrap(), client.status().await.unwrap());
        let expects = &self.members[user].expects;
        let names = snapshots.iter().map(|it| &it.snapshot);
        let mut back = names.clone().chain(files.iter().map(|it| &it.link));
        let back = back.rfind(|name| expects.must_be_gone(name));
        let promised = Vec::from_iter(names.filter(|name| expects.promised.contains_key(*name)));
        let now = self.members[user].node.as_ref().unwrap().machine().unix_millis();
        let has_stopped = expects.schedule.is_some()
            && snapshots.last().is_some_and(|it| time(it) + 7 * 86_400_000 < now)
            && status.warnings.is_empty();
        let is_lost = snapshots.iter().any(|it| it.standing.state == State::Unavailable);
        if let Some(name) = back {
            self.fault("what was dropped is back", name);
        }
        if has_stopped {
            self.fault("a schedule has stopped", user);
        }
        if is_lost && status.warnings.is_empty() {
            self.fault("a snapshot is lost with no warning", user);
        }
        let some = promised.iter().cycle().skip(dice % 99).take(promised.len().min(RESTORED));
        for name in some {
            self.check_snapshot(user, name).await;
        }
        // Whatever the community has lost, the folder is still here.
        if !snapshots.is_empty()
            && let Some(new) = self.back_up(user, false).await
        {
            self.check_snapshot(user, &new.snapshot).await;
        }
    }

    pub(super) async fn check_snapshot(&mut self, user: usize, name: &str) {
        let (client, out) = (self.client(user), scratch());
        let mut restore = Fetch::to(Subject::Snapshot(name.into()), out.path());
        restore.timeout = Some(MINUTE);
        if let Err(error) = client.fetch(restore).await {
            return self.fault("a snapshot does not restore", format!("{name}: {error}"));
        }
        let read = |it: fs::DirEntry| (it.file_name().into_string().unwrap(), fs::read(it.path()));
        let files = fs::read_dir(out.path()).unwrap().map(Result::unwrap).map(read);
        let tree: Tree = files.map(|(name, bytes)| (name, bytes.unwrap())).collect();
        let taken = time(&client.snapshot(name).await.unwrap());
        if !self.members[user].expects.trees_at(taken).any(|it| *it == tree) {
            self.fault("a snapshot is not as it was", name);
        }
    }

    /// A member that only holds fetches each file, or finds it gone.
    async fn check_files(&mut self) {
        let (reader, mut listed) = (self.client(*self.in_reach().last().unwrap()), Vec::new());
        for user in self.users() {
            listed.extend(self.client(user).list().await.unwrap().into_iter().map(|it| it.link));
        }
        for (link, bytes) in self.files.clone() {
            let expects = || self.members[..USERS].iter().map(|user| &user.expects);
            let is_promised = expects().any(|it| it.promised.contains_key(&link));
            let is_dropped = expects().any(|it| it.must_be_gone(&link))
                && self.users().len() == USERS
                && !listed.contains(&link);
            if !is_promised && !is_dropped {
                continue;
            }
            let is_album = Pasted::parse(link.as_ref()).unwrap().form == Some(Form::Folder);
            let file =
                Subject::Link(format!("{link}{}", if is_album { "/photo" } else { "" }).into());
            let (all, mut read) = (Fetch::range(file, 0..u64::MAX), vec![]);
            match reader.read(all, &mut read).await {
                Ok(_) if is_dropped => self.fault("a withdrawn file can be fetched", link),
                Ok(_) if read != bytes => self.fault("a file is not as it was", link),
                Err(error) if is_promised => self.fault("a file is lost", error),
                _ => {}
            }
        }
    }

    /// Everyone comes back and tidies up, and the space must follow.
    pub(super) async fn end(&mut self) {
        self.end_absences(|_, _| true);
        self.set_clock(0, 0);
        self.rest(0).await;
        if !self.faults.is_empty() {
            return;
        }
        for user in 0..USERS {
            self.keep_last(user, 2).await;
        }
        self.pass(8 * DAY).await;
        let mut allowed = USERS * USER_OVERHEAD + self.editors.as_ref().map_or(0, |it| it.bytes());
        for user in 0..USERS {
            let (snapshots, files) =
                (self.look(user).await, self.client(user).list().await.unwrap());
            let kept = self.members[user].expects.bytes_at(snapshots.iter().map(time))
                + files.iter().map(|file| file.size as usize).sum::<usize>();
            allowed += kept * 13 / 10 + ITEM_OVERHEAD * (snapshots.len() + files.len());
        }
        for member in self.in_reach() {
            let status = self.client(member).status().await.unwrap();
            let used = status.store.used + status.store.catalogs;
            if used as usize > allowed {
                self.fault("space is not freed", format!("{used} of {allowed}"));
            }
            for worker in status.workers.iter().filter(|worker| worker.restarts > 0) {
                self.fault("a worker broke down", format!("{worker:?}"));
            }
        }
        self.rest(1).await;
    }
}
