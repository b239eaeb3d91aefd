use std::time::Instant;

use srm_core::apdu::{Command, Response};
use srm_io::trace::Tap;

use super::{Transport, TransportError};

/// Records all that crosses a transport, with the inside of secure messages.
#[derive(Debug)]
pub struct Traced<T> {
    inner: T,
    tap: Tap,
}

impl<T: Transport> Traced<T> {
    pub fn new(inner: T, tap: Tap) -> Self {
        Self { inner, tap }
    }
}

impl<T: Transport> Transport for Traced<T> {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        let (started, response) = (Instant::now(), self.inner.transmit(apdu));
        self.tap.apdu(apdu, response.as_deref().map_err(ToString::to_string), started, None);
        response
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        let (started, atr) = (Instant::now(), self.inner.reset());
        self.tap.reset(atr.as_deref().map_err(ToString::to_string), started);
        atr
    }

    fn reconnect(&mut self) -> Result<(), TransportError> {
        let (started, result) = (Instant::now(), self.inner.reconnect());
        self.tap.reset(result.as_ref().map(|()| &[][..]).map_err(ToString::to_string), started);
        result
    }

    fn begin(&mut self) -> Result<bool, TransportError> {
        self.inner.begin()
    }

    fn end(&mut self) {
        self.inner.end();
    }

    fn carries_extended_apdus(&self) -> bool {
        self.inner.carries_extended_apdus()
    }

    fn observe(&mut self, command: &Command, response: Option<&Response>) {
        self.tap.clear(command, response);
    }
}
