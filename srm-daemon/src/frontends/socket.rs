//! The APDU socket.

use std::time::Duration;

use srm_core::{Printable, Protocol};
use srm_io::frame::{Connection, Failure, answer, request};

use crate::backend::{Lost, Silence};
use crate::registry::Registry;
use crate::slot::session::Session;
use crate::slot::state::Slot;

/// WATCH answers at least this often, so that the thread of a reader that has left ends.
const WATCH_TIMEOUT: Duration = Duration::from_secs(2);

/// How a client has said which card it wants.
enum CardChoice {
    InReader(usize),
    Named(String, Slot),
}

/// One connection to the APDU socket.
struct Client<'a> {
    registry: &'a Registry,
    /// Whether the listener is out of other machines' reach.
    is_local: bool,
    is_owner: bool,
    wanted: CardChoice,
    session: Option<Session>,
}

pub(crate) fn serve(connection: Connection, registry: &Registry, is_local: bool) {
    let is_owner = super::control::is_from_owner(&connection);
    let mut client = Client { registry, is_local, is_owner, wanted: CardChoice::InReader(0), session: None };
    connection.serve(|kind, body| client.handle(kind, body));
}

impl Client<'_> {
    fn handle(&mut self, kind: u8, body: &[u8]) -> Result<Vec<u8>, Failure> {
        match (kind, body) {
            (request::APDU, _) => return self.session()?.exchange(body).map_err(unanswered),
            (request::RESET, []) => return self.reset(None),
            (request::RESET, [0]) => return self.reset(Some(Protocol::T0)),
            (request::RESET, [1]) => return self.reset(Some(Protocol::T1)),
            (request::WATCH, _) => return self.watch(body),
            (request::WHY, []) if self.is_owner => {
                return serde_json::to_vec(self.session()?.explanation()).map_err(Failure::refused);
            }
            (request::POWER_OFF, []) => self.session.iter_mut().for_each(Session::power_off),
            (request::CARD | request::SLOT, _) if self.registry.has_one_card => {}
            (request::CARD, _) => self.choose(&String::from_utf8_lossy(body))?,
            (request::SLOT, [number]) => {
                self.wanted = CardChoice::InReader(usize::from(*number));
                self.session = None;
            }
            _ => {
                let length = body.len();
                return Err(Failure::refused(format!(
                    "a frame of kind {kind:02X} with {length} bytes is not understood here"
                )));
            }
        }
        Ok(Vec::new())
    }

    fn choose(&mut self, name: &str) -> Result<(), Failure> {
        // If the name is refused, the client has no card at all.
        self.wanted = CardChoice::InReader(usize::MAX);
        self.session = None;
        self.wanted = CardChoice::Named(name.into(), self.registry.card(name).map_err(Failure::refused)?);
        match &self.wanted {
            CardChoice::Named(_, slot) if slot.chip().is_some() => self.session().map(drop),
            _ => Ok(()),
        }
    }

    fn watch(&self, body: &[u8]) -> Result<Vec<u8>, Failure> {
        let seen = u64::from_be_bytes(body.try_into().map_err(|_| Failure::refused("WATCH takes 8 bytes"))?);
        let token = || match &self.wanted {
            CardChoice::InReader(number) => self.registry.presence(*number),
            CardChoice::Named(_, slot) => self.registry.presence_of(slot),
        };
        self.registry.notifier.wait_until(WATCH_TIMEOUT, || token() != seen || self.registry.is_stopping());
        Ok(token().to_be_bytes().into())
    }

    fn reset(&mut self, protocol: Option<Protocol>) -> Result<Vec<u8>, Failure> {
        // The reader may hold another card by now. For one that is elsewhere, only a new look can tell.
        let current = self.card();
        let is_same = |session: &Session| current.as_ref().is_some_and(|(_, slot)| slot.is(session.slot()));
        self.session
            .take_if(|session| !is_same(session) || !self.is_local && session.slot().chip().is_none());
        self.session()?.reset_as(protocol).map_err(unanswered)
    }

    fn card(&self) -> Option<(String, Slot)> {
        match &self.wanted {
            CardChoice::InReader(number) => self.registry.in_reader(*number),
            CardChoice::Named(name, slot) => Some((name.clone(), slot.clone())),
        }
    }

    fn session(&mut self) -> Result<&mut Session, Failure> {
        if self.session.is_none()
            && let Some((name, slot)) = self.card()
        {
            let mut session = self.registry.session(&name, &slot);
            if !self.is_local && session.probe_is_open().map_err(unanswered)? {
                return Err(Failure::refused(format!(
                    "the card \"{}\" is open, and an open card is never offered off loopback",
                    Printable(&name)
                )));
            }
            self.session = Some(session);
        }
        self.session.as_mut().ok_or_else(|| unanswered(Lost::NoCard.into()))
    }
}

fn unanswered(silence: Silence) -> Failure {
    let kind = match silence.lost {
        Lost::NoCard => answer::NO_CARD,
        Lost::Power => answer::POWER_LOST,
        Lost::Reply => answer::NO_REPLY,
        Lost::Refused => answer::REFUSED,
    };
    Failure { kind, message: silence.to_string() }
}
