//! Requests, answers, greetings, letters, labels and catalog items.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| nines_node::parsers::message(bytes));
