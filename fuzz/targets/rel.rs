#![no_main]

use srm_formats::{Domain, Keys, convert_each};

// REL in each encoding, protected objects round it, and dumps.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut keys = Keys::new("2030-01-01".parse().unwrap());
    keys.rek = Some([0; 16]);
    keys.domains = vec![Domain::new("home-001", [0; 16])];
    for rights in convert_each(data, &keys).into_iter().flatten() {
        for esf in rights.esfs() {
            srm_core::Esf::from_bytes(&esf.to_bytes().unwrap()).unwrap();
        }
    }
});
