//! The running Nines node: keys, QUIC, the store and its workers.
