//! The members' machines, and all that happens to them.

use std::collections::BTreeMap;
use std::fs;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use nines_platform::file::FileExt;
use tempfile::TempDir;

use super::editors::Editors;
use super::model::{Expectations, TOLERATE};
use super::story::{Act, EDITORS, Step, Story, USERS};
use crate::runtime::simulation::World;
use crate::runtime::sleep;
use crate::tests::community::{Real, Seat, scratch};
use crate::{Client, Entrance, recovery_phrase};

pub(super) const MINUTE: Duration = Duration::from_secs(60);
pub(super) const HOUR: Duration = Duration::from_secs(3600);
pub(super) const DAY: Duration = Duration::from_secs(86_400);

const QUOTA: &str = "100MB";
const SETTINGS: [(&str, &str); 6] = [
    ("gossip-interval", "24h"),
    ("estimate-interval", "48h"),
    ("scrub-interval", "60d"),
    ("uptime-hint", "0.9"),
    ("keep-history", "35d"),
    ("quota", QUOTA),
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Absence {
    Asleep,
    Travelling,
    Away,
}

pub(super) struct Member {
    /// `None` while it is dead.
    pub(super) node: Option<Real>,
    /// With the world's time at which it ends.
    pub(super) absence: Option<(Absence, Duration)>,
    pub(super) expects: Expectations,
    pub(super) source: TempDir,
    pub(super) id: String,
    phrase: String,
    image: Option<TempDir>,
}

/// A story being played.
pub(super) struct Life {
    pub(super) world: World,
    pub(super) has_grace: bool,
    pub(super) members: Vec<Member>,
    /// Since the last rest.
    pub(super) losses: usize,
    /// The bytes behind each link.
    pub(super) files: BTreeMap<String, Vec<u8>>,
    pub(super) editors: Option<Editors>,
    /// Each is a kind, a colon and the details.
    pub(super) faults: Vec<String>,
}

fn address(member: usize) -> IpAddr {
    [127, 0, 0, 10 + member as u8].into()
}

async fn enter(
    member: usize,
    way: (Entrance, Option<String>),
    more: &[(&str, &str)],
) -> Option<Real> {
    let listen = format!("{}:9990", address(member));
    let settings = [&SETTINGS[..], &[("listen", &listen)], more].concat();
    let node = Real::start(
        Seat::take_over(way, &settings).await.inspect_err(|error| println!("{error}")).ok()?,
    )
    .await;
    node.client.catch_up().await.unwrap();
    Some(node)
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap().is_dir() {
            true => copy(&entry.path(), &to.join(entry.file_name())),
            false => drop(fs::copy(entry.path(), to.join(entry.file_name())).unwrap()),
        }
    }
}

impl Member {
    fn new(node: Real) -> Self {
        let (id, phrase) = (node.seat.id.to_string(), recovery_phrase(&node.seat.home).unwrap());
        let (node, expects) = (Some(node), Expectations::default());
        Self { node, absence: None, expects, source: scratch(), id, phrase, image: None }
    }

    pub(super) fn is_in_reach(&self) -> bool {
        self.node.is_some() && self.absence.is_none()
    }

    /// Flips a bit in one of its fragments, counted from the largest.
    fn rot(&self, nth: usize) {
        let Some(node) = &self.node else { return };
        let entries = fs::read_dir(node.seat.home.join("store")).unwrap().map(Result::unwrap);
        let mut files = Vec::from_iter(entries.map(|it| (it.metadata().unwrap().len(), it.path())));
        files.sort();
        let Some((len, path)) = files.iter().rev().cycle().nth(nth % 1000) else { return };
        let (file, mut byte) = (fs::File::options().read(true).write(true).open(path), [0]);
        file.as_ref().unwrap().read_exact_at(&mut byte, len - 9).unwrap();
        file.unwrap().write_all_at(&[byte[0].wrapping_add(1)], len - 9).unwrap();
    }
}

impl Life {
    pub(super) async fn begin(world: World, story: &Story) -> Self {
        let grace = if story.has_grace { "14d" } else { "0s" };
        let founder = enter(0, (Entrance::Found, None), &[("target", "1"), ("grace", grace)]).await;
        let (members, has_grace) = (vec![Member::new(founder.unwrap())], story.has_grace);
        let (files, faults) = Default::default();
        let mut life = Self { world, has_grace, members, losses: 0, files, editors: None, faults };
        for member in 1..story.members {
            let invite = life.invite(0).await;
            let node = enter(member, (Entrance::Join { invite }, None), &[]).await;
            life.members.push(Member::new(node.unwrap()));
        }
        sleep(HOUR).await;
        if story.has_editors {
            life.share_folder().await;
        }
        life
    }

