#![no_main]

use srm_io::frame::{MAX_FRAME, read_frame};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut rest = data;
    let mut body = Vec::new();
    while read_frame(&mut rest, MAX_FRAME, &mut body).is_ok() {
        assert!(body.len() < MAX_FRAME.min(data.len()));
    }
});
