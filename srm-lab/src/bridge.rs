//! Offers one card, such as the one in a PC/SC reader, on an APDU socket.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use srm_client::link;
use srm_client::transport::{Transport, TransportError};
use srm_io::Address;
use srm_io::frame::{Connection, answer, request};
use srm_io::server::Server;
use srm_io::socket::Listener;

use crate::error::{Error, Result};

/// A client that has been silent this long gives way to one that waits.
const IDLE: Duration = Duration::from_secs(2);

type Answer = std::result::Result<Vec<u8>, (u8, String)>;

/// A real card has one session, so clients take turns. One that lost its turn sees a power loss.
#[derive(Debug)]
pub struct Bridge {
    address: Address,
    _server: Server,
}

struct Shared {
    seat: Mutex<Seat>,
    vacated: Condvar,
    local: bool,
}

struct Seat {
    transport: Box<dyn Transport>,
    owner: Option<u64>,
    last_used: Instant,
}

impl Bridge {
    /// Serves until it is dropped.
    ///
    /// # Errors
    /// If the address cannot be bound.
    pub fn start(transport: impl Transport + 'static, address: &Address) -> Result<Self> {
        let failed = |error| Error::Refused(format!("cannot listen on {address}: {error}"));
        let listener = Listener::bind(address).map_err(failed)?;
        let seat =
            Mutex::new(Seat { transport: Box::new(transport), owner: None, last_used: Instant::now() });
        let (shared, clients) = (
            Arc::new(Shared { seat, vacated: Condvar::new(), local: listener.is_local() }),
            AtomicU64::new(0),
        );
        let address = listener.address().map_err(failed)?;
        let server = Server::spawn(listener, 128, move |connection| {
            shared.serve(connection, clients.fetch_add(1, Ordering::Relaxed))
        });
        Ok(Self { address, _server: server.map_err(failed)? })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }
}

impl Shared {
    fn serve(&self, connection: Connection, client: u64) {
        let mut is_new = true;
        connection.serve(|kind, body| match kind {
            request::RESET => self.take_turn(client).inspect(|_| is_new = false),
            request::APDU => {
                if std::mem::take(&mut is_new) {
                    self.take_turn(client)?;
                }
                self.transmit(client, body)
            }
            request::POWER_OFF => {
                self.leave(&mut self.seat.lock(), client);
                Ok(Vec::new())
            }
            // There is only the one card, whatever a client calls it.
            request::CARD | request::SLOT => Ok(Vec::new()),
            _ => Err((answer::REFUSED, format!("a bridge does not take frames of kind {kind:02X}"))),
        });
        self.leave(&mut self.seat.lock(), client);
    }

    fn take_turn(&self, client: u64) -> Answer {
        let mut seat = self.seat.lock();
        while seat.owner.is_some_and(|owner| owner != client)
            && let Some(left) = IDLE.checked_sub(seat.last_used.elapsed())
        {
            self.vacated.wait_for(&mut seat, left);
        }
        seat.owner = Some(client);
        let transport = &mut seat.transport;
        let atr = transport
            .begin()
            .map(drop)
            .or_else(|_| transport.reconnect())
            .and_then(|()| transport.reset())
            .map_err(frame);
        let atr = atr.and_then(|atr| {
            match self.local || !link::select(transport).is_ok_and(|profile| !profile.secure) {
                true if self.local => Ok(atr),
                true => transport.reset().map_err(frame),
                false => Err((
                    answer::REFUSED,
                    "the card is open, and an open card is never offered off loopback".into(),
                )),
            }
        });
        seat.last_used = Instant::now();
        atr.inspect_err(|_| self.leave(&mut seat, client))
    }

    fn transmit(&self, client: u64, apdu: &[u8]) -> Answer {
        let mut seat = self.seat.lock();
        if seat.owner != Some(client) {
            return Err((
                answer::POWER_LOST,
                "the card was reset or lent to another client; reset it to go on".into(),
            ));
        }
        let response = seat.transport.transmit(apdu).map_err(frame);
        seat.last_used = Instant::now();
        response.inspect_err(|_| self.leave(&mut seat, client))
    }

    fn leave(&self, seat: &mut MutexGuard<Seat>, client: u64) {
        if seat.owner.take_if(|owner| *owner == client).is_some() {
            seat.transport.end();
            self.vacated.notify_all();
        }
    }
}

fn frame(error: TransportError) -> (u8, String) {
    let kind = match error {
        TransportError::NoCard => answer::NO_CARD,
        TransportError::Interrupted(_) => answer::POWER_LOST,
        _ => answer::REFUSED,
    };
    (kind, error.to_string())
}