    pub(super) fn fault(&mut self, kind: &str, details: impl std::fmt::Display) {
        let day = self.world.elapsed().as_secs_f32() / DAY.as_secs_f32();
        self.faults.push(format!("{kind}: on day {day:.1}, {details}"));
    }

    pub(super) fn client(&self, member: usize) -> Client {
        self.members[member].node.as_ref().unwrap().client.clone()
    }

    pub(super) fn in_reach(&self) -> Vec<usize> {
        (0..self.members.len()).filter(|&member| self.members[member].is_in_reach()).collect()
    }

    pub(super) fn is_one_away(&self) -> bool {
        self.in_reach().len() < self.members.len()
    }

    pub(super) fn is_calm(&self) -> bool {
        self.losses == 0 && !self.is_one_away()
    }

    /// After a journey, members find each other only at a round of gossip, and those are a day apart.
    pub(super) async fn sees_all(&self, member: usize) -> bool {
        !self.is_one_away()
            && self.client(member).status().await.unwrap().online == self.members.len()
    }

    /// Whether a member's news reaches everyone at once.
    pub(super) async fn is_heard(&self, member: usize) -> bool {
        self.losses == 0 && self.sees_all(member).await
    }

    /// Lets time pass, and ends the absences that are over.
    pub(super) async fn pass(&mut self, time: Duration) {
        let end = self.world.elapsed() + time;
        loop {
            let ends = self.members.iter().filter_map(|member| Some(member.absence?.1));
            sleep(ends.fold(end, Duration::min).saturating_sub(self.world.elapsed())).await;
            let now = self.world.elapsed();
            self.end_absences(|_, until| until <= now);
            if now >= end {
                return;
            }
        }
    }

    pub(super) fn end_absences(&mut self, is_over: impl Fn(Absence, Duration) -> bool) {
        for member in &mut self.members {
            if member.absence.take_if(|&mut (kind, until)| is_over(kind, until)).is_some() {
                member.node.iter().for_each(|node| node.machine().resume());
            }
        }
        let travels = |&member: &usize| {
            matches!(self.members[member].absence, Some((Absence::Travelling, _)))
        };
        self.world.split((0..self.members.len()).filter(travels).map(address));
    }

    /// Gets a member running, if it can be, as its user would before a command.
    pub(super) async fn rouse(&mut self, member: usize) -> bool {
        let via = self.in_reach().first().map(|&other| format!("{}:9990", address(other)));
        let Member { node, absence, phrase, .. } = &mut self.members[member];
        match (&node, *absence, via) {
            (_, Some((Absence::Asleep | Absence::Away, _)), _) => return false,
            (None, None, Some(via)) => {
                *node =
                    enter(member, (Entrance::Recover { phrase: phrase.clone(), via }, None), &[])
                        .await;
            }
            _ => {}
        }
        node.is_some()
    }

    pub(super) async fn restore_quota(&self, member: usize) {
        self.client(member).configure("quota", QUOTA).await.unwrap();
    }

    async fn invite(&self, admin: usize) -> String {
        self.client(admin).invite(1, DAY, false).await.unwrap().invite
    }

    async fn admin_besides(&self, member: usize) -> Option<usize> {
        for other in self.in_reach().into_iter().filter(|&other| other != member) {
            if self.client(other).status().await.unwrap().admin {
                return Some(other);
            }
        }
        None
    }

    /// Counts a loss, unless that would be one too many.
    pub(super) fn may_lose(&mut self, lost: usize) -> bool {
        let may = self.losses < TOLERATE;
        for (member, it) in self.members.iter_mut().enumerate().filter(|_| may) {
            it.expects.lose_a_member(member == lost);
        }
        self.losses += usize::from(may);
        may
    }

    async fn kill(&mut self, member: usize) -> Seat {
        self.members[member].node.take().unwrap().kill().await
    }

    fn absent(&mut self, member: usize, kind: Absence, time: Duration) {
        let it = &mut self.members[member];
        it.absence = Some((kind, self.world.elapsed() + time));
        if kind != Absence::Travelling {
            it.node.iter().for_each(|node| node.machine().suspend());
        }
        self.end_absences(|_, _| false);
    }

