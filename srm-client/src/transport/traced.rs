//! A transport that is being recorded.

use std::time::{Duration, Instant};

use srm_core::Protocol;
use srm_core::apdu::{Command, Response};
use srm_io::trace::{Explanation, Tap};

use super::{Deadline, Transport, TransportError, Watch};

/// Records all that crosses a transport, with the inside of secure messages.
#[derive(Debug)]
pub struct Traced<T> {
    inner: T,
    tap: Tap,
}

impl<T: Transport> Traced<T> {
    /// Records `inner` through `tap`.
    pub fn new(inner: T, tap: Tap) -> Self {
        Self { inner, tap }
    }
}

impl<T: Transport> Transport for Traced<T> {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        let started = Instant::now();
        let response = self.inner.transmit(apdu);
        self.tap.explain(self.inner.explanation());
        self.tap.apdu(apdu, response.as_deref().map_err(ToString::to_string), started, None);
        response
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        self.reset_as(None)
    }

    fn reset_as(&mut self, protocol: Option<Protocol>) -> Result<Vec<u8>, TransportError> {
        let started = Instant::now();
        let atr = self.inner.reset_as(protocol);
        self.tap.explain(self.inner.explanation());
        self.tap.reset(atr.as_deref().map_err(ToString::to_string), started);
        atr
    }

    fn disconnect(&mut self) {
        self.inner.disconnect();
    }

    fn watch(&self) -> Option<Box<dyn Watch>> {
        self.inner.watch()
    }

    fn reconnect(&mut self) -> Result<(), TransportError> {
        let started = Instant::now();
        let result = self.inner.reconnect();
        self.tap.explain(self.inner.explanation());
        self.tap.reset(result.as_ref().map(|()| &[][..]).map_err(ToString::to_string), started);
        result
    }

    fn begin(&mut self) -> Result<bool, TransportError> {
        self.inner.begin()
    }

    fn end(&mut self) {
        self.inner.end();
    }

    fn set_deadline(&mut self, deadline: Deadline) {
        self.inner.set_deadline(deadline);
    }

    fn default_timeout(&self) -> Duration {
        self.inner.default_timeout()
    }

    fn carries_extended_apdus(&self) -> bool {
        self.inner.carries_extended_apdus()
    }

    fn observe(&mut self, command: &Command, response: Option<&Response>) {
        self.tap.clear(command, response);
    }

    fn explanation(&mut self) -> Explanation {
        self.inner.explanation()
    }
}
