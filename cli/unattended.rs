//! `run --found` and `run --join`: a node that sets its own home up, where there is no shell to.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use clap::{ArgGroup, Args};
use nines_node::{Client, Entrance, Error, Home, enter};

use crate::setup::{read_pasted, split_settings};

/// The invite is for every node that can read the file, until the founder next starts and beyond.
const USES: u32 = 1000;
const EXPIRES: Duration = Duration::from_secs(365 * 86_400);
/// How often, and for how long, a node looks for the founder's invite.
const LOOK: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Args)]
#[command(group = ArgGroup::new("entrance").args(["found", "join"]))]
pub(crate) struct Unattended {
    /// Found a community if the home is new, and write an invite for 1000 machines to FILE
    #[arg(long, value_name = "FILE")]
    found: Option<PathBuf>,
    /// If the home is new, wait for an invite in FILE and join with it
    #[arg(long, value_name = "FILE")]
    join: Option<PathBuf>,
    /// A setting for the new home
    #[arg(long, value_name = "KEY=VALUE", requires = "entrance")]
    set: Vec<String>,
}

impl Unattended {
    /// The recovery phrase is not shown, since what a service prints ends up in logs.
    pub(crate) async fn enter(&self, home: &Home) -> anyhow::Result<()> {
        let entrance = match (home.check(), &self.found, &self.join) {
            (Err(Error::NoHome(_)), Some(_), _) => Entrance::Found,
            (Err(Error::NoHome(_)), _, Some(file)) => Entrance::Join { invite: read(file).await? },
            (checked, ..) => return Ok(checked?),
        };
        enter(home, entrance, &split_settings(&self.set)?).await?;
        Ok(())
    }

    /// Each start writes a new invite, which has the addresses of the day.
    pub(crate) async fn invite(&self, home: &Home) -> anyhow::Result<()> {
        let Some(file) = &self.found else { return Ok(()) };
        let invite = Client::new(home).invite(USES, EXPIRES, false).await?.invite;
        write(file, &invite).with_context(|| format!("cannot write the invite to {file:?}"))
    }
}

/// Only this user can read the file, and nobody sees half of it.
fn write(file: &Path, invite: &str) -> std::io::Result<()> {
    let file = std::path::absolute(file)?;
    let mut draft = tempfile::NamedTempFile::new_in(file.parent().unwrap_or(&file))?;
    writeln!(draft, "{invite}")?;
    draft.persist(&file)?;
    Ok(())
}

async fn read(file: &Path) -> anyhow::Result<String> {
    let written = async {
        while !file.exists() {
            tokio::time::sleep(LOOK).await;
        }
    };
    let _ = tokio::time::timeout(PATIENCE, written).await;
    let invite = std::fs::File::open(file).and_then(read_pasted);
    invite.with_context(|| format!("cannot read an invite from {file:?}"))
}
