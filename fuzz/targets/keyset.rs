#![no_main]

use srm_formats::bcast::{Address, Bcro, Keyset, Mask};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    drop(Keyset::annotate(data));
    let Ok(keyset) = Keyset::from_bytes(data) else { return };
    assert_eq!(Keyset::from_bytes(&keyset.to_bytes().unwrap()).as_ref(), Ok(&keyset));
    let mask = |size: u32| Mask::excluding(size.min(Mask::MAX_DEVICES), std::iter::once(0..1)).unwrap();
    let size = keyset.flexible.map_or(256, |flexible| 1 << flexible.height);
    for address in
        [Address::Subset(0, mask(size)), Address::FlexibleSubset(0, mask(size)), Address::FlexibleNode(0, 1)]
    {
        let bcro = Bcro {
            address,
            large_group: false,
            stateful: false,
            issuer: None,
            timestamp: None,
            refresh_time: None,
            rekeying_period: 0,
            purchase_item: 0,
            assets: Vec::new(),
            permissions: Vec::new(),
        };
        drop(keyset.recover_key(&bcro));
    }
});
