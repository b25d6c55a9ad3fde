//! Runs the real binary: real nodes, real QUIC, real disks.

mod bad_holders;
mod cluster;
mod commands;
mod membership;
mod plan;
mod round_trip;
mod scarce_space;
