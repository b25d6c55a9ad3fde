//! Links, invites and recovery phrases.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| nines_node::parsers::pasted(bytes));
