//! A card with no socket in between.

use srm_client::transport::{Transport, TransportError};
use srm_core::Protocol;
use srm_daemon::{Card, Lost, Session, Silence};
use srm_io::trace::Explanation;

/// A card in the caller's own process, as a transport.
#[derive(Debug)]
pub struct InProcess(Session);

impl InProcess {
    /// A new session with the card.
    pub fn new(card: &Card) -> Self {
        Self(card.session())
    }
}

impl From<Session> for InProcess {
    fn from(session: Session) -> Self {
        Self(session)
    }
}

fn failure(silence: Silence) -> TransportError {
    match silence.lost {
        Lost::NoCard => TransportError::NoCard,
        Lost::Refused => TransportError::Unreachable(silence.to_string()),
        _ => TransportError::Interrupted(silence.to_string()),
    }
}

impl Transport for InProcess {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        self.0.exchange(apdu).map_err(failure)
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        self.reset_as(None)
    }

    fn reset_as(&mut self, protocol: Option<Protocol>) -> Result<Vec<u8>, TransportError> {
        self.0.reset_as(protocol).map_err(failure)
    }

    fn explanation(&mut self) -> Explanation {
        self.0.explanation().clone()
    }
}
