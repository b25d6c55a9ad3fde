//! Availability estimates, placement and eviction for Nines, without I/O.
