//! Puts the planner's remedies for a blob into words.

use std::collections::BTreeMap;
use std::time::Duration;

use nines_policy::{Blob, Placement, Reason, Remedy};
use parking_lot::Mutex;

use super::View;

/// Blobs that are placed in other ways get only a general reason, so that a long list stays quick.
const MAX_ADVISED: usize = 50;
/// With a shorter history than this, a member's `uptime-hint` outweighs it.
const SHORT_HISTORY: Duration = Duration::from_secs(2 * 86_400);

/// The remedies that have been worked out in one view: by placement, publisher, row and target.
pub(super) type Advised = Mutex<BTreeMap<(Placement, Option<usize>, u64, u64), Vec<Remedy>>>;

/// Rounds up, by at most an eighth, so that blobs of about one size share their advice.
fn roughly(bytes: u64) -> u64 {
    bytes.checked_next_multiple_of(1 << bytes.max(8).ilog2().saturating_sub(3)).unwrap_or(bytes)
}

/// As `config set quota` takes it, rounded up.
fn quota(bytes: u64) -> String {
    match bytes.div_ceil(1_000_000) {
        megabytes @ ..10_000 => format!("{megabytes}MB"),
        megabytes => format!("{}GB", megabytes.div_ceil(1000)),
    }
}

impl View {
    /// What is wrong with a blob that is limited, and each change that it takes to make it safe.
    pub(crate) fn advise(&self, blob: Blob, general: Reason) -> (String, Vec<String>) {
        let blob = Blob { row_bytes: roughly(blob.row_bytes), ..blob };
        let key =
            (blob.placement.clone(), blob.publisher, blob.row_bytes, blob.target.get().to_bits());
        let mut advised = self.advised.lock();
        if advised.len() < MAX_ADVISED && !advised.contains_key(&key) {
            let (members, pusher) =
                (self.locator.members(&self.peers), blob.publisher.unwrap_or(self.me));
            advised.insert(
                key.clone(),
                Remedy::find(&members, *self.community.settings(), pusher, blob),
            );
        }
        let Some(remedies @ [first, ..]) = advised.get(&key).map(Vec::as_slice) else {
            return (general.to_string(), vec![general.to_string()]);
        };
        let wrong = match first {
            _ if general == Reason::Site => "it depends on one site",
            Remedy::SwitchOn(_) => "too few members are online",
            Remedy::Lend(..) => "too little space",
            _ if general == Reason::Space => "too little space",
            _ if matches!(remedies, [.., Remedy::Invite(_) | Remedy::LeaveNewOn]) => {
                "too few members"
            }
            _ if self.peers.iter().all(|it| it.record.profile.history() < SHORT_HISTORY) => {
                "new members are taken to be online too seldom"
            }
            _ => "members are online too seldom",
        };
        let runs = remedies.chunk_by(|a, b| a == b);
        let advice = Vec::from_iter(runs.map(|run| self.words(run[0], run.len(), general)));
        (format!("{wrong}: {}", advice.join(", and ")), advice)
    }

    fn words(&self, remedy: Remedy, times: usize, general: Reason) -> String {
        let name = |member: usize| match member == self.me {
            true => "this machine".into(),
            false => match &self.peers[member] {
                peer if self
                    .peers
                    .iter()
                    .filter(|it| it.record.name == peer.record.name)
                    .count()
                    > 1 =>
                {
                    format!("{:?} ({:.12})", peer.record.name, peer.id.to_string())
                }
                peer => format!("{:?}", peer.record.name),
            },
        };
        let there = |member: usize| if member == self.me { "" } else { " there" };
        match remedy {
            Remedy::SwitchOn(member) => format!("switch {} on, to take its share", name(member)),
            Remedy::Lend(member, bytes) => format!(
                "have {} lend more (`nines config set quota {}`{})",
                name(member),
                quota(bytes),
                there(member)
            ),
            Remedy::LeaveOn(member)
                if self.peers[member].record.profile.history() < SHORT_HISTORY =>
            {
                format!(
                    "leave {} on (`nines config set uptime-hint {}`{} says so at once)",
                    name(member),
                    Remedy::LEFT_ON,
                    there(member)
                )
            }
            Remedy::LeaveOn(member) => {
                format!("leave {} on, which counts more each day", name(member))
            }
            Remedy::LeaveNewOn => format!(
                "leave {times} of the new on (`nines config set uptime-hint {}` there says so at once)",
                Remedy::LEFT_ON
            ),
            Remedy::Invite(bytes) => {
                let site = if general == Reason::Site { " at another site" } else { "" };
                let (plural, each) = if times == 1 { ("", "") } else { ("s", " each") };
                format!("invite {times} more member{plural}{site}, lending {}{each}", quota(bytes))
            }
        }
    }
}
