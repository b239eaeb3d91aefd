use std::ffi::CString;
use std::time::{Duration, Instant};

use pcsc::{Card, Context, Disposition, Protocols, ReaderState, Scope, ShareMode, State, Transaction};
use self_cell::{MutBorrow, self_cell};

use super::{Transport, TransportError};

/// How long a card that was there may take to show again.
const RETURN_TIME: Duration = Duration::from_secs(3);

/// How often pcscd polls a reader such as vpcd's.
const POLL: Duration = Duration::from_millis(400);

self_cell! {
    struct Claimed {
        owner: MutBorrow<Card>,
        #[covariant]
        dependent: Transaction,
    }
}

enum Contact {
    None,
    Shared(Card),
    Claimed(Claimed),
}

/// The card in a PC/SC reader.
pub struct Pcsc {
    reader: CString,
    contact: Contact,
    /// Whether the caller is between `begin` and `end`.
    claiming: bool,
    /// Whether a command failed in a way that pcscd may not have noticed yet.
    suspect: bool,
    /// pcscd's count of insertions and removals, at the last connection.
    events: u32,
    buffer: Vec<u8>,
}

impl Pcsc {
    /// The names of the readers.
    ///
    /// # Errors
    /// If pcscd does not run.
    pub fn readers() -> Result<Vec<String>, TransportError> {
        match Context::establish(Scope::User).and_then(|context| context.list_readers_owned()) {
            Err(pcsc::Error::NoReadersAvailable) => Ok(Vec::new()),
            names => Ok(names.map_err(failure)?.iter().map(|name| name.to_string_lossy().into()).collect()),
        }
    }

    /// The reader of this name, or else the first whose name holds this text. It connects on first use.
    ///
    /// # Errors
    /// If there is no such reader.
    pub fn new(name: &str) -> Result<Self, TransportError> {
        let readers = Self::readers()?;
        let found = readers
            .iter()
            .find(|reader| *reader == name)
            .or_else(|| readers.iter().find(|reader| reader.contains(name)));
        let reader = found.and_then(|reader| CString::new(reader.as_str()).ok());
        let reader = reader.ok_or_else(|| {
            TransportError::Unreachable(format!("there is no reader {name:?}; pcscd has {readers:?}"))
        })?;
        Ok(Self {
            reader,
            contact: Contact::None,
            claiming: false,
            suspect: false,
            events: 0,
            buffer: vec![0; pcsc::MAX_BUFFER_SIZE_EXTENDED],
        })
    }

    /// Waits until the reader has seen a card come, or go.
    ///
    /// # Errors
    /// If that does not happen in time.
    pub fn wait_for(&self, present: bool, timeout: Duration) -> Result<(), TransportError> {
        let (context, started) = (Context::establish(Scope::User).map_err(failure)?, Instant::now());
        let mut watched = [ReaderState::new(self.reader.clone(), State::UNAWARE)];
        loop {
            context
                .get_status_change(timeout.saturating_sub(started.elapsed()), &mut watched)
                .map_err(failure)?;
            if watched[0].event_state().contains(State::PRESENT) == present {
                return Ok(());
            }
            watched[0].sync_current_state();
        }
    }

    /// Ends the transaction and hands the card out.
    fn take(&mut self) -> Option<Card> {
        match std::mem::replace(&mut self.contact, Contact::None) {
            Contact::None => None,
            Contact::Shared(card) => Some(card),
            Contact::Claimed(claimed) => Some(claimed.into_owner().into_inner()),
        }
    }

    /// Dropping a card would reset it under other programs' feet.
    fn disconnect(&mut self) {
        drop(self.take().map(|card| card.disconnect(Disposition::LeaveCard)));
    }

    fn hold(&mut self, card: Card) -> Result<(), pcsc::Error> {
        if !self.claiming {
            self.contact = Contact::Shared(card);
            return Ok(());
        }
        match Claimed::try_new_or_recover(MutBorrow::new(card), |card| card.borrow_mut().transaction()) {
            Ok(claimed) => self.contact = Contact::Claimed(claimed),
            Err((card, error)) => {
                self.contact = Contact::Shared(card.into_inner());
                self.disconnect();
                return Err(error);
            }
        }
        Ok(())
    }

