//! A real card has one session, so clients take turns. One that lost its turn sees a power loss.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use srm_client::transport::{Transport, TransportError};
use srm_core::Protocol;
use srm_daemon::{Contact, Lost, Silence, Supply};

use super::silence;

/// A client that has been silent this long gives way to one that waits, and to other programs.
const IDLE: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(100);

pub(super) struct Turns {
    seat: Mutex<Seat>,
    vacated: Condvar,
    clients: AtomicU64,
}

struct Seat {
    transport: Box<dyn Transport>,
    owner: Option<u64>,
    /// Whether other programs are being kept off the card.
    is_claimed: bool,
    last_used: Instant,
}

pub(super) struct Client {
    turns: Arc<Turns>,
    number: u64,
    /// A new session starts powered, so its first APDU takes a turn.
    is_new: bool,
}

impl Turns {
    pub(super) fn new(transport: Box<dyn Transport>) -> Self {
        let seat = Seat { transport, owner: None, is_claimed: false, last_used: Instant::now() };
        Self { seat: Mutex::new(seat), vacated: Condvar::new(), clients: AtomicU64::new(0) }
    }

    pub(super) fn client(self: &Arc<Self>) -> Client {
        Client { turns: self.clone(), number: self.clients.fetch_add(1, Ordering::Relaxed), is_new: true }
    }

    /// Waits a moment, and then lets other programs in if the owner is idle. It keeps its session.
    pub(super) fn free_idle_reader(&self) {
        std::thread::sleep(IDLE / 4);
        let mut seat = self.seat.lock();
        if seat.is_claimed && seat.last_used.elapsed() >= IDLE {
            seat.transport.end();
            seat.is_claimed = false;
        }
    }
}

impl Client {
    fn leave(&self, seat: &mut Seat) {
        if seat.owner.take_if(|owner| *owner == self.number).is_some() {
            seat.transport.disconnect();
            seat.is_claimed = false;
            self.turns.vacated.notify_all();
        }
    }

    fn answered(&self, seat: &mut Seat, answer: Result<Vec<u8>, TransportError>) -> Result<Vec<u8>, Silence> {
        seat.last_used = Instant::now();
        if answer.is_err() {
            self.leave(seat);
        }
        answer.map_err(silence)
    }
}

impl Seat {
    fn claim(&mut self) -> Result<(), TransportError> {
        if !self.is_claimed {
            self.transport.begin()?;
            self.is_claimed = true;
        }
        Ok(())
    }

    fn reset(&mut self, protocol: Option<Protocol>) -> Result<Vec<u8>, TransportError> {
        match self.claim() {
            Err(TransportError::NoCard | TransportError::Interrupted(_)) => self.transport.reconnect()?,
            claimed => claimed?,
        }
        self.is_claimed = true;
        self.transport.reset_as(protocol)
    }
}

impl Contact for Client {
    fn reset(&mut self, protocol: Option<Protocol>, supply: &Supply) -> Result<Vec<u8>, Silence> {
        let mut seat = self.turns.seat.lock();
        while seat.owner.is_some_and(|owner| owner != self.number) && seat.last_used.elapsed() < IDLE {
            self.turns.vacated.wait_for(&mut seat, TICK);
            supply.check()?;
        }
        seat.owner = Some(self.number);
        self.is_new = false;
        let atr = seat.reset(protocol);
        self.answered(&mut seat, atr)
    }

    fn transmit(&mut self, apdu: &[u8], supply: &mut Supply) -> Result<Vec<u8>, Silence> {
        if self.is_new {
            self.reset(None, supply)?;
        }
        let mut seat = self.turns.seat.lock();
        if seat.owner != Some(self.number) {
            return Err(Silence::because(
                Lost::Power,
                "the card was reset or lent to another client; reset it to go on",
            ));
        }
        let response = seat.claim().and_then(|()| seat.transport.transmit(apdu));
        self.answered(&mut seat, response)
    }

    fn power_off(&mut self) {
        // A session that never had a turn must not wait for the one that has.
        if !std::mem::take(&mut self.is_new) {
            self.leave(&mut self.turns.seat.lock());
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.power_off();
    }
}
