//! The APDU socket and the control socket.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use srm_core::{Printable, Protocol};
use srm_io::Address;
use srm_io::frame::{Connection, MAX_CONTROL_FRAME, answer, request};

use crate::slot::control::{Control, Report};
use crate::slot::own::{Card, Error};
use crate::slot::session::{Lost, Session};
use crate::ways::rack::Rack;

/// WATCH answers at least this often, so that the thread of a reader that has left ends.
const WATCH_TIMEOUT: Duration = Duration::from_secs(2);

type Answer<T> = Result<T, (u8, String)>;

/// One connection to the APDU socket.
struct Client<'a> {
    rack: &'a Rack,
    /// Whether the listener is out of other machines' reach.
    local: bool,
    /// `None` once the client has named its card.
    slot: Option<usize>,
    session: Option<Session>,
}

pub(crate) fn serve_apdus(connection: Connection, rack: &Rack, local: bool) {
    let mut client = Client { rack, local, slot: Some(0), session: None };
    connection.serve(|kind, body| client.handle(kind, body));
}

impl Client<'_> {
    fn handle(&mut self, kind: u8, body: &[u8]) -> Answer<Vec<u8>> {
        match (kind, body) {
            (request::APDU, _) => return self.session()?.transmit(body).map_err(lost),
            (request::RESET, [] | [0 | 1]) => {
                return self.reset(body.first().map(|t| if *t == 0 { Protocol::T0 } else { Protocol::T1 }));
            }
            (request::POWER_OFF, []) => self.session.iter_mut().for_each(Session::power_off),
            (request::CARD, _) => {
                (self.slot, self.session) = (None, None);
                let name = String::from_utf8_lossy(body);
                let card = self.rack.card(&name).map_err(|error| refused(error.to_string()))?;
                self.attach(&name, &card)?;
            }
            (request::SLOT, [slot]) => (self.slot, self.session) = (Some(usize::from(*slot)), None),
            (request::WATCH, _) => {
                let (Some(slot), Ok(seen)) = (self.slot, body.try_into()) else {
                    return Err(refused("WATCH takes 8 bytes, on a slot".into()));
                };
                let changed =
                    || self.rack.presence(slot) != u64::from_be_bytes(seen) || self.rack.is_stopping();
                self.rack.bell.wait_until(WATCH_TIMEOUT, changed);
                return Ok(self.rack.presence(slot).to_be_bytes().into());
            }
            _ => {
                return Err(refused(format!(
                    "a frame of kind {kind:02X} with {} bytes is not understood here",
                    body.len()
                )));
            }
        }
        Ok(Vec::new())
    }

    fn reset(&mut self, protocol: Option<Protocol>) -> Answer<Vec<u8>> {
        // The slot may hold another card by now.
        if let Some(slot) = self.slot {
            let current = self.rack.in_slot(slot);
            self.session
                .take_if(|session| current.is_none_or(|(_, card)| !Arc::ptr_eq(&card.0, &session.card().0)));
        }
        let session = self.session()?;
        let atr = session.reset().map_err(lost)?;
        match protocol {
            Some(protocol) if !session.choose_protocol(protocol) => {
                Err(refused(format!("the card does not offer {protocol}")))
            }
            _ => Ok(atr),
        }
    }

    fn session(&mut self) -> Answer<&mut Session> {
        if self.session.is_none()
            && let Some((name, card)) = self.slot.and_then(|slot| self.rack.in_slot(slot))
        {
            self.attach(&name, &card)?;
        }
        self.session.as_mut().ok_or_else(|| lost(Lost::NoCard))
    }

    fn attach(&mut self, name: &str, card: &Card) -> Answer<()> {
        if !self.local && !card.profile().secure {
            return Err(refused(format!(
                "the card \"{}\" is open, and an open card is never offered off loopback",
                Printable(name)
            )));
        }
        self.session = Some(self.rack.session(name, card));
        Ok(())
    }
}

fn refused(message: String) -> (u8, String) {
    (answer::REFUSED, message.chars().take(1000).collect())
}

fn lost(lost: Lost) -> (u8, String) {
    let kind = match lost {
        Lost::NoCard => answer::NO_CARD,
        Lost::Power => answer::POWER_LOST,
        Lost::Reply => answer::NO_REPLY,
    };
    (kind, lost.to_string())
}

pub(crate) fn serve_controls(connection: Connection, rack: &Rack) {
    #[cfg(target_os = "linux")]
    if !rustix::net::sockopt::socket_peercred(connection.stream())
        .is_ok_and(|peer| peer.uid.is_root() || peer.uid == rustix::process::geteuid())
    {
        return;
    }
    connection.with_limit(MAX_CONTROL_FRAME).serve(|kind, body| {
        let parsed = serde_json::from_slice(body).ok().filter(|_| kind == request::CONTROL);
        let (card, control): (String, Control) =
            parsed.ok_or_else(|| refused("this is not a control that the daemon knows".into()))?;
        let report = rack.control(&card, control).map_err(|error| refused(error.to_string()))?;
        serde_json::to_vec(&report).map_err(|error| refused(error.to_string()))
    });
}

/// Applies a control to the card `name` of the daemon whose control socket is at `socket`.
///
/// # Errors
/// If the daemon cannot be reached or refuses.
pub fn send_control(socket: &Path, name: &str, control: &Control) -> Result<Report, Error> {
    let call = || -> std::io::Result<_> {
        let mut connection = Connection::open(&Address::Unix(socket.into()), Duration::from_secs(120))?
            .with_limit(MAX_CONTROL_FRAME);
        Ok(match connection.call(request::CONTROL, &serde_json::to_vec(&(name, control))?)? {
            (answer::OK, report) => Ok(serde_json::from_slice(&report)?),
            (_, message) => Err(Error::Refused(String::from_utf8_lossy(&message).into())),
        })
    };
    call().map_err(|source| Error::Io {
        action: format!("cannot control the daemon at {}", Printable(&socket.to_string_lossy())),
        source,
    })?
}
