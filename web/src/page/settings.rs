//! The settings that people commonly change.

use askama::Template;
use nines_node::api::response::Status;
use nines_node::api::shown;
use serde_json::Value;

use super::{View, Visit};
use crate::failure::Result;

/// A member's own, each with its label and what to know of it.
const OWN: [(&str, &str, &str); 7] = [
    ("name", "Name", "What the other members see this machine as."),
    ("quota", "Space to lend", "Like 50 GB. With 0 it lends nothing."),
    (
        "uptime-hint",
        "Share of the time that it is on",
        "0.99 for a machine that is left on. Its own record takes over within weeks.",
    ),
    ("upload-limit", "Upload limit", "Like 2 MB a second, or none."),
    ("download-limit", "Download limit", "Like 10 MB a second, or none."),
    ("map-port", "Ask the router to forward the port", "on or off."),
    ("keep-history", "History of shared folders", "How far back they can be rewound, like 90d."),
];
/// The community's, which only an admin can change.
const COMMUNITY: [(&str, &str, &str); 2] = [
    (
        "tolerate",
        "Losses to survive",
        "Machines that may be lost for good. It holds for every member.",
    ),
    (
        "target",
        "Nines to aim for",
        "3 means that a file can be fetched 99.9% of the time. It holds for every member.",
    ),
];

#[derive(Template)]
#[template(path = "settings.html")]
struct Settings {
    rows: Vec<(&'static str, &'static str, &'static str, String)>,
    addresses: Vec<String>,
}

pub(super) async fn show(Visit { client, status, .. }: Visit) -> Result<View> {
    let (Status { admin, member, .. }, settings) = (status, client.settings().await?);
    let row = |&(key, label, help): &(&'static str, _, _)| {
        (key, label, help, shown::setting(key, settings.get(key).unwrap_or(&Value::Null)))
    };
    let rows = OWN.iter().chain(COMMUNITY.iter().filter(|_| admin)).map(row).collect();
    let me = client.members().await?.into_iter().find(|it| it.member == member);
    Ok(View::new(
        "Settings",
        &Settings { rows, addresses: me.map_or(Vec::new(), |it| it.addresses) },
    ))
}
