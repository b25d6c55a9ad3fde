//! The member directory of Nines and how it spreads, without I/O.
