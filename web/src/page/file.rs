//! A file's view: where its rows are, who is online, and what can be done with it.

use askama::Template;
use nines_node::api::Subject;
use nines_node::api::response::{EntryKind, Holder, Standing, State};

use super::files::FileRow;
use super::words::counted;
use super::{View, Visit};
use crate::download::{describe, media_type};
use crate::failure::Result;

/// Any this many rows rebuild a file.
const ROWS_NEEDED: usize = 10;
/// Bytes in the largest picture that is fetched just to be shown.
const MAX_PICTURE_LEN: u64 = 20 << 20;

#[derive(Template)]
#[template(path = "file.html")]
struct FileView<'a> {
    file: FileRow,
    is_folder: bool,
    is_listed: bool,
    knows_size: bool,
    /// `image`, `audio`, `video`, or something that is not shown.
    medium: &'a str,
    summary: String,
    places: Vec<Place<'a>>,
}

struct Place<'a> {
    member: &'a Holder,
    is_here: bool,
    is_whole: bool,
    amount: String,
}

pub(super) async fn show(visit: Visit) -> Result<View> {
    let link = visit.params.required("link")?;
    locate(visit, link).await
}

pub(super) async fn locate(visit: Visit, link: std::ffi::OsString) -> Result<View> {
    let file = visit.client.locate(link).await?;
    let Standing { copies, holders, state, .. } = &file.standing;
    let can_be_read = *state != State::Unavailable;
    // A folder may have just one file.
    let is_folder = file.files != 1
        || can_be_read
            && describe(&visit.client, Subject::Link(file.link.clone().into()))
                .await
                .is_ok_and(|entry| entry.kind == EntryKind::Folder);
    let medium = match media_type(&file.name).split('/').next() {
        Some("image") if file.size > MAX_PICTURE_LEN => "",
        Some(medium) if can_be_read && !is_folder => medium,
        _ => "",
    };
    let place = |member, is_whole| Place::new(member, is_whole, &visit.status.member);
    let whole = copies.iter().map(|hoarder| place(hoarder, true));
    let view = FileView {
        file: FileRow::new(&file, visit.zone),
        is_folder,
        is_listed: file.listed,
        knows_size: can_be_read || file.size > 0,
        medium,
        summary: summary(copies, holders),
        places: whole.chain(holders.iter().map(|holder| place(holder, false))).collect(),
    };
    Ok(View::new(&file.name, &view))
}

impl<'a> Place<'a> {
    fn new(member: &'a Holder, is_whole: bool, me: &str) -> Self {
        let amount =
            if is_whole { "whole copy".into() } else { counted(member.width as u64, "row") };
        Self { member, is_here: member.member == me, is_whole, amount }
    }
}

fn summary(copies: &[Holder], holders: &[Holder]) -> String {
    let rows = |online_only: bool| -> usize {
        holders.iter().filter(|it| it.online || !online_only).map(|it| it.width).sum()
    };
    let rows = match rows(false) {
        0 => "No rows are placed yet".to_owned(),
        all => format!("Rows online: {} of {all}. Any {ROWS_NEEDED} rebuild it", rows(true)),
    };
    match (copies.iter().filter(|hoarder| hoarder.online).count(), copies.len()) {
        (_, 0) => format!("{rows}."),
        (online, all) => format!("{rows}. Whole copies online: {online} of {all}."),
    }
}
