#![no_main]

use srm_core::pki::{Identity, Trust};
use srm_daemon::{Card, CardConfig};
use srm_lab::script::{Bench, Event, Runner, Script, Who};

struct Bare;

impl Bench for Bare {
    fn credentials(&mut self, _: Who) -> Result<(Identity, Trust), String> {
        Err("none".into())
    }

    fn rights(&mut self, _: &str) -> Result<Vec<u8>, String> {
        Ok(Vec::new())
    }

    fn lab(&mut self, _: &[String]) -> Result<(), String> {
        Ok(())
    }

    fn now(&self) -> srm_core::Time {
        std::time::UNIX_EPOCH.into()
    }

    fn show(&mut self, _: Event) {}
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(script) = Script::parse(data) {
        drop(
            Runner::new(srm_lab::InProcess::new(&Card::in_memory(CardConfig::open()).unwrap()))
                .run(&script, &mut Bare),
        );
    }
});
