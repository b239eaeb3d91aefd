#![no_main]

use std::collections::HashMap;
use std::sync::LazyLock;

use srm_core::{Protocol, rules};
use srm_daemon::{Card, CardConfig};
use srm_lab::Fixture;
use srm_lab::trace::{Decoder, Recorder, to_pcap};

static FIXTURE: LazyLock<Fixture> = LazyLock::new(|| Fixture::new().unwrap());

// A byte that picks the card, then APDUs behind a two-byte length. An empty one is a reset.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((kind, mut rest)) = data.split_first() else { return };
    let config = if kind & 1 == 1 { FIXTURE.secure_card() } else { CardConfig::open() };
    let config = config.channels(if kind & 4 == 4 { 20 } else { 1 });
    let card =
        Card::in_memory(config.profile(if kind & 2 == 2 { Protocol::T0 } else { Protocol::T1 })).unwrap();
    let mut session = card.session();
    let mut states = HashMap::new();
    let recorder = Recorder::in_memory();
    session.record(recorder.tap("fuzz"));
    while let Some((apdu, tail)) = rest
        .split_first_chunk()
        .and_then(|(length, tail)| tail.split_at_checked(u16::from_be_bytes(*length).into()))
    {
        let response = if apdu.is_empty() { session.reset() } else { session.transmit(apdu) }.unwrap();
        assert!(response.len() >= 2);
        assert!(response != [0x65, 0x81]);
        for entry in card.entries().unwrap() {
            if let Some(before) = states.insert(entry.handle, entry.esf.clone()) {
                rules::narrow(&before, entry.esf).unwrap();
            }
        }
        rest = tail;
    }
    let records = recorder.take();
    let mut decoder = Decoder::default();
    records.iter().for_each(|record| drop(decoder.record(record)));
    to_pcap(&records, true).unwrap();
});
