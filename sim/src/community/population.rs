//! The members and files that a run starts from: a model community, or a measured one.

use std::time::Duration;

use nines_policy::{History, Profile, ROWS_NEEDED};
use rand::{Rng, seq::index};
use rand_distr::{Beta, Exp1, StandardNormal};

use super::time::{DAY, ROUND};
use crate::trace::{Session, Trace};

/// The days of a trace in which members only learn their uptime.
pub(super) const LEARNING_DAYS: u64 = 14;
/// The days before a run in which members watch each other.
const REMEMBERED_DAYS: u64 = 30;
/// What each member of a trace publishes.
const TRACE_FILES: usize = 10;
const TRACE_FILE_BYTES: u64 = 1_000_000;
/// The `uptime-hint` of a node that was given none.
const DEFAULT_HINT: f64 = 0.5;
/// The shape of the Pareto distribution of hoarders per file in the paper's file-sharing model.
const POPULARITY_SHAPE: f64 = 0.55;
/// Its tail has no mean, so it is cut at this many hoarders.
const MAX_HOARDERS: f64 = 50.0;

/// The model communities of Cuenca-Acuna, Martin and Nguyen (2003).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preset {
    /// A workgroup of 100 members that are alike.
    WgUniform,
    /// The same workgroup, in which a few members have most of the files and the space.
    Wg,
    /// A company of 1,000 machines that are mostly on.
    Co,
    /// 1,000 file sharers that are mostly off.
    Fs,
    /// The same, with popular files that many of them hoard.
    FsPopular,
}

/// A machine, and when it is online.
#[derive(Clone)]
pub(crate) struct Machine {
    pub(crate) id: String,
    pub(crate) sessions: Vec<Session>,
    pub(crate) quota: u64,
    pub(crate) bandwidth: Option<u64>,
    /// What it advertises.
    pub(crate) profile: Profile,
    /// The history from which it learns its profile. `None` if it knows its true uptime.
    pub(crate) history: Option<History>,
    /// The uptime that it assumes while it has no history.
    pub(crate) uptime_hint: f64,
    pub(crate) learned_until: u64,
}

impl Machine {
    /// A machine that finds out its uptime as a real node does.
    pub(crate) fn learning(id: String, sessions: Vec<Session>, quota: u64) -> Self {
        let (profile, history) = (Profile::flat(DEFAULT_HINT), Some(History::default()));
        Self {
            id,
            sessions,
            quota,
            bandwidth: None,
            profile,
            history,
            uptime_hint: DEFAULT_HINT,
            learned_until: 0,
        }
    }

    /// Brings the profile up to the last moment before `now` at which the machine was online.
    pub(super) fn learn(&mut self, now: u64) {
        let Some(history) = &mut self.history else { return };
        let first = self.sessions.partition_point(|session| session.1 <= self.learned_until);
        for &(start, end) in self.sessions[first..].iter().take_while(|session| session.0 <= now) {
            history.mark_session(start.max(self.learned_until), end.min(now));
        }
        self.learned_until = now;
        self.profile = history.profile(self.uptime_hint);
    }

    /// The share of the time from `start` to `end` in which it is online.
    pub(crate) fn uptime(&self, start: u64, end: u64) -> f64 {
        let within = |session: &Session| session.1.min(end).saturating_sub(session.0.max(start));
        self.sessions.iter().map(within).sum::<u64>() as f64 / (end - start) as f64
    }
}

/// A file, which appears when its publisher is first online.
#[derive(Clone)]
pub(crate) struct Content {
    pub(crate) size: u64,
    pub(crate) publisher: usize,
    /// The members that keep it whole. A backup has none.
    pub(crate) hoarders: Vec<usize>,
}

impl Content {
    pub(super) fn row_bytes(&self) -> u64 {
        self.size.div_ceil(ROWS_NEEDED as u64)
    }
}

/// The members and files of a run, and its length.
#[derive(Clone)]
pub(crate) struct Population {
    pub(crate) machines: Vec<Machine>,
    pub(crate) contents: Vec<Content>,
    /// When the run starts and ends, in seconds.
    pub(crate) start: u64,
    pub(crate) end: u64,
    /// Whether the members know their true uptime, and have their files from the start.
    pub(crate) model: bool,
}

impl Population {
    /// When its members began to see each other, as far back as they remember.
    pub(super) fn first_look(&self) -> u64 {
        let firsts = self.machines.iter().filter_map(|machine| machine.sessions.first());
        let first = firsts.map(|session| session.0).min().unwrap_or(self.start);
        self.start - self.start.saturating_sub(first).min(REMEMBERED_DAYS * DAY) / ROUND * ROUND
    }

    pub(super) fn measured(trace: &Trace, excess: f64, end: u64) -> Self {
        let quota = (excess * (TRACE_FILES as u64 * TRACE_FILE_BYTES) as f64) as u64;
        let machine = |(id, sessions): &(String, Vec<Session>)| {
            Machine::learning(id.clone(), sessions.clone(), quota)
        };
        let content = |file: usize| {
            let publisher = file / TRACE_FILES;
            Content { size: TRACE_FILE_BYTES, publisher, hoarders: vec![publisher] }
        };
        Self {
            machines: trace.machines.iter().map(machine).collect(),
            contents: (0..trace.machines.len() * TRACE_FILES).map(content).collect(),
            start: trace.start + LEARNING_DAYS * DAY,
            end,
            model: false,
        }
    }

