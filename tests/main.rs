//! Runs the real binary: real nodes, real QUIC, real disks. The tests use Unix's signals, modes
//! and links, and `.ci/platforms` tries Windows.
#![cfg(unix)]
#![cfg_attr(not(target_os = "linux"), allow(unused, reason = "some tests need Linux"))]

mod backup;
mod bad_holders;
mod caller;
mod cluster;
mod commands;
mod desktop;
mod destinations;
#[cfg(target_os = "linux")]
mod disk_faults;
mod first_day;
mod folders;
mod frozen;
mod hazards;
mod imports;
mod membership;
mod neighbour;
mod nothing_lost;
mod partners;
mod plan;
mod private;
mod repair;
mod round_trip;
mod scarce_space;
mod search;
mod shared;
mod sick_nodes;
mod slow_lines;
#[cfg(target_os = "linux")]
mod soak;
mod sources;
mod web;
mod web_access;
mod web_client;
