//! The calls about shared folders.

use nines_node::Client;
use nines_node::api::request::Share;

use super::{Call, call, local_path};
use crate::failure::{Failure, Result};
use crate::params::Params;

pub(super) fn share(client: Client, params: &Params) -> Result<Call> {
    params.only(&["path", "name", "with", "read-only", "everyone"])?;
    let mut share = Share::of(local_path(params, "path")?);
    (share.name, share.with) = (params.parsed("name")?, params.texts("with"));
    (share.read_only, share.everyone) = (params.flag("read-only")?, params.flag("everyone")?);
    call(async move { client.share_folder(share).await })
}

pub(super) fn act(client: Client, params: &Params) -> Result<Call> {
    params.only(&["folder", "action", "path", "to", "timeout"])?;
    let (folder, action) = (params.required("folder")?, params.text("action"));
    match &action[..] {
        "join" => {
            let path = local_path(params, "path")?;
            call(async move { client.join_folder(folder, path, Vec::new()).await })
        }
        "sync" => {
            let timeout = params.duration("timeout")?;
            call(async move { client.sync_folder(folder, timeout).await })
        }
        "rewind" => {
            let to = params
                .parsed::<humantime::Timestamp>("to")?
                .ok_or(Failure::usage("`to` is missing"))?;
            call(async move { client.rewind_folder(folder, to.into()).await })
        }
        "confirm" => call(async move { client.confirm_folder(folder).await }),
        "pause" | "resume" => {
            call(async move { client.pause_folder(folder, action == "pause").await })
        }
        "keep-copy" | "keep-original" => {
            let copy = params.required("path")?;
            call(async move { client.settle_conflict(folder, copy, action == "keep-copy").await })
        }
        _ => Err(Failure::usage(
            "`action` is join, sync, rewind, confirm, pause, resume, keep-copy or keep-original",
        )),
    }
}
