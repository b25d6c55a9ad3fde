//! The last step of `recover`: learning from the holders what this member had.

use super::Offload;
use crate::api::response::Recovered;
use crate::catalog::Catalog;
use crate::directory::Gossiper;
use crate::error::Result;
use crate::upkeep::mend::Mender;
use crate::upkeep::reconcile::Reconciler;

#[derive(Clone)]
pub(crate) struct Recovery {
    pub(crate) gossiper: Gossiper,
    pub(crate) reconciler: Reconciler,
    pub(crate) mender: Mender,
    pub(crate) catalog: Catalog,
}

impl Recovery {
    pub(crate) async fn catch_up(&self) -> Result<Recovered> {
        self.gossiper.ping_members().await;
        self.reconciler.catch_up().await?;
        // What cannot be read yet is left to the mender.
        let _ = self.mender.mend_all().await;
        let (all, snapshots) = (self.catalog.items().len(), self.catalog.snapshots().len());
        Ok(Recovered {
            files: all - snapshots,
            snapshots,
            complete: self.blocking(|this| this.catalog.is_complete()).await?,
        })
    }
}
