//! What the scheduler reads: the blobs that a member has, and what it knows of them.

use crate::{Assessment, Blob, Community, Placement, Request};

/// The contract under which a member keeps a blob, in whatever form the caller has it.
pub trait Contract: Copy {
    /// What names a blob.
    type Id: Copy + Ord;

    /// The blob's name.
    fn id(&self) -> Self::Id;
    /// The blob's size in bytes.
    fn size(&self) -> u64;
    /// The key that the blobs of one folder or snapshot share. They go to the same holders.
    fn group(&self) -> u64;
    /// Whether another blob of its group names this one, so that the group has several.
    fn is_part(&self) -> bool;
}

/// What one member knows at one moment. Members are indices into its [`Community`].
pub trait View<C> {
    /// The members and the settings.
    fn community(&self) -> &Community;
    /// The member whose view this is.
    fn me(&self) -> usize;
    /// Who has a blob, by gossip and by what this member has pushed since.
    fn placement(&self, contract: &C) -> Placement;
    /// A blob as the rules see it.
    fn blob<'a>(&self, contract: &C, placement: &'a Placement) -> Blob<'a>;
    /// Whether this member keeps the blob whole only until holders have it, as for a backup.
    fn is_staged(&self, contract: &C) -> bool;
    /// The bytes of this member's fragment of a blob, or 0 without one.
    fn fragment_bytes(&self, contract: &C) -> u64;
}

/// Blobs of one group that have the same placement, and so the same needs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Alike<C> {
    /// One for each blob.
    pub contracts: Vec<C>,
    /// Where each of them is.
    pub placement: Placement,
    /// How each of them stands.
    pub assessment: Assessment,
}

impl<C> Alike<C> {
    /// Blobs with a `placement`, and what [`Community::assess`] says of it.
    pub fn new(contracts: Vec<C>, placement: Placement, assessment: Assessment) -> Self {
        Self { contracts, placement, assessment }
    }
}

/// A request to place a blob from this member. A group breaks all its ties the same way.
pub(super) fn request<'a, C: Contract>(
    view: &impl View<C>,
    contract: &C,
    placement: &'a Placement,
    refused: &'a [usize],
) -> Request<'a> {
    let alone = Request::new(view.me(), view.blob(contract, placement));
    Request { seed: contract.group(), refused, ..alone }
}
