//! `nines plan storage`: the rows and the space that a target needs.

use clap::{Args, value_parser};
use nines_node::Error;
use nines_policy::Settings;
use nines_policy::sizing::{Advice, Sizing};
use serde_json::json;

use super::{bytes, probability, usage};
use crate::output::{Output, nines, size, table};
use crate::session::Session;

/// Far more than a blob can have holders, so that a larger community has the same answer.
const ENOUGH_MEMBERS: u64 = 10_000;

#[derive(Args)]
pub(crate) struct Arguments {
    /// Plan for this many members, publisher included, and not for this node's community
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..), requires = "uptime")]
    members: Option<u64>,
    /// Their uptime, such as 0.9, 90% or 1/3
    #[arg(long, value_name = "P", value_parser = probability, allow_hyphen_values = true)]
    #[arg(requires = "members")]
    uptime: Option<f64>,
    /// The nines to reach [default: the community's, or 3]
    #[arg(long, value_name = "NINES", allow_hyphen_values = true)]
    target: Option<f64>,
    /// How many members a file must be able to lose for good [default: the community's, or 2]
    #[arg(long, value_name = "N")]
    tolerate: Option<u8>,
    /// How much they publish in all, to see the space in bytes
    #[arg(long, value_parser = bytes, requires = "members")]
    size: Option<u64>,
}

impl Arguments {
    /// `settings`, with what the arguments change.
    fn settings(&self, mut settings: Settings) -> anyhow::Result<Settings> {
        if let Some(target) = self.target {
            settings.target = Settings::validate_target(target).map_err(usage)?;
        }
        settings.tolerate = self.tolerate.unwrap_or(settings.tolerate);
        settings.validate().map_err(usage)?;
        Ok(settings)
    }
}

pub(super) fn run(
    arguments: Arguments,
    output: &Output,
    session: impl FnOnce() -> anyhow::Result<Session>,
) -> anyhow::Result<()> {
    let settings = arguments.settings(Settings::default())?;
    let Some((members, uptime)) = arguments.members.zip(arguments.uptime) else {
        let advised = session()?
            .run(async |client| client.advise(arguments.target, arguments.tolerate).await);
        let (advice, settings) = advised.map_err(|error| match error {
            Error::NoHome(_) => usage(
                "give --members and --uptime, or run this on a member to plan for its community",
            )
            .into(),
            error => anyhow::Error::from(error),
        })?;
        return advise(&advice, &settings, output);
    };
    let sizing = Sizing::of_alike(members.min(ENOUGH_MEMBERS) as usize, uptime, settings);
    let space = arguments.size.map(|published| space(&sizing, published));
    let mut value = serde_json::to_value(sizing)?;
    if let Some(space) = space {
        value["space"] = json!(space);
    }
    output.emit(&value, || {
        let each = |space: u64| {
            format!(
                "That is {}, or {} for each member.",
                size(space),
                size(space.div_ceil(members))
            )
        };
        format!("{}\n{}", describe(&sizing, &settings), space.map(each).unwrap_or_default())
    })
}

/// Prints the plan for a real community.
fn advise(advice: &Advice, settings: &Settings, output: &Output) -> anyhow::Result<()> {
    output.emit(advice, || {
        let row = |(change, sizing): &(_, Sizing)| {
            let safe = if sizing.safe { "yes" } else { "no" };
            [format!("{change}"), sizing.rows.to_string(), nines(sizing.nines.get()), safe.into()]
        };
        format!(
            "{}\nFor the {} published that is {}, of {} lent.\n\n{}\n\n{}",
            describe(&advice.now, settings),
            size(advice.published),
            size(space(&advice.now, advice.published)),
            size(advice.lent),
            table(["WITH", "ROWS", "AVAILABILITY", "SAFE"], advice.changes.iter().map(row)),
            advice.help.map_or("None of these would help.".into(), |change| format!(
                "What would help most: {change}."
            )),
        )
    })
}

fn space(sizing: &Sizing, published: u64) -> u64 {
    (sizing.excess * published as f64).round() as u64
}

fn describe(sizing: &Sizing, settings: &Settings) -> String {
    let Sizing { rows, excess, losses, .. } = *sizing;
    let verdict = if sizing.safe {
        String::new()
    } else {
        format!(
            "\nThat is the best that these members can do. Safe takes {} nines, and {} lost.",
            settings.target.get(),
            settings.tolerate
        )
    };
    format!(
        "A file takes {rows} rows, {excess:.1} times its size, beside its publisher's copy.\n\
         It reaches {}, and survives the loss of any {losses} of the members.{verdict}",
        nines(sizing.nines.get()),
    )
}