    /// The member is running.
    pub(super) async fn befall(&mut self, Step { member, act, dice, .. }: Step) {
        let is_away = |it: &Member| matches!(it.absence, Some((Absence::Away, _)));
        let can_spare_one = self.members.len() > TOLERATE + 2 && !self.members.iter().any(is_away);
        let (client, is_in_reach) = (self.client(member), self.members[member].is_in_reach());
        match act {
            Act::Sleep => self.absent(member, Absence::Asleep, HOUR * (1 + dice % 60) as u32),
            Act::Travel => self.absent(member, Absence::Travelling, DAY * (1 + dice % 9) as u32),
            Act::GoAway if can_spare_one && self.may_lose(member) => {
                self.absent(member, Absence::Away, DAY * (10 + dice % 40) as u32);
            }
            Act::Rot if self.may_lose(usize::MAX) => self.members[member].rot(dice),
            Act::Blight if self.losses == 0 && !self.members.iter().any(is_away) => {
                self.losses = TOLERATE + 1;
                self.spoil_history();
                for it in &mut self.members {
                    it.rot(0);
                    it.expects.promised.clear();
                    it.expects.undoable.clear();
                }
            }
            Act::FillUp if self.may_lose(usize::MAX) => {
                let store = client.status().await.unwrap().store;
                client
                    .configure("quota", &(store.used + store.catalogs).to_string())
                    .await
                    .unwrap();
            }
            Act::Die if self.may_lose(member) => drop(self.kill(member).await),
            Act::TakeImage => {
                let (seat, image) = (self.kill(member).await, scratch());
                copy(seat.home.path(), image.path());
                self.members[member].image = Some(image);
                self.members[member].node = Some(Real::start(seat).await);
            }
            Act::ReturnToImage if self.members[member].image.is_some() && self.may_lose(member) => {
                let seat = self.kill(member).await;
                fs::remove_dir_all(seat.home.path()).unwrap();
                copy(self.members[member].image.as_ref().unwrap().path(), seat.home.path());
                self.members[member].node = Some(Real::start(seat).await);
            }
            Act::Vanish if is_in_reach => self.vanish(member, dice % 2 == 0).await,
            Act::Leave if is_in_reach => self.leave(member).await,
            Act::SetClock => self.set_clock(member, [5, -5, 87_660, -87_660][dice % 4]),
            Act::Promote if is_in_reach => {
                if let Some(admin) = self.admin_besides(member).await {
                    // An admin that is back from an image may not have heard of the member yet.
                    let _ = self.client(admin).promote_member(&self.members[member].id).await;
                }
            }
            _ => {}
        }
    }

    pub(super) fn set_clock(&mut self, member: usize, hours: i64) {
        for (nth, it) in self.members.iter_mut().enumerate() {
            let hours = if nth == member { hours } else { 0 };
            it.node.iter().for_each(|node| node.machine().set_clock(hours));
            it.expects.is_misdated |= hours != 0;
        }
    }

    async fn vanish(&mut self, member: usize, is_purged: bool) {
        let Some(admin) = self.admin_besides(member).await.filter(|_| self.is_calm()) else {
            return;
        };
        self.may_lose(member);
        drop(self.kill(member).await);
        self.client(admin).remove_member(&self.members[member].id).await.unwrap();
        if is_purged && self.has_grace {
            self.client(admin).purge_member(&self.members[member].id).await.unwrap();
        }
        sleep(MINUTE).await;
        let (invite, phrase) = (self.invite(admin).await, self.members[member].phrase.clone());
        self.editors.iter_mut().for_each(|editors| editors.lose_disk(member));
        self.replace(member, invite, self.has_a_user(member).then_some(phrase)).await;
    }

    fn has_a_user(&self, member: usize) -> bool {
        member < if self.editors.is_some() { EDITORS } else { USERS }
    }

    async fn replace(&mut self, member: usize, invite: String, phrase: Option<String>) {
        let node = enter(member, (Entrance::Join { invite }, phrase), &[]).await;
        let Member { node, id, phrase, .. } = Member::new(node.unwrap());
        let it = &mut self.members[member];
        (it.node, it.id, it.phrase, it.image) = (node, id, phrase, None);
        // The new phrase is good once its machine has been in touch.
        sleep(HOUR).await;
    }

    async fn leave(&mut self, member: usize) {
        let (client, admin) = (self.client(member), self.admin_besides(member).await);
        let has_backups = !client.snapshots().await.unwrap().is_empty();
        let may_go = !has_backups && admin.is_some();
        if !self.is_calm() || self.has_a_user(member) && may_go {
            return;
        }
        let has_left = client.leave(false, Some(MINUTE)).await.is_ok();
        match (has_left, admin) {
            (false, _) => {}
            (true, None) => self.fault("the last admin left", member),
            (true, Some(_)) if has_backups => self.fault("backups are stranded", member),
            (true, Some(admin)) => {
                self.may_lose(member);
                self.members[member].node.take().unwrap().stopped().await;
                self.replace(member, self.invite(admin).await, None).await;
            }
        }
    }
}
