#![no_main]

use srm_formats::roap::Trigger;
use srm_formats::wbxml::{Table, decode_rel};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    drop(decode_rel(data));
    for table in [Table::Draft, Table::Final] {
        if let Ok(trigger) = Trigger::read(data, Some(table)) {
            drop(trigger.verify(&[srm_formats::Domain::new("home-001", [0; 16])]));
            drop(trigger.to_wbxml(table).and_then(|bytes| Trigger::read(&bytes, Some(table))));
        }
    }
});
