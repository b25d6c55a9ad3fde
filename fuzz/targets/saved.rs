//! Settings, patterns, and the system's records of boots and sleep.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| nines_node::parsers::saved(bytes));
