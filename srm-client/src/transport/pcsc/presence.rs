//! Following the card in a PC/SC reader as it comes and goes.

use std::ffi::CString;
use std::time::{Duration, Instant};

use pcsc::{Context, ReaderState, Scope, State};

use super::failure;
use crate::transport::{TransportError, Watch};

const WAIT: Duration = Duration::from_secs(1);

pub(super) struct Presence {
    reader: CString,
    context: Option<Context>,
    /// A new pcscd counts its events from the start again, so each context has tokens of its own.
    contexts: u64,
}

impl Presence {
    pub(super) fn new(reader: CString) -> Self {
        Self { reader, context: None, contexts: 0 }
    }
}

impl Watch for Presence {
    fn token(&mut self, seen: Option<u64>) -> Result<u64, TransportError> {
        let context = match self.context.take() {
            Some(context) => context,
            None => {
                self.contexts += 1;
                Context::establish(Scope::User).map_err(failure)?
            }
        };
        let started = Instant::now();
        let mut watched = [ReaderState::new(self.reader.clone(), State::UNAWARE)];
        loop {
            match context.get_status_change(WAIT, &mut watched) {
                Ok(()) | Err(pcsc::Error::Timeout) => {}
                Err(error) => return Err(failure(error)),
            }
            let is_present = watched[0].event_state().contains(State::PRESENT);
            let token =
                if is_present { self.contexts << 32 | u64::from(watched[0].event_count()) } else { 0 };
            if seen != Some(token) || started.elapsed() >= WAIT {
                self.context = Some(context);
                return Ok(token);
            }
            watched[0].sync_current_state();
        }
    }
}
