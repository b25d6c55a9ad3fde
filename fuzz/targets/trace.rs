//! Traces of when machines were online.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Err(error) = nines_sim::trace::Trace::parse(bytes) {
        assert!(!error.to_string().contains(char::is_control));
    }
});
