//! What a node asks of a plan.

use crate::{Blob, Placement};

/// A blob to be placed, and what the asking node knows about it.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// The node that would push. It is never given rows.
    pub me: usize,
    /// The blob.
    pub blob: Blob<'a>,
    /// Breaks ties. The blobs of one folder or snapshot share it.
    pub seed: u64,
    /// The placement of another blob of the same folder or snapshot. This blob is given at
    /// least the same rows where there is room, so that the whole is as available as one blob.
    pub follow: Option<&'a Placement>,
    /// The members that refused this blob lately.
    pub refused: &'a [usize],
    /// Whether it rests from asking full members, and takes only the free space that is online.
    pub resting: bool,
}

impl<'a> Request<'a> {
    /// A request for a blob on its own, with no refusals.
    pub fn new(me: usize, blob: Blob<'a>) -> Self {
        Self { me, blob, seed: blob.key, follow: None, refused: &[], resting: false }
    }
}
