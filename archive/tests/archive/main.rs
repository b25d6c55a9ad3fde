//! Archives make the round trip through blobs in memory and a real file system.
#![cfg(unix)]

mod extracting;
mod fixture;
mod folders;
mod frozen;
mod poor_disks;
mod private;
mod shared;
mod snapshots;
