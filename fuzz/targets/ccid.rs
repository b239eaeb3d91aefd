#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| srm_daemon::fuzzing::ccid(input));
