//! Takes an archive's blobs into the hoard or into staging, as they are made.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nines_archive::{Role, Sink};
use nines_codec::BlobRef;

use super::Ops;
use crate::api::Phase;
use crate::api::job::Job;
use crate::custody::Pins;
use crate::disk::chunks::Chunks;
use crate::disk::durable;
use crate::disk::hoard::{Draft, Keep};
use crate::error::{Error, Result};

/// The most that a backup stages, in bytes and as a share of the free disk.
const MAX_STAGED: u64 = 1 << 30;
const STAGED_SHARE: u64 = 4;
/// While holders take packs within this time, a backup stays only this many bytes ahead of them,
/// so that its packs are gone before they reach the disk.
const PACING_TIME: Duration = Duration::from_secs(1);
const PACED_STAGED: u64 = 96 << 20;
/// How long a full staging may fail to drain before the backup gives up, unless the user says.
const DRAIN_TIME: Duration = Duration::from_secs(120);

pub(super) struct HoardSink {
    ops: Ops,
    job: Job,
    keep: Keep,
    pub(super) pins: Pins,
    backup: Option<Backup>,
    /// What was staged when the backup last gave up keeping pace with the holders.
    passed_at: u64,
}

/// What makes a backup different: its blobs are placed at once, and it waits for that.
struct Backup {
    chunks: Arc<Chunks>,
    max_staged: u64,
    patience: Duration,
    /// Metadata that may be the root. That must first reach holders with its label, since a
    /// fragment keeps the contract that it came with, and a recovery may have nothing else.
    held_back: Option<BlobRef>,
}

pub(super) struct Writer(Draft, Role);

impl HoardSink {
    pub(super) fn new(ops: &Ops, job: &Job, keep: Keep) -> Self {
        Self {
            ops: ops.clone(),
            job: job.clone(),
            keep,
            pins: ops.custody.pins(),
            backup: None,
            passed_at: u64::MAX,
        }
    }

    pub(super) fn for_backup(
        ops: &Ops,
        job: &Job,
        chunks: Arc<Chunks>,
        timeout: Option<Duration>,
    ) -> Result<Self> {
        let room = durable::free_space(ops.home.path())? + ops.survey.shelf.hoard.staged_bytes();
        let backup = Backup {
            chunks,
            max_staged: MAX_STAGED.min(room / STAGED_SHARE),
            patience: timeout.unwrap_or(DRAIN_TIME),
            held_back: None,
        };
        Ok(Self { backup: Some(backup), ..Self::new(ops, job, Keep::Staged) })
    }

    fn wait_for_room(&mut self) -> Result<()> {
        let Some(backup) = &self.backup else { return Ok(()) };
        let hoard = &self.ops.survey.shelf.hoard;
        let (mut least, mut since) = (u64::MAX, Instant::now());
        loop {
            let staged = hoard.staged_bytes();
            let is_stuck = since.elapsed() > PACING_TIME || staged >= self.passed_at;
            if staged <= PACED_STAGED.min(backup.max_staged) {
                self.passed_at = u64::MAX;
                return Ok(());
            } else if staged <= backup.max_staged && is_stuck {
                self.passed_at = staged;
                return Ok(());
            } else if staged < least {
                (least, since) = (staged, Instant::now());
            } else if since.elapsed() > backup.patience {
                return Err(Error::StagingFull);
            }
            self.job.report(Phase::Placing, 0, Some(staged))?;
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Sink for HoardSink {
    type Writer = Writer;

    fn create(&mut self, role: Role) -> io::Result<Writer> {
        self.wait_for_room()?;
        Ok(Writer(self.ops.survey.shelf.hoard.draft()?, role))
    }

    fn commit(&mut self, Writer(draft, role): Writer) -> io::Result<BlobRef> {
        let (hoard, custody) = (&self.ops.survey.shelf.hoard, &self.ops.custody);
        let blob = hoard.commit(draft, self.keep, |blob| self.pins.add(blob))?;
        if role == Role::Metadata {
            hoard.keep_handy(blob.id);
        }
        if let Some(backup) = &mut self.backup {
            let due =
                if role == Role::Metadata { backup.held_back.replace(blob) } else { Some(blob) };
            due.map_or(Ok(()), |due| custody.sign_part(due, custody.backups()))?;
            backup.chunks.add_pack(blob.id);
        }
        Ok(blob)
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