    /// Always on a new context: one from before pcscd restarted fails for good.
    fn connect(&mut self, patience: Duration) -> Result<(), TransportError> {
        self.disconnect();
        let (started, context) = (Instant::now(), Context::establish(Scope::User).map_err(failure)?);
        let mut watched = [ReaderState::new(self.reader.clone(), State::UNAWARE)];
        loop {
            match context.get_status_change(POLL, &mut watched) {
                Ok(()) | Err(pcsc::Error::Timeout) => watched[0].sync_current_state(),
                Err(error) => return Err(failure(error)),
            }
            // Until its next poll, pcscd connects to a card that has gone. A reset would find out sooner, but
            // if it races with the poll, pcscd takes the reader for empty from then on.
            if self.suspect && watched[0].event_count() == self.events && started.elapsed() < 2 * POLL {
                continue;
            }
            (self.suspect, self.events) = (false, watched[0].event_count());
            let connected = context
                .connect(&self.reader, ShareMode::Shared, Protocols::ANY)
                .and_then(|card| self.hold(card));
            if connected.is_ok() || started.elapsed() >= patience {
                return connected.map_err(failure);
            }
        }
    }

    fn card(&mut self) -> Result<(&Card, &mut [u8]), TransportError> {
        if matches!(self.contact, Contact::None) {
            self.connect(Duration::ZERO)?;
        }
        match &self.contact {
            Contact::None => Err(TransportError::NoCard),
            Contact::Shared(card) => Ok((card, &mut self.buffer)),
            Contact::Claimed(claimed) => Ok((claimed.borrow_dependent(), &mut self.buffer)),
        }
    }
}

fn failure(error: pcsc::Error) -> TransportError {
    match error {
        pcsc::Error::NoSmartcard | pcsc::Error::RemovedCard => TransportError::NoCard,
        pcsc::Error::NoService | pcsc::Error::ServiceStopped => {
            TransportError::Unreachable(format!("PC/SC: {error}; is pcscd running?"))
        }
        _ => TransportError::Interrupted(format!("PC/SC: {error}")),
    }
}

impl Transport for Pcsc {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        let (card, buffer) = self.card()?;
        let response = card.transmit(apdu, buffer).map(<[u8]>::to_vec);
        self.suspect = !response
            .as_ref()
            .map_or_else(|error| *error == pcsc::Error::ResetCard, |bytes| !bytes.is_empty());
        // An empty response is how vpcd reports a card that vanished in mid-command.
        Some(response.map_err(failure)?)
            .filter(|bytes| !bytes.is_empty())
            .ok_or_else(|| TransportError::Interrupted("the card did not answer".into()))
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        let attempt = |this: &mut Self| {
            this.card()?;
            let mut card = this.take().ok_or(TransportError::NoCard)?;
            card.reconnect(ShareMode::Shared, Protocols::ANY, Disposition::ResetCard).map_err(failure)?;
            let atr = card.status2_owned().map_err(failure)?.atr().to_vec();
            this.hold(card).map(|()| atr).map_err(failure)
        };
        attempt(self).or_else(|_| self.reconnect().and_then(|()| attempt(self)))
    }

    fn reconnect(&mut self) -> Result<(), TransportError> {
        self.connect(RETURN_TIME)
    }

    fn begin(&mut self) -> Result<bool, TransportError> {
        self.claiming = true;
        match self.take().map(|card| self.hold(card)) {
            None => self.connect(Duration::ZERO)?,
            Some(held) => held.map_err(failure)?,
        }
        Ok(true)
    }

    fn end(&mut self) {
        self.claiming = false;
        self.contact = self.take().map_or(Contact::None, Contact::Shared);
    }

    /// Many readers cannot, and vpcd's frames stop short of the largest.
    fn carries_extended_apdus(&self) -> bool {
        false
    }
}

impl Drop for Pcsc {
    fn drop(&mut self) {
        self.disconnect();
    }
}

impl std::fmt::Debug for Pcsc {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Pcsc({:?})", self.reader)
    }
}
