//! What the community has published for all, the newest first.

use askama::Template;
use nines_node::api::response::Published;
use nines_node::api::shown;

use super::words::counted;
use super::{PAGE_LEN, Pager, View, Visit};
use crate::download::has_thumbnail;
use crate::failure::Result;

#[derive(Template)]
#[template(path = "community.html")]
struct Community {
    /// Whose it is, unless it is everyone's.
    member: Option<String>,
    rows: Vec<Row>,
    pager: Pager,
}

struct Row {
    item: Published,
    size: String,
    time: String,
}

pub(super) async fn show(Visit { client, params, zone, .. }: Visit) -> Result<View> {
    let (pager, by) = (Pager::new("community", &["member"], &params, 0)?, params.parsed("member")?);
    // One more than the page takes tells whether another follows.
    let all = client.browse(by, Some(pager.skip.saturating_add(PAGE_LEN + 1))).await?;
    let member = all.first().filter(|_| params.bytes("member").is_some());
    let (member, total) = (member.map(|it| it.publisher_name.clone()), all.len());
    let row = |item: Published| Row {
        size: shown::size(item.size),
        time: shown::time(&item.time, zone),
        item,
    };
    let rows = pager.cut(all).map(row).collect();
    let pager = Pager { total, is_open: true, ..pager };
    Ok(View::new("Community", &Community { member, rows, pager }))
}
