#![no_main]

use srm_formats::wrapper::Parcel;
use srm_formats::{Keys, convert_each};

// DRM messages, e-mail, ROAP downloads, WAP push, and ESF as JSON.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    drop(convert_each(data, &Keys::new("2030-01-01".parse().unwrap())));
    let Ok((dcf, source)) = Parcel::read(data).and_then(Parcel::into_content) else { return };
    for container in dcf.containers {
        if let Ok(mut content) = container.open(source.clone(), Some(&[0; 16].into())) {
            assert_eq!(std::io::copy(&mut content, &mut std::io::sink()).unwrap(), content.length());
        }
    }
});
