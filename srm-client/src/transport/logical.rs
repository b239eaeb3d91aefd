//! Transports that work on a logical channel (ISO 7816-4:2013, 5.4.2).

use std::time::Duration;

use srm_core::apdu::{Class, Command, INS_MANAGE_CHANNEL, OPEN_CHANNEL, Response, close_channel};
use srm_core::{Protocol, StatusWord};
use srm_io::trace::Explanation;

use super::{Deadline, Transport, TransportError, Watch};

/// Closing is a courtesy to the card's other programs, and not worth a long wait.
const CLOSING_TIME: Duration = Duration::from_secs(2);

/// Sends the basic channel's APDUs on a channel that the caller has opened.
pub struct OnChannel<'a> {
    inner: &'a mut dyn Transport,
    number: u8,
}

impl<'a> OnChannel<'a> {
    /// With `number` 0, nothing changes.
    pub fn new(inner: &'a mut dyn Transport, number: u8) -> Self {
        Self { inner, number }
    }
}

impl Transport for OnChannel<'_> {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        let Some(class) = movable_class(apdu) else { return self.inner.transmit(apdu) };
        let moved = class.on_channel(self.number).ok_or_else(|| {
            TransportError::Unreachable(format!("channel {} has no class for {:02X}", self.number, class.0))
        })?;
        self.inner.transmit(&[&[moved.0], &apdu[1..]].concat())
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        self.inner.reset()
    }

    fn observe(&mut self, command: &Command, response: Option<&Response>) {
        self.inner.observe(command, response);
    }
}

impl std::fmt::Debug for OnChannel<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "OnChannel({})", self.number)
    }
}

/// The class of an APDU that belongs to a session on the basic channel.
fn movable_class(apdu: &[u8]) -> Option<Class> {
    let class = Class::of(apdu).filter(|class| class.is_defined() && class.channel() == 0)?;
    let is_management = class.is_plain_iso() && apdu.get(1) == Some(&INS_MANAGE_CHANNEL);
    (!is_management).then_some(class)
}

/// Works on a logical channel of its own, and leaves the basic one to other programs.
///
/// It opens the channel at the first APDU and after each reset, and closes it when it is dropped.
#[derive(Debug)]
pub struct LogicalChannel<T: Transport> {
    inner: T,
    /// `None` also after a failure: the card may have been reset, and the number be another program's by now.
    number: Option<u8>,
}

impl<T: Transport> LogicalChannel<T> {
    /// Nothing is sent yet.
    pub fn new(inner: T) -> Self {
        Self { inner, number: None }
    }

    fn open(&mut self) -> Result<u8, TransportError> {
        let answer = self.inner.transmit(&OPEN_CHANNEL)?;
        match answer[..] {
            [number @ 1..Class::CHANNELS, 0x90, 0x00] => Ok(number),
            [high @ (0x68 | 0x6A | 0x6D | 0x6E), low] => {
                let status = StatusWord(u16::from_be_bytes([high, low]));
                Err(TransportError::Unreachable(format!(
                    "the card opens no logical channel: it answers {status}"
                )))
            }
            _ => Err(TransportError::Interrupted("the answer to MANAGE CHANNEL names no channel".into())),
        }
    }

    fn close(&mut self) {
        if let Some(number) = self.number.take() {
            // If it fails, the next reset closes the channel.
            drop(self.inner.transmit(&close_channel(number)));
        }
    }

    /// The last call's deadline may have passed long ago.
    fn close_at_leisure(&mut self) {
        if self.number.is_some() {
            self.inner.set_deadline(Deadline::default().within(CLOSING_TIME));
            self.close();
            self.inner.set_deadline(Deadline::default());
        }
    }
}

impl<T: Transport> Transport for LogicalChannel<T> {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        if Class::of(apdu).is_some_and(|class| class.channel() != 0) {
            return self.inner.transmit(apdu).inspect_err(|_| self.number = None);
        }
        let number = self.number.take().map_or_else(|| self.open(), Ok)?;
        let response = OnChannel::new(&mut self.inner, number).transmit(apdu)?;
        if response == StatusWord::NO_LOGICAL_CHANNELS.to_bytes() && movable_class(apdu).is_some() {
            return Err(TransportError::Interrupted(format!("the card has closed channel {number}")));
        }
        self.number = Some(number);
        Ok(response)
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        self.reset_as(None)
    }

    fn reset_as(&mut self, protocol: Option<Protocol>) -> Result<Vec<u8>, TransportError> {
        self.number = None;
        self.inner.reset_as(protocol)
    }

    fn disconnect(&mut self) {
        self.close_at_leisure();
        self.inner.disconnect();
    }

    fn watch(&self) -> Option<Box<dyn Watch>> {
        self.inner.watch()
    }

    /// Reconnecting need not reset the card.
    fn reconnect(&mut self) -> Result<(), TransportError> {
        self.close();
        self.inner.reconnect()
    }

    fn begin(&mut self) -> Result<bool, TransportError> {
        self.inner.begin().inspect_err(|_| self.number = None)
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
        self.inner.observe(command, response);
    }

    fn explanation(&mut self) -> Explanation {
        self.inner.explanation()
    }
}

impl<T: Transport> Drop for LogicalChannel<T> {
    fn drop(&mut self) {
        self.close_at_leisure();
    }
}
