//! What a run is judged by.

use nines_policy::{Nines, Width, exact};
use serde::Serialize;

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
    /// The bytes that had been moved when the last day began.
    pub(super) sent_before: u64,
}

impl Tally {
    pub(super) fn sample(&mut self, world: &World) {
        self.promises.resize(world.files.len(), None);
        for (file, promise) in world.files.iter().zip(&mut self.promises) {
            if promise.map_or(file.assessment.safe, |(nines, _)| nines != file.assessment.nines) {
                *promise = Some((file.assessment.nines, file.assessment.nines.unavailability()));
            }
            if let Some((_, chance)) = promise {
                self.samples += 1;
                self.promised_misses += *chance;
                self.misses += u64::from(!world.available(file));
            }
        }
    }

    /// The figures at the end of a run whose last day had `hours` hours. Some file is published.
    pub(super) fn figures(&self, world: &World, dump: &Dump, hours: f64) -> Figures {
        let nines = dump.nines();
        let files = nines.len() as f64;
        let published = dump.files.iter().map(|file| file.size).sum::<u64>() as f64;
        let share = |misses: f64| {
            (self.samples > 0)
                .then(|| Nines::from_unavailability(misses / self.samples as f64).get())
        };
        let moved = (world.sent - self.sent_before) as f64 / (published / files);
        Figures {
            nines: Distribution {
                min: nines[0],
                p1: nines[nines.len() / 100],
                p5: nines[nines.len() / 20],
                mean: nines.iter().sum::<f64>() / files,
            },
            promised: share(self.promised_misses),
            observed: share(self.misses as f64),
            used: world.nodes.iter().map(|node| node.used).sum::<u64>() as f64 / published,
            sent: world.sent as f64 / published,
            churn: moved / world.nodes.len() as f64 / hours,
        }
    }
}
