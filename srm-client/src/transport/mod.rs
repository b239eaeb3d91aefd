//! The one seam between an agent and a card.

#[cfg(feature = "pcsc")]
mod pcsc;
mod socket;
mod traced;

pub use socket::Socket;
use srm_core::apdu::{Command, Response};
pub use traced::Traced;

#[cfg(feature = "pcsc")]
pub use self::pcsc::Pcsc;

/// Why no response came. The command may or may not have run.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TransportError {
    #[error("the card is not in the reader")]
    NoCard,
    /// The card lost power or was reset, or its answer went missing.
    #[error("{0}")]
    Interrupted(String),
    /// The daemon or the reader cannot be reached, or refuses.
    #[error("{0}")]
    Unreachable(String),
}

/// Carries APDUs to one card. It never repeats one.
pub trait Transport: Send {
    /// Returns response data and status word.
    ///
    /// # Errors
    /// If no response came.
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError>;

    /// Resets the card and returns its ATR.
    ///
    /// # Errors
    /// If no card answers.
    fn reset(&mut self) -> Result<Vec<u8>, TransportError>;

    /// Gets back to a powered card after an error.
    ///
    /// # Errors
    /// If no card answers.
    fn reconnect(&mut self) -> Result<(), TransportError> {
        self.reset().map(drop)
    }

    /// Keeps other programs off the card until [`Transport::end`]. Says whether any may have used it since.
    ///
    /// # Errors
    /// If the card cannot be had.
    fn begin(&mut self) -> Result<bool, TransportError> {
        Ok(false)
    }

    fn end(&mut self) {}

    fn carries_extended_apdus(&self) -> bool {
        true
    }

    /// Is told what the last secure message held, for traces.
    fn observe(&mut self, _command: &Command, _response: Option<&Response>) {}
}

impl<T: Transport + ?Sized> Transport for Box<T> {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        (**self).transmit(apdu)
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        (**self).reset()
    }

    fn reconnect(&mut self) -> Result<(), TransportError> {
        (**self).reconnect()
    }

    fn begin(&mut self) -> Result<bool, TransportError> {
        (**self).begin()
    }

    fn end(&mut self) {
        (**self).end();
    }

    fn carries_extended_apdus(&self) -> bool {
        (**self).carries_extended_apdus()
    }

    fn observe(&mut self, command: &Command, response: Option<&Response>) {
        (**self).observe(command, response);
    }
}
