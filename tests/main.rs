//! Runs the real binary: real nodes, real QUIC, real disks.

mod backup;
mod bad_holders;
mod cluster;
mod commands;
mod desktop;
mod disk_faults;
mod folders;
mod frozen;
mod hazards;
mod membership;
mod neighbour;
mod partners;
mod plan;
mod private;
mod repair;
mod round_trip;
mod scarce_space;
mod search;
mod soak;
mod web;
mod web_access;
mod web_client;
