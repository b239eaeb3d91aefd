#![no_main]

use std::io::Cursor;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for container in
        srm_formats::dcf::Dcf::read(&mut Cursor::new(data)).into_iter().flat_map(|dcf| dcf.containers)
    {
        drop((
            container.key_from_group(&[0; 16].into()),
            srm_formats::bcast::RecordingBlock::from_url(&container.issuer_url).map(|block| block.annotate()),
        ));
        if let Ok(mut content) = container.open(Cursor::new(data), Some(&[0; 16].into())) {
            assert_eq!(std::io::copy(&mut content, &mut std::io::sink()).unwrap(), content.length());
        }
    }
});