    pub(super) fn model(preset: Preset, excess: f64, end: u64, rng: &mut impl Rng) -> Self {
        let (members, files, offline_hours) = match preset {
            Preset::WgUniform | Preset::Wg => (100, 10_000, 2.0),
            Preset::Co => (1000, 50_000, 8.0),
            Preset::Fs | Preset::FsPopular => (1000, 25_000, 4.0),
        };
        let mut uptimes: Vec<f64> = (0..members).map(|_| preset.uptime(rng)).collect();
        let mut weights: Vec<f64> = (0..members).map(|n| preset.weight(n, members, rng)).collect();
        if matches!(preset, Preset::Fs | Preset::FsPopular) {
            uptimes.sort_by(f64::total_cmp);
            weights.sort_by(f64::total_cmp);
        }
        let mut contents = Vec::with_capacity(files);
        let (total, mut so_far) = (weights.iter().sum::<f64>(), 0.0);
        for (publisher, weight) in weights.into_iter().enumerate() {
            so_far += weight;
            contents.resize_with((files as f64 * so_far / total).round() as usize, || {
                let hoarders = preset.hoarders(publisher, members, rng);
                Content { size: preset.size(rng), publisher, hoarders }
            });
        }
        let mut hoarded = vec![0; members];
        for content in &contents {
            content.hoarders.iter().for_each(|&hoarder| hoarded[hoarder] += content.size);
        }
        let machine = |member: usize| {
            let flat = Profile::flat(uptimes[member]);
            let offline = offline_hours * 3600.0;
            let online = offline * flat.mean() / (1.0 - flat.mean());
            let [on, off, known] = [online, offline, end as f64].map(Duration::from_secs_f64);
            Machine {
                id: member.to_string(),
                sessions: random_sessions(online, offline, end, rng),
                quota: (excess * hoarded[member] as f64) as u64,
                bandwidth: None,
                profile: flat.with_habits(on, off, known),
                history: None,
                uptime_hint: uptimes[member],
                learned_until: 0,
            }
        };
        Self { machines: (0..members).map(machine).collect(), contents, start: 0, end, model: true }
    }
}

impl Preset {
    fn uptime(self, rng: &mut impl Rng) -> f64 {
        let (alpha, beta) = match self {
            Self::WgUniform | Self::Wg => return 1.0 / 3.0,
            Self::Co => (0.94, 0.225),
            Self::Fs | Self::FsPopular => (0.62, 1.88),
        };
        rng.sample(Beta::<f64>::new(alpha, beta).expect("both are positive")).clamp(0.02, 0.999)
    }

    /// A member's share of the files, on any scale.
    fn weight(self, member: usize, members: usize, rng: &mut impl Rng) -> f64 {
        let weibull = |shape: f64, quantile: f64| (-(1.0 - quantile).ln()).powf(1.0 / shape);
        match self {
            Self::WgUniform => 1.0,
            Self::Wg => weibull(0.69, (member as f64 + 0.5) / members as f64),
            Self::Co => weibull(6.33, rng.random()),
            Self::Fs | Self::FsPopular => weibull(1.93, rng.random()),
        }
    }

    fn size(self, rng: &mut impl Rng) -> u64 {
        let bytes = match self {
            Self::WgUniform | Self::Wg => 290e3,
            Self::Co => (12.2 + 3.43 * rng.sample::<f64, _>(StandardNormal)).exp().min(1e9),
            Self::Fs | Self::FsPopular => 4.3e6 * rng.sample::<f64, _>(Exp1),
        };
        (bytes as u64).max(1)
    }

    fn hoarders(self, publisher: usize, members: usize, rng: &mut impl Rng) -> Vec<usize> {
        let mut hoarders = vec![publisher];
        if self == Self::FsPopular {
            let count = (1.0 - rng.random::<f64>()).powf(-1.0 / POPULARITY_SHAPE).min(MAX_HOARDERS);
            let others = index::sample(rng, members - 1, count as usize - 1);
            hoarders.extend(others.into_iter().map(|other| (publisher + 1 + other) % members));
        }
        hoarders
    }
}

/// Exponential spells with these means in seconds, already in their steady state at time 0.
fn random_sessions(online: f64, offline: f64, end: u64, rng: &mut impl Rng) -> Vec<Session> {
    let starts_online = rng.random_bool(online / (online + offline));
    let mut spell = |mean: f64| (mean * rng.sample::<f64, _>(Exp1)).ceil() as u64;
    let mut now = if starts_online { 0 } else { spell(offline) };
    let mut sessions = Vec::new();
    while now < end {
        let until = now + spell(online);
        sessions.push((now, until));
        now = until + spell(offline);
    }
    sessions
}
