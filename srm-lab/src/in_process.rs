use srm_client::transport::{Transport, TransportError};
use srm_daemon::{Card, Lost, Session};

/// A card in the caller's own process, as a transport.
#[derive(Debug)]
pub struct InProcess(Session);

impl InProcess {
    pub fn new(card: &Card) -> Self {
        Self(card.session())
    }
}

impl From<Session> for InProcess {
    fn from(session: Session) -> Self {
        Self(session)
    }
}

fn failure(lost: Lost) -> TransportError {
    if lost == Lost::NoCard { TransportError::NoCard } else { TransportError::Interrupted(lost.to_string()) }
}

impl Transport for InProcess {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        self.0.transmit(apdu).map_err(failure)
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        self.0.reset().map_err(failure)
    }
}
