//! The last step of `recover`: learning from the holders what this member had.

use std::sync::Arc;

use super::Offload;
use crate::api::response::Recovered;
use crate::catalog::Catalog;
use crate::directory::Gossiper;
use crate::error::Result;
use crate::roster::Roster;
use crate::upkeep::keeper::Keeper;
use crate::upkeep::mend::Mender;

#[derive(Clone)]
pub(crate) struct Recovery {
    pub(crate) roster: Roster,
    pub(crate) gossiper: Gossiper,
    pub(crate) keeper: Arc<Keeper>,
    pub(crate) mender: Mender,
    pub(crate) catalog: Catalog,
}

impl Recovery {
    pub(crate) async fn catch_up(&self) -> Result<Recovered> {
        self.gossiper.ping_members().await;
        self.keeper.catch_up().await?;
        self.keeper.recount().await?;
        self.keeper.send_changes().await;
        // What cannot be read yet is left to the mender, and so is fetching whole copies again.
        let _ = self.mender.read_all().await;
        self.blocking(|this| {
            let (all, snapshots) = (this.catalog.items().len(), this.catalog.snapshots().len());
            // A safe item survives the loss of `tolerate` members, so all but that many name it.
            let complete = this.catalog.has_heard()
                && this.catalog.unheard().0 <= this.roster.settings().tolerate.into()
                && this.catalog.unread_heads()?.is_empty();
            Ok(Recovered { files: all - snapshots, snapshots, complete })
        })
        .await
    }
}
