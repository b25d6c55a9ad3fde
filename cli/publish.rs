//! `publish`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use nines_node::Client;
use nines_node::api::request;

use crate::files::Wait;
use crate::notes::left_out;
use crate::output::{Usage, size, text};
use crate::session::{Session, Work, worst};
use crate::verdict::verdict;

/// Paths that are under way together, so that small ones do not each wait for their holders in turn.
const AT_ONCE: usize = 32;
/// The names of standard input.
const STANDARD_INPUT: [&str; 4] = ["-", "/dev/stdin", "/dev/fd/0", "/proc/self/fd/0"];

const PUBLISHING: Work = Work {
    interrupted: "The node has stopped reading it, and publishes nothing.",
    interrupted_later: Some(
        "It is published, and the node goes on placing it. `nines list` has its link.",
    ),
};

#[derive(Args)]
pub(crate) struct Publish {
    /// Files, folders, or - for standard input; a folder that is published again is a new version
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Encrypt it; only those who have the link can read it, and search does not find it
    #[arg(long)]
    private: bool,
    /// Keep no copy; a file is served from where it is, for as long as it stays unchanged
    #[arg(long)]
    in_place: bool,
    /// A word to find it by; give it again for more
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// The nines to aim for [default: the community's target]
    #[arg(long, value_name = "N")]
    target: Option<f64>,
    /// The name to publish a single file or standard input under
    #[arg(long)]
    name: Option<OsString>,
    #[command(flatten)]
    wait: Wait,
}

impl Publish {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let (Self { paths, wait, .. }, mut how) = (&self, request::Publish::default());
        (how.private, how.in_place, how.wait) = (self.private, self.in_place, wait.request());
        (how.name, how.tags, how.target) = (self.name.clone(), self.tags.clone(), self.target);
        let is_input = |path: &PathBuf| STANDARD_INPUT.iter().any(|name| path.as_os_str() == *name);
        if paths.len() > 1 && (self.name.is_some() || paths.iter().any(is_input)) {
            return Err(Usage("--name and standard input go with one path alone".into()).into());
        }
        let publish = async |client: Client, path: &PathBuf| match is_input(path) {
            true => client.publish_stream(tokio::io::stdin(), how.clone()).await,
            false => client.publish(path, how.clone()).await,
        };
        let (files, errors) = session.work_on_each(PUBLISHING, (paths, AT_ONCE), publish);
        session.output.emit_each(&files, paths.len(), |file| file.link.clone())?;
        for file in &files {
            let (name, size) = (text(&file.name), size(file.size));
            session
                .output
                .say(format_args!("Published {name} ({size}): {}", verdict(&file.standing)));
        }
        if !files.is_empty() {
            session.output.say(match self.private {
                true => "Next, on any member: `nines fetch LINK`. Only the link opens it.",
                false => {
                    "Next, on any member: `nines browse` lists it, and `nines fetch NAME` gets it."
                }
            });
        }
        let shortfalls = files.iter().map(|it| left_out(&it.notes).and(wait.judge(&it.standing)));
        worst(errors.into_iter().chain(shortfalls.filter_map(Result::err)))
    }
}
