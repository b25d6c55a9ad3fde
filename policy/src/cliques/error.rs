//! The error of grouping members, and of reading their hours.

/// Why members cannot be grouped.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The list is empty.
    #[error("there must be at least one member")]
    NoMembers,
    /// Nobody keeps anything for anybody.
    #[error("the storage must be at least 1: it is how many others' data a member keeps")]
    NoStorage,
    /// The text names no hours.
    #[error("{0:?} is not hours of the day, such as 9-17, 22-6, 0-24 or 8-12+14-18")]
    Hours(String),
}
