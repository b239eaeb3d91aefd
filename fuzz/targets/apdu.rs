#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some(apdu) = srm_core::apdu::Apdu::parse(data) {
        assert_eq!(apdu.to_bytes().as_deref(), Some(data));
    }
    for profile in [srm_core::Protocol::T0, srm_core::Protocol::T1] {
        drop(srm_core::Atr::new(data, profile));
    }
});
