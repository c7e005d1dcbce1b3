#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chordfs_tests::fuzz::settings(input));
