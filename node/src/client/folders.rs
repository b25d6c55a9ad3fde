//! The calls about shared folders. A `folder` is a name, an id, a link, or a path in one that is joined.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::Client;
use crate::api::request::{Action, Command, Named, Share};
use crate::api::response::{Folder, Version};
use crate::error::Result;
use crate::proto::link::{Form, Pasted};

impl Client {
    /// Whether a link stands for the same bytes for ever, as a name or a shared folder's link does not.
    pub fn is_fixed(link: &OsStr) -> bool {
        Pasted::parse(link).is_ok_and(|pasted| pasted.form != Some(Form::Shared))
    }

    /// Shares a folder, or shares it with more members.
    pub async fn share_folder(&self, share: Share) -> Result<Folder> {
        self.run(Command::Share(share)).await
    }

    /// Those that are joined here, and those that are offered to this member.
    pub async fn folders(&self) -> Result<Vec<Folder>> {
        self.run(Command::Folders).await
    }

    /// How one of them stands.
    pub async fn folder(&self, folder: impl Into<OsString>) -> Result<Folder> {
        self.act(folder, Action::Show).await
    }

    /// Keeps it in step at `path`, or `only` some parts. What is there is merged, and not deleted.
    pub async fn join_folder(
        &self,
        folder: impl Into<OsString>,
        path: impl AsRef<Path>,
        only: Vec<OsString>,
    ) -> Result<Folder> {
        self.act(folder, Action::Join { path: path.as_ref().into(), only }).await
    }

    /// Does now what the node does by itself. If that is not enough, [`Folder::waiting`] says why.
    pub async fn sync_folder(
        &self,
        folder: impl Into<OsString>,
        timeout: Option<Duration>,
    ) -> Result<Folder> {
        self.act(folder, Action::Sync { timeout }).await
    }

    /// Makes it what it was at `time`, as a new change.
    pub async fn rewind_folder(
        &self,
        folder: impl Into<OsString>,
        time: SystemTime,
    ) -> Result<Folder> {
        let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        self.act(
            folder,
            Action::Rewind { unix_millis: since.as_millis().try_into().unwrap_or(u64::MAX) },
        )
        .await
    }

    /// Lets a held mass deletion through.
    pub async fn confirm_folder(&self, folder: impl Into<OsString>) -> Result<Folder> {
        self.act(folder, Action::Confirm).await
    }

    /// Stops the syncing, and returns once nothing is being written; or starts it again.
    pub async fn pause_folder(&self, folder: impl Into<OsString>, paused: bool) -> Result<Folder> {
        self.act(folder, Action::Pause(paused)).await
    }

    /// Takes a member off. New changes get a key that it is not told.
    pub async fn unshare_folder(
        &self,
        folder: impl Into<OsString>,
        member: &str,
    ) -> Result<Folder> {
        self.act(folder, Action::Unshare { member: member.into() }).await
    }

    /// Stops syncing here. The files stay.
    pub async fn leave_folder(&self, folder: impl Into<OsString>) -> Result<Folder> {
        self.act(folder, Action::Leave).await
    }

    /// Ends it for all members, and gives it as it was. Their files stay.
    pub async fn delete_folder(&self, folder: impl Into<OsString>) -> Result<Folder> {
        self.act(folder, Action::Delete).await
    }

    /// Deletes one of its [`Folder::conflicts`], or with `keeps_copy` puts that in the original's place.
    pub async fn settle_conflict(
        &self,
        folder: impl Into<OsString>,
        copy: impl Into<OsString>,
        keeps_copy: bool,
    ) -> Result<Folder> {
        self.act(folder, Action::Settle { copy: copy.into(), keeps_copy }).await
    }

    /// The versions of a file or a folder in snapshots and in a shared folder, oldest first.
    pub async fn history(&self, path: impl AsRef<Path>) -> Result<Vec<Version>> {
        self.run(Command::History { path: path.as_ref().into() }).await
    }

    async fn act(&self, folder: impl Into<OsString>, action: Action) -> Result<Folder> {
        let text = folder.into();
        let path = std::path::absolute(&text).unwrap_or_default().into();
        self.run(Command::Folder(Named { text, path }, action)).await
    }
}
