//! Takes an archive's blobs into the hoard or into staging, as they are made.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nines_archive::{Role, Sink};
use nines_codec::BlobRef;
use nines_policy::Nines;

use crate::catalog::chunks::Chunks;
use crate::catalog::{Catalog, Pins};
use crate::error::{Error, Result};
use crate::net::Net;
use crate::proto::contract::Group;
use crate::runtime::{self, Instant};
use crate::storage::Storage;
use crate::storage::hoard::{Draft, Keep};

/// The most that a backup stages, in bytes and as a share of the free disk. A folder that is
/// published in place begins to be placed at that size, and may take twice the share.
const MAX_STAGED: u64 = 1 << 30;
const STAGED_SHARE: u64 = 4;
/// Bytes up to which a backup may go on in a staging that is twice as full.
const SMALL_LEN: u64 = 4 << 20;
/// While holders take packs within this time, a backup stays only this many bytes ahead of them,
/// so that its packs are gone before they reach the disk.
const PACING_TIME: Duration = Duration::from_secs(1);
const PACED_STAGED: u64 = 96 << 20;
/// How long a full staging may fail to drain before the command gives up, unless the user says.
const DRAIN_TIME: Duration = Duration::from_secs(120);
/// Bytes sent in that time that show a push under way: half of what the lowest limit allows.
const MOVING_LEN: u64 = 600_000;

/// Hears how many bytes are staged while a sink waits for room, and can give up.
pub(crate) type Waiting = Box<dyn Fn(u64) -> Result<()> + Send>;

/// Makes the sink for each job.
#[derive(Clone)]
pub(crate) struct Sinks {
    pub(crate) storage: Storage,
    pub(crate) catalog: Catalog,
    pub(crate) net: Net,
}

pub(crate) struct HoardSink {
    sinks: Sinks,
    waiting: Waiting,
    pub(crate) pins: Pins,
    /// `None` keeps the blobs in the hoard.
    staging: Option<Staging>,
    /// A backup's index, which may rely on each pack as soon as it is committed.
    chunks: Option<Arc<Chunks>>,
    /// The blobs that have no contract yet. The last may be the root, which must first reach holders
    /// with its label: a fragment keeps the contract that it came with, and a recovery may have
    /// nothing else.
    unsigned: Vec<BlobRef>,
    /// All its blobs.
    pub(crate) blobs: Vec<BlobRef>,
    /// What was staged when the sink last gave up keeping pace with the holders.
    passed_at: u64,
    /// The bytes of all its blobs.
    own_bytes: u64,
}

/// How blobs go through staging: they are placed while more are made, and the making waits for that.
#[derive(Clone, Copy)]
struct Staging {
    group: Group,
    target: Option<Nines>,
    /// Staged bytes from which blobs are placed at once.
    place_from: u64,
    /// Staged bytes that are kept to while holders take them, and that are never passed.
    paced: u64,
    max: u64,
    timeout: Option<Duration>,
}

pub(crate) struct Writer(pub(super) Draft, pub(super) Role);

impl Sinks {
    /// The most that one job should stage: a share of the disk that is free or staged already.
    fn share(&self) -> Result<u64> {
        Ok((self.storage.store.free_disk()? + self.storage.hoard.staged_bytes()) / STAGED_SHARE)
    }

    pub(crate) fn hoarding(&self, waiting: Waiting) -> HoardSink {
        HoardSink {
            sinks: self.clone(),
            waiting,
            pins: self.catalog.pins(),
            staging: None,
            chunks: None,
            unsigned: Vec::new(),
            blobs: Vec::new(),
            passed_at: u64::MAX,
            own_bytes: 0,
        }
    }

    pub(crate) fn in_place(
        &self,
        waiting: Waiting,
        target: Option<Nines>,
        timeout: Option<Duration>,
    ) -> Result<HoardSink> {
        let (share, group) = (self.share()?, self.catalog.unfinished());
        let paced = MAX_STAGED.min(share);
        let staging = Staging { group, target, place_from: paced, paced, max: 2 * share, timeout };
        Ok(HoardSink { staging: Some(staging), ..self.hoarding(waiting) })
    }

    /// For the packs of a backup or of a shared folder.
    pub(crate) fn for_chunks(
        &self,
        waiting: Waiting,
        chunks: Arc<Chunks>,
        (group, target): (Group, Option<Nines>),
        timeout: Option<Duration>,
    ) -> Result<HoardSink> {
        let max = MAX_STAGED.min(self.share()?);
        let paced = PACED_STAGED.min(max);
        let staging = Staging { group, target, place_from: 0, paced, max, timeout };
        Ok(HoardSink { staging: Some(staging), chunks: Some(chunks), ..self.hoarding(waiting) })
    }
}

impl HoardSink {
    /// Bytes above which a file must be cut into packs, since staging could not take it whole.
    pub(crate) fn max_blob_len(&self) -> Option<u64> {
        self.staging.map(|staging| staging.max / 2)
    }

    fn wait_for_room(&mut self) -> Result<()> {
        let Some(staging) = self.staging else { return Ok(()) };
        let hoard = &self.sinks.storage.hoard;
        if hoard.staged_bytes() >= staging.place_from && !self.unsigned.is_empty() {
            let blobs = std::mem::take(&mut self.unsigned);
            self.sinks.catalog.sign_parts(&blobs, staging.group, staging.target)?;
        }
        // A source that has filled staging must not stop the small backups of the others.
        let max = if self.own_bytes < SMALL_LEN && self.chunks.is_some() {
            2 * staging.max
        } else {
            staging.max
        };
        let (mut least, mut since) = (u64::MAX, Instant::now());
        let traffic = || self.sinks.net.port().traffic.sent.load(Relaxed);
        let mut sent = traffic();
        loop {
            let staged = hoard.staged_bytes();
            let is_stuck = since.elapsed() > PACING_TIME || staged >= self.passed_at;
            if staged <= staging.paced {
                self.passed_at = u64::MAX;
                return Ok(());
            } else if staged <= max && is_stuck {
                self.passed_at = staged;
                return Ok(());
            } else if staged < least {
                (least, sent, since) = (staged, traffic(), Instant::now());
            } else if since.elapsed() > staging.timeout.unwrap_or(DRAIN_TIME) {
                // On a slow line one pack takes longer than that, and is still on its way.
                if staging.timeout.is_some() || traffic() - sent < MOVING_LEN {
                    return Err(Error::StagingFull);
                }
                (sent, since) = (traffic(), Instant::now());
            }
            (self.waiting)(staged)?;
            runtime::pause(Duration::from_millis(5));
        }
    }
}

impl Sink for HoardSink {
    type Writer = Writer;

    fn create(&mut self, role: Role) -> io::Result<Writer> {
        self.wait_for_room()?;
        Ok(Writer(self.sinks.storage.hoard.draft()?, role))
    }

    fn commit(&mut self, Writer(draft, role): Writer) -> io::Result<BlobRef> {
        let hoard = &self.sinks.storage.hoard;
        let keep = if self.staging.is_some() { Keep::Staged } else { Keep::Hoarded };
        let blob = hoard.commit(draft, keep, |blob| self.pins.add(blob))?;
        if role == Role::Metadata {
            hoard.cache_when_placed(blob.id);
        }
        self.unsigned.push(blob);
        self.blobs.push(blob);
        self.own_bytes += blob.size;
        self.chunks.iter().try_for_each(|chunks| chunks.add_pack(blob, role))?;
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
