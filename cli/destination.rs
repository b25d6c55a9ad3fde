//! What `fetch` and `restore` share: where the result goes, and asking before anything is replaced.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::bail;
use clap::Args;
use nines_node::api::Subject;
use nines_node::api::request::Fetch;
use nines_node::api::response::{Fetched, Losses, Origin};

use crate::notes::{NOT_WHOLE, left_out};
use crate::output::{Usage, size, text, warn};
use crate::session::{Session, Work};

/// The names of standard output. Results for people must not end up among the file's bytes.
const STANDARD_OUTPUT: [&str; 4] = ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"];

const FETCHING: Work = Work {
    interrupted: "The node has stopped fetching. The same command goes on from here.",
    interrupted_later: None,
};

#[derive(Args)]
pub(crate) struct Destination {
    /// The file or folder to create, an empty folder to fill, or - for standard output
    #[arg(short, long, value_name = "PATH", group = "place")]
    output: Option<PathBuf>,
    /// Put it into a folder that exists; nothing is deleted, and what is the same is skipped
    #[arg(long, value_name = "DIR", group = "place")]
    into: Option<PathBuf>,
    /// Replace what is at the destination, or with --into the files that differ; a terminal is asked first
    #[arg(long)]
    force: bool,
    /// Keep trying for this long while too few members are online, and then give up
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
}

impl Destination {
    pub(crate) fn fetch(
        self,
        session: &Session,
        subject: Subject,
        hoard: bool,
    ) -> anyhow::Result<()> {
        let streams = self.output.as_deref().is_some_and(is_standard_output);
        let mut fetch = match (self.output, self.into) {
            _ if streams && session.output.json => {
                return Err(Usage("--json and -o - both want standard output".into()).into());
            }
            _ if streams => Fetch::range(subject, 0..u64::MAX),
            (Some(path), _) => Fetch::to(subject, path),
            (None, Some(folder)) => Fetch::into_folder(subject, folder),
            (None, None) => Fetch::under_own_name(subject, "."),
        };
        (fetch.hoard, fetch.force, fetch.timeout) = (hoard, self.force, self.timeout);
        if self.force && !streams && io::stdin().is_terminal() && io::stderr().is_terminal() {
            confirm(session, &fetch)?;
        }
        let fetched = if streams {
            let fetched =
                session.run(async |client| client.read(fetch, tokio::io::stdout()).await)?;
            fetched.origin.iter().for_each(|origin| warn(format_args!("From {}.", named(origin))));
            fetched
        } else {
            let fetched = session.work(FETCHING, async |client| client.fetch(fetch).await)?;
            session.output.emit(&fetched, || summary(&fetched))?;
            fetched
        };
        if fetched.origin.is_some_and(|origin| !origin.whole) {
            warn(NOT_WHOLE);
        }
        left_out(&fetched.notes)
    }
}

fn is_standard_output(path: &Path) -> bool {
    STANDARD_OUTPUT.iter().any(|name| path.as_os_str() == *name)
}

fn summary(fetched: &Fetched) -> String {
    let files =
        if fetched.files == 1 { String::new() } else { format!(" in {} files", fetched.files) };
    let from = fetched.origin.as_ref().map(|origin| format!(" from {}", named(origin)));
    format!(
        "Wrote {} ({}{files}){}, {}.",
        text(&fetched.path),
        size(fetched.size),
        from.unwrap_or_default(),
        if fetched.notes.failed == 0 { "verified" } else { "but not all of it" }
    )
}

fn named(origin: &Origin) -> String {
    let time = origin.time.get(..16).unwrap_or(&origin.time).replace('T', " ");
    format!("snapshot {:.12} of {}, taken {time} UTC", origin.snapshot, text(&origin.source))
}

/// Says what `--force` would take, and fails unless the user agrees to just that.
fn confirm(session: &Session, fetch: &Fetch) -> anyhow::Result<()> {
    let mut agreed = String::new();
    // The destination may change while the question waits for its answer.
    loop {
        let losses = session.run(async |client| client.losses(fetch.clone()).await)?;
        let question = describe(&losses);
        if losses.deleted + losses.overwritten == 0 || question == agreed {
            return Ok(());
        }
        warn(format_args!("{question}Go on? [y/N]"));
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if !["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
            bail!("nothing was changed; --into adds to a folder and deletes nothing");
        }
        agreed = question;
    }
}

fn describe(losses: &Losses) -> String {
    let list = |verb: &str, count: u64, paths: &[String]| {
        let mut lines =
            format!("It {verb} {count} {}:\n", if count == 1 { "file" } else { "files" });
        lines.extend(paths.iter().map(|path| format!("  {}\n", text(path))));
        let more = count - paths.len() as u64;
        lines.extend((more > 0).then(|| format!("  and {more} more\n")));
        if count == 0 { String::new() } else { lines }
    };
    let with = losses.origin.as_ref().map(|origin| format!(" with {}", named(origin)));
    format!(
        "--force writes over {}{}.\n{}{}",
        text(&losses.path),
        with.unwrap_or_default(),
        list("deletes", losses.deleted, &losses.deleted_paths),
        list("overwrites", losses.overwritten, &losses.overwritten_paths),
    )
}
