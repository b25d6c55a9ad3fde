//! Runs the real binary: real nodes, real QUIC, real disks.

mod plan;
