//! What release 1 offered, in terms of what has taken its place.

/// The former name of [`CardStore`](crate::CardStore). A trait's other name cannot carry a
/// deprecation warning.
pub use crate::search::CardStore as Shelf;
