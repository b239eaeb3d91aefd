#![no_main]

use srm_core::{Action, Esf, Usage, rules};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let now = "2030-01-01".parse().unwrap();
    for esf in Esf::annotate(data).1.into_iter().flatten() {
        drop((esf.describe(now), esf.check_room_for_state()));
        if let Ok(bytes) = esf.to_bytes() {
            assert_eq!(Esf::from_bytes(&bytes).as_ref(), Ok(&esf));
        }
        for (asset, action) in esf.assets.iter().zip(Action::ALL) {
            if let Ok(grant) = rules::decide(&esf, &Usage::new(asset.content_id.clone(), *action, now)) {
                assert!(rules::narrow(&esf, rules::charge(&esf, &grant, data.len() as u64)).is_ok());
            }
        }
    }
});
