//! `status`, `invite`, `members`, `leave` and `config`.

use std::time::Duration;

use clap::{Args, Subcommand};
use nines_node::Error;
use nines_node::api::response::{Member, Status};
use nines_node::api::shown::setting;
use serde_json::{Value, json};

use crate::output::{size, table, text, warn};
use crate::session::Session;

/// Hex digits of an id that tables show.
pub(crate) const SHORT_ID: usize = 12;

#[derive(Args)]
pub(crate) struct Invite {
    /// How many machines may join with it
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    uses: u32,
    /// How long it is good for
    #[arg(long, default_value = "7d", value_name = "DURATION", value_parser = humantime::parse_duration)]
    expires: Duration,
    /// Make those who use it admins, who can invite and remove members
    #[arg(long)]
    admin: bool,
}

#[derive(Subcommand)]
pub(crate) enum Members {
    /// Remove a member for good; only an admin can
    Remove {
        /// Its name, its id, or the start of its id
        member: String,
    },
    /// Free the space of all that a former member stored; only an admin can
    Purge {
        /// Its name, its id, or the start of its id
        member: String,
    },
    /// Make a member an admin; only an admin can
    Promote {
        /// Its name, its id, or the start of its id
        member: String,
    },
}

#[derive(Args)]
pub(crate) struct Leave {
    /// Leave even if files would be lost, backups stranded, or no admin left
    #[arg(long)]
    force: bool,
    /// Give up after this long
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
}

#[derive(Subcommand)]
pub(crate) enum Config {
    /// Print one setting, or all
    Get { key: Option<String> },
    /// Change a setting; a running node applies it at once
    Set {
        key: String,
        #[arg(required = true, allow_negative_numbers = true)]
        value: Vec<String>,
    },
}

pub(crate) fn status(session: &Session) -> anyhow::Result<()> {
    let status = session.status()?;
    session.output.emit(&status, || {
        let Status { store, traffic, .. } = &status;
        let role = if status.removed {
            ", removed"
        } else if status.admin {
            ", admin"
        } else {
            ""
        };
        let mut lines = vec![
            ("Member", format!("{} ({}{role})", text(&status.name), &status.member[..SHORT_ID])),
            ("Listening", status.listen.clone()),
            ("Members", format!("{} of {} online", status.online, status.members)),
            (
                "Store",
                format!(
                    "{} of {} used, in {} fragment{}",
                    size(store.used),
                    size(store.quota),
                    store.fragments,
                    if store.fragments == 1 { "" } else { "s" }
                ),
            ),
            (
                "Traffic",
                format!("{} sent, {} received", size(traffic.sent), size(traffic.received)),
            ),
        ];
        lines.push(("Record", nines_node::api::shown::record(&status.record)));
        lines.extend(status.web.as_ref().map(|_| ("Page", "`nines web` opens it".to_owned())));
        let clique: Vec<_> = status.clique.iter().map(|member| &member[..SHORT_ID]).collect();
        lines.extend((!clique.is_empty()).then(|| ("Clique", clique.join(", "))));
        lines.iter().map(|(label, value)| format!("{label:11}{value}\n")).collect()
    })?;
    show_warnings(&status);
    Ok(())
}

fn show_warnings(status: &Status) {
    status.warnings.iter().for_each(|warning| warn(format_args!("warning: {}", text(warning))));
}

impl Invite {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let Self { uses, expires, admin } = self;
        let invite = session.run(async |client| client.invite(uses, expires, admin).await)?;
        session.output.emit(&invite, || invite.invite.clone())?;
        let (who, time) = (
            if uses == 1 { "one machine".into() } else { format!("{uses} machines") },
            humantime::format_duration(expires),
        );
        session.output.say(format_args!("\nThis lets {who} in within {time}, so send it privately. Next, on that machine: `nines join INVITE`."));
        Ok(())
    }
}

pub(crate) fn members(session: &Session, action: Option<Members>) -> anyhow::Result<()> {
    if let Some(Members::Promote { member }) = &action {
        let promoted = session.run(async |client| client.promote_member(member).await)?;
        session.output.emit(&promoted, || format!("{} is an admin.", text(&promoted.name)))?;
        session
            .output
            .say("Members that still run release 1 take it for one only once they upgrade.");
        return Ok(());
    }
    if let Some(Members::Purge { member }) = &action {
        let purged = session.run(async |client| client.purge_member(member).await)?;
        session.output.emit(&purged, || {
            format!("The members free the space of all that {} stored.", text(&purged.name))
        })?;
        session.output.say("Until `grace` is over, `nines recover --invite` with its phrase can still take that over from holders that have room.");
        return Ok(());
    }
    if let Some(Members::Remove { member }) = action {
        let removed = session.run(async |client| client.remove_member(&member).await)?;
        session.output.emit(&removed, || {
            format!("Removed {}. The others replace what it held.", text(&removed.name))
        })?;
        session.output.say("`nines recover --invite` with its phrase takes over its backups, and those of its changes to shared folders that no other writer has yet.");
        return Ok(());
    }
    let members = session.run(async |client| client.members().await)?;
    let me = if session.output.json { String::new() } else { session.status()?.member };
    let row = |member: &Member| {
        [
            format!("{}{}", member.name, if member.member == me { " (this machine)" } else { "" }),
            member.member[..SHORT_ID].to_owned(),
            if member.online { "online" } else { "offline" }.to_owned(),
            format!("{:.0}%", 100.0 * member.uptime),
            format!("{} of {}", size(member.used), size(member.quota)),
            member.route.as_ref().map(ToString::to_string).unwrap_or_default(),
            if member.admin { "admin" } else { "" }.to_owned(),
        ]
    };
    session.output.emit(&members, || {
        table(["NAME", "ID", "STATE", "UPTIME", "STORE", "REACHED", ""], members.iter().map(row))
    })
}

impl Leave {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        session.run(async |client| client.leave(self.force, self.timeout).await)?;
        crate::background::wait_until_stopped(&session.home)?;
        session.output.emit(&json!({ "left": true }), || {
            format!(
                "Left the community, and stopped. Your own files are still in {:?}.",
                session.home.path()
            )
        })
    }
}

impl Config {
    pub(crate) fn run(self, session: &Session) -> anyhow::Result<()> {
        let (key, change) = match self {
            Self::Get { key } => (key, None),
            Self::Set { key, value } => (Some(key.clone()), Some((key, value.join(" ")))),
        };
        let changing = change.is_some();
        let of_running = session.run(async |client| match &change {
            Some((key, value)) => client.configure(key, value).await,
            None => client.settings().await,
        });
        let settings = match of_running {
            Err(Error::NotRunning(_)) => nines_node::configure_stopped(&session.home, change)?,
            running => running?,
        };
        let Some(key) = key else {
            let row = |(key, value): (&String, &Value)| [key.clone(), setting(key, value)];
            return session
                .output
                .emit(&settings, || table(["SETTING", "VALUE"], settings.iter().map(row)));
        };
        let value = settings.get(&key).ok_or_else(|| Error::unknown_setting(&key))?;
        // An address that is not up is taken, though it may be a slip.
        if changing && key == "listen" {
            session.status().iter().for_each(show_warnings);
        }
        let line = text(&setting(&key, value));
        session.output.emit(value, || if changing { format!("{key} = {line}") } else { line })
    }
}
