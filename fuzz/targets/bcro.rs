#![no_main]

use srm_core::Random;
use srm_formats::bcast::{Layout, Signer, UnverifiedBcro};
use srm_formats::{Keys, convert_each};

// What parses is given a right MAC, so that the fuzzer gets past verification.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut keys = Keys::new("2030-01-01".parse().unwrap());
    keys.bak = Some([0; 20]);
    keys.bcro_key = Some([0; 16]);
    drop(UnverifiedBcro::annotate(data));
    for object in UnverifiedBcro::read_stream(data).flatten() {
        if let Ok(bytes) =
            object.claims().to_bytes(Layout::Of2006, Signer::Mac(&[0; 20]), &mut Random::insecure_seeded(0))
        {
            assert!(UnverifiedBcro::read_stream(&bytes).all(|again| again.is_ok()));
            drop(convert_each(&bytes, &keys));
        }
    }
});
