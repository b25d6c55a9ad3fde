//! The members' view: who is online, when, and with how much space. Invites and the quota too.

use askama::Template;
use nines_node::api::response::{Member, Status, Week};
use nines_node::api::shown;

use super::week::HeatMap;
use super::words::{counted, number};
use super::{Pager, View, Visit};
use crate::failure::Result;

#[derive(Template)]
#[template(path = "members.html")]
struct Members<'a> {
    status: &'a Status,
    online: String,
    space: String,
    used: String,
    quota: String,
    zone: &'a str,
    rows: Vec<Row<'a>>,
    pager: Pager,
}

struct Row<'a> {
    member: &'a Member,
    is_here: bool,
    uptime: String,
    history: String,
    week: HeatMap,
    space: String,
}

pub(super) async fn show(Visit { client, params, status, zone }: Visit) -> Result<View> {
    let mut members = client.members().await?;
    members.sort_by_key(|member| member.member != status.member);
    let pager = Pager::new("members", &[], &params, members.len())?;
    let ids = pager.cut(&members).map(|member| member.member.clone()).collect();
    let weeks = client.weeks(ids).await?;
    let row = |member| Row::new(member, &weeks, &status, zone.unwrap_or(0));
    let total = |bytes: fn(&Member) -> u64| {
        shown::size(members.iter().map(bytes).fold(0, u64::saturating_add))
    };
    let (lent, used) = (total(|member| member.quota), total(|member| member.used));
    let view = Members {
        status: &status,
        online: match status.members {
            1 => "This machine is the only member.".to_owned(),
            all => format!(
                "{} of {} online.",
                number(status.online as u64),
                counted(all as u64, "member")
            ),
        },
        space: format!("{lent} lent in all, and {used} of it used."),
        used: shown::size(status.store.used),
        quota: shown::size(status.store.quota),
        zone: if zone.is_some() { "your time" } else { "UTC" },
        rows: pager.cut(&members).map(row).collect(),
        pager,
    };
    Ok(View::new("Members", &view))
}

impl<'a> Row<'a> {
    fn new(member: &'a Member, weeks: &[Week], status: &Status, zone: i32) -> Self {
        let week = weeks.iter().find(|week| week.member == member.member);
        Self {
            member,
            is_here: member.member == status.member,
            uptime: format!("{:.0}%", (100.0 * member.uptime + 1e-6).floor()),
            history: match week.map_or(0, |week| week.days) {
                0 => "no history yet".to_owned(),
                days => format!("over {}", counted(days, "day")),
            },
            week: HeatMap::new(week.map_or(&[], |week| &week.hours), zone),
            space: format!("{} of {}", shown::size(member.used), shown::size(member.quota)),
        }
    }
}
