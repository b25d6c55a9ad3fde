//! What a run is judged by.

use nines_policy::{Nines, Width, exact};
use serde::Serialize;

use super::time::DAY;
use super::world::{File, World};

/// How the files' nines are distributed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Distribution {
    /// The least available file.
    pub min: f64,
    /// The 1% point.
    pub p1: f64,
    /// The 5% point.
    pub p5: f64,
    /// The mean.
    pub mean: f64,
}

/// The result of a run.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Figures {
    /// From the final placement: by the exact sum in a model, and as promised in a trace.
    pub nines: Distribution,
    /// The nines of the mean estimate, from the moment that each file was first called safe.
    /// `None` if none ever was.
    pub promised: Option<f64>,
    /// The nines of the share of that same time in which the files really could be fetched.
    pub observed: Option<f64>,
    /// The bytes stored, over the bytes published.
    pub used: f64,
    /// The bytes moved, downloads for repair included, over the bytes published.
    pub sent: f64,
    /// Mean-sized files moved per member and hour, on the last day.
    pub churn: f64,
}

/// The result of several runs, each with its own group from a trace.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Groups {
    /// Those of all the groups' files together.
    #[serde(flatten)]
    pub figures: Figures,
    /// The share of the files, over all the time, that were called safe.
    pub safe: f64,
    /// The nines observed in the day after a file was called safe. `None` if none ever was.
    pub next_day: Option<f64>,
    /// Each group's promised and observed nines, if a file of it was ever safe.
    #[serde(skip)]
    pub(super) each: Vec<(f64, f64)>,
}

/// The final placement.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Dump {
    members: Vec<DumpedMember>,
    files: Vec<DumpedFile>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
struct DumpedMember {
    id: String,
    uptime: f64,
    quota: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
struct DumpedFile {
    size: u64,
    nines: f64,
    hoarders: Vec<usize>,
    holders: Vec<(usize, Width)>,
}

impl Dump {
    pub(super) fn of(world: &World, model: bool) -> Self {
        let members: Vec<_> = (world.nodes.iter().map(|node| &node.machine))
            .map(|m| DumpedMember { id: m.id.clone(), uptime: m.profile.mean(), quota: m.quota })
            .collect();
        let dumped = |file: &File| {
            let (hoarders, mut holders) = (file.truth.hoarders.clone(), file.truth.holders.clone());
            holders.sort_unstable();
            let sources = hoarders.iter().map(|&m| (m, Width::FULL)).chain(holders.iter().copied());
            let sources = sources.map(|(member, width)| (members[member].uptime, width.get()));
            let nines = if model { exact(sources) } else { file.assessment.nines };
            DumpedFile { size: file.content.size, nines: nines.get(), hoarders, holders }
        };
        let files = world.files.iter().filter(|file| file.published).map(dumped).collect();
        Self { members, files }
    }

    /// The files' nines, lowest first.
    pub(super) fn nines(&self) -> Vec<f64> {
        let mut nines: Vec<f64> = self.files.iter().map(|file| file.nines).collect();
        nines.sort_by(f64::total_cmp);
        nines
    }
}

/// Counts, once a round, how often files were promised to be available and how often they were.
#[derive(Default)]
pub(super) struct Tally {
    /// For each file that has been called safe, its latest nines and their chance of a miss.
    promises: Vec<Option<(Nines, f64)>>,
    samples: u64,
    misses: u64,
    promised_misses: f64,
    /// Samples of files that were called safe within the day before, and the misses among them.
    recent: (u64, u64),
    /// Samples of all files, and those that were safe.
    published: (u64, u64),
    /// The bytes that had been moved when the last day began.
    pub(super) sent_before: u64,
    /// At the end: each file's nines, the bytes published, stored and moved, and the last day's
    /// hours of all members.
    nines: Vec<f64>,
    bytes: u64,
    used: u64,
    sent: u64,
    member_hours: f64,
}

impl Tally {
    pub(super) fn sample(&mut self, world: &World, now: u64) {
        self.promises.resize(world.files.len(), None);
        for (file, promise) in world.files.iter().zip(&mut self.promises) {
            if promise.map_or(file.assessment.safe, |(nines, _)| nines != file.assessment.nines) {
                *promise = Some((file.assessment.nines, file.assessment.nines.unavailability()));
            }
            if let Some((_, chance)) = promise {
                self.samples += 1;
                self.promised_misses += *chance;
                self.misses += u64::from(!file.is_available);
            }
            let is_recent = file.promise.is_some_and(|promise| now < promise.time + DAY);
            self.recent.0 += u64::from(is_recent);
            self.recent.1 += u64::from(is_recent && !file.is_available);
            self.published.0 += u64::from(file.published);
            self.published.1 += u64::from(file.published && file.assessment.safe);
        }
    }

    /// Adds the end of a run whose last day had `hours` hours.
    pub(super) fn end(&mut self, world: &World, dump: &Dump, hours: f64) {
        self.promises = Vec::new();
        self.nines = dump.nines();
        self.bytes = dump.files.iter().map(|file| file.size).sum();
        self.used = world.nodes.iter().map(|node| node.used).sum();
        (self.sent, self.member_hours) = (world.sent, world.nodes.len() as f64 * hours);
    }

    /// The sum of runs that have ended.
    pub(super) fn join(mut self, other: &Self) -> Self {
        self.nines.extend(&other.nines);
        for (own, its) in [
            (&mut self.samples, other.samples),
            (&mut self.misses, other.misses),
            (&mut self.recent.0, other.recent.0),
            (&mut self.recent.1, other.recent.1),
            (&mut self.published.0, other.published.0),
            (&mut self.published.1, other.published.1),
            (&mut self.sent_before, other.sent_before),
            (&mut self.bytes, other.bytes),
            (&mut self.used, other.used),
            (&mut self.sent, other.sent),
        ] {
            *own += its;
        }
        self.promised_misses += other.promised_misses;
        self.member_hours += other.member_hours;
        self
    }

    pub(super) fn promised(&self) -> Option<f64> {
        share(self.promised_misses, self.samples)
    }

    pub(super) fn observed(&self) -> Option<f64> {
        share(self.misses as f64, self.samples)
    }

    /// `None` if no file was published.
    pub(super) fn figures(&self) -> Option<Figures> {
        let mut nines = self.nines.clone();
        nines.sort_by(f64::total_cmp);
        let (files, published) = (nines.len() as f64, self.bytes as f64);
        let moved = (self.sent - self.sent_before) as f64 / (published / files);
        Some(Figures {
            nines: Distribution {
                min: *nines.first()?,
                p1: nines[nines.len() / 100],
                p5: nines[nines.len() / 20],
                mean: nines.iter().sum::<f64>() / files,
            },
            promised: self.promised(),
            observed: self.observed(),
            used: self.used as f64 / published,
            sent: self.sent as f64 / published,
            churn: moved / self.member_hours,
        })
    }
}

impl Groups {
    /// `None` if no file was published.
    pub(super) fn of(tallies: &[Tally]) -> Option<Self> {
        let all = tallies.iter().fold(Tally::default(), Tally::join);
        let each = tallies.iter().filter_map(Tally::figures);
        Some(Self {
            figures: all.figures()?,
            safe: all.published.1 as f64 / all.published.0.max(1) as f64,
            next_day: share(all.recent.1 as f64, all.recent.0),
            each: each.filter_map(|it| it.promised.zip(it.observed)).collect(),
        })
    }
}

/// The nines of so many misses.
fn share(misses: f64, samples: u64) -> Option<f64> {
    (samples > 0).then(|| Nines::from_unavailability(misses / samples as f64).get())
}
