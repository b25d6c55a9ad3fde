//! `init`, `join` and `recover`: the three ways to become a member. And `phrase`, for the third.

use std::io::{self, BufRead, IsTerminal, Read};
use std::path::Path;

use clap::Args;
use nines_node::api::response::{Membership, Recovered};
use nines_node::{Entrance, enter, take_over};

use crate::output::{Usage, text, warn};
use crate::session::Session;

/// Bytes of standard input read for a phrase or an invite.
const MAX_PASTED_LEN: u64 = 64 << 10;

const KEEP_IT: &str = "\
    Write it down, and keep it away from this machine. If the machine is lost, it gets\n\
    your backups and your place in the community back. Anyone who has it can do the same.";

#[derive(Args)]
pub(crate) struct Setup {
    /// What the other members see this machine as [default: the host name]
    #[arg(long)]
    name: Option<String>,
    /// The UDP address to listen on; port 0 picks a free one and keeps it [default: port 9990]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// The disk space to lend, like 50GB [default: a tenth of what is free, up to 100 GiB]
    #[arg(long, value_name = "SIZE")]
    quota: Option<String>,
    /// Any other setting, as `nines config get` lists them
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Set the home up, but do not start the node
    #[arg(long)]
    no_start: bool,
}

#[derive(Args)]
pub(crate) struct Join {
    /// What `nines invite` printed on an admin's machine, or - to read it from standard input
    #[arg(required = true)]
    invite: Vec<String>,
    #[command(flatten)]
    setup: Setup,
}

#[derive(Args)]
pub(crate) struct Recover {
    /// The address of any member that is online, like 192.168.1.5:9990
    #[arg(long, value_name = "ADDR", required_unless_present = "invite")]
    via: Option<String>,
    /// For a member that was removed: join as a new one, with a new phrase, and take its data over
    #[arg(long, conflicts_with = "via")]
    invite: Option<String>,
    #[command(flatten)]
    setup: Setup,
}

impl Setup {
    pub(crate) fn init(self, session: &Session) -> anyhow::Result<()> {
        self.enter(session, (Entrance::Found, None), "Founded a community.")?;
        session.output.say("Next: `nines invite` makes an invite for another machine, and `nines publish FILE` shares a file.");
        Ok(())
    }

    /// One that joins may take over the data of a removed member, by its phrase.
    fn enter(
        &self,
        session: &Session,
        way: (Entrance, Option<String>),
        done: &str,
    ) -> anyhow::Result<()> {
        let mut settings = split_settings(&self.set)?;
        let flags = [("name", &self.name), ("listen", &self.listen), ("quota", &self.quota)];
        settings
            .extend(flags.into_iter().filter_map(|(key, value)| Some((key, value.as_deref()?))));
        let membership: Membership = match way {
            (Entrance::Join { invite }, Some(phrase)) => {
                session.block_on(take_over(&session.home, &phrase, invite, &settings))
            }
            (entrance, _) => session.block_on(enter(&session.home, entrance, &settings)),
        }?;
        // The phrase comes first, since the node may fail or hang as it starts.
        let shown = session.output.emit(&membership, || {
            let phrase = membership.recovery_phrase.as_deref().map(presented).unwrap_or_default();
            format!("{done} This machine is member {}.\n\n{phrase}", &membership.member[..12])
        });
        if !self.no_start {
            crate::background::launch(&session.home)?;
        }
        shown?;
        session.output.say(if self.no_start {
            "\n`nines start` starts the node."
        } else {
            "\nThe node is running in the background."
        });
        Ok(())
    }
}

impl Join {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let invite =
            if self.invite == ["-"] { pasted("Paste the invite")? } else { self.invite.concat() };
        self.setup.enter(session, (Entrance::Join { invite }, None), "Joined the community.")?;
        session
            .output
            .say("Next: `nines browse` lists what the others have published, and `nines publish FILE` shares a file.");
        Ok(())
    }
}

impl Recover {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let phrase = pasted("Type the twelve words of the recovery phrase")?;
        let (way, done) = match (self.invite, self.via.unwrap_or_default()) {
            (Some(invite), _) => (
                (Entrance::Join { invite }, Some(phrase)),
                "Joined in the removed member's place, with a new phrase.",
            ),
            (None, via) => ((Entrance::Recover { phrase, via }, None), "Recovered."),
        };
        self.setup.enter(session, way, done)?;
        if self.setup.no_start {
            return Ok(());
        }
        let Recovered { files, snapshots, complete, .. } =
            session.run(async |client| client.catch_up().await)?;
        session.output.say(format_args!("Snapshots found: {snapshots}. Published files found: {files}. Next: `nines snapshots`, then `nines restore latest -o PATH`."));
        if snapshots == 0 && !session.run(async |client| client.forgotten().await)?.is_empty() {
            session
                .output
                .say("`nines snapshots --forgotten` lists some that can be brought back.");
        }
        let folders = session.run(async |client| client.folders().await)?;
        for folder in
            folders.iter().filter(|it| it.path.as_ref().is_some_and(|it| !Path::new(it).exists()))
        {
            let (name, id) = (text(&folder.name), &folder.folder[..12]);
            session.output.say(format_args!(
                "The shared folder {name} comes back with `nines folder join {id} PATH`."
            ));
        }
        if !complete {
            warn("Some members are offline. What only they hold is listed when they come back.");
        }
        Ok(())
    }
}

pub(crate) fn phrase(session: &Session) -> anyhow::Result<()> {
    let phrase = nines_node::recovery_phrase(&session.home)?;
    session.output.emit(&serde_json::json!({ "recovery_phrase": phrase }), || phrase.clone())?;
    session.output.say(format_args!("\n{KEEP_IT}"));
    Ok(())
}

fn presented(phrase: &str) -> String {
    format!("Your recovery phrase, which `nines phrase` shows again:\n\n    {phrase}\n\n{KEEP_IT}")
}

/// The keys and values of `--set` flags.
pub(crate) fn split_settings(flags: &[String]) -> Result<Vec<(&str, &str)>, Usage> {
    let wrong = |flag| Usage(format!("--set takes KEY=VALUE, not {flag:?}"));
    flags.iter().map(|flag| flag.split_once('=').ok_or_else(|| wrong(flag))).collect()
}

/// One line from a terminal, or everything from a pipe or a file.
fn pasted(prompt: &str) -> io::Result<String> {
    if !io::stdin().is_terminal() {
        return read_pasted(io::stdin());
    }
    warn(format_args!("{prompt}, and press Enter:"));
    let mut line = Vec::new();
    io::stdin().lock().take(MAX_PASTED_LEN + 1).read_until(b'\n', &mut line)?;
    read_pasted(&line[..])
}

/// An invite or a phrase, in whatever encoding it was saved.
pub(crate) fn read_pasted(input: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    if input.take(MAX_PASTED_LEN + 1).read_to_end(&mut bytes)? as u64 > MAX_PASTED_LEN {
        return Err(io::Error::other("that is over the limit of 64 KiB for an invite or a phrase"));
    }
    // What is left of UTF-16 without its zeros and its mark is the same text, for these are ASCII.
    Ok(String::from_utf8_lossy(&bytes).replace(['\0', char::REPLACEMENT_CHARACTER], ""))
}
