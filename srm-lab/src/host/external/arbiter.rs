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

pub(super) struct Arbiter {
    ownership: Mutex<Ownership>,
    vacated: Condvar,
    clients: AtomicU64,
}

struct Ownership {
    transport: Box<dyn Transport>,
    owner: Option<u64>,
    /// Whether other programs are being kept off the card.
    is_claimed: bool,
    last_used: Instant,
}

pub(super) struct Client {
    arbiter: Arc<Arbiter>,
    number: u64,
    /// A new session starts powered, so its first APDU takes a turn.
    is_new: bool,
}

impl Arbiter {
    pub(super) fn new(transport: Box<dyn Transport>) -> Self {
        let ownership = Ownership { transport, owner: None, is_claimed: false, last_used: Instant::now() };
        Self { ownership: Mutex::new(ownership), vacated: Condvar::new(), clients: AtomicU64::new(0) }
    }

    pub(super) fn client(self: &Arc<Self>) -> Client {
        Client { arbiter: self.clone(), number: self.clients.fetch_add(1, Ordering::Relaxed), is_new: true }
    }

    /// Waits a moment, and then lets other programs in if the owner is idle. It keeps its session.
    pub(super) fn free_idle_reader(&self) {
        std::thread::sleep(IDLE / 4);
        let mut ownership = self.ownership.lock();
        if ownership.is_claimed && ownership.last_used.elapsed() >= IDLE {
            ownership.transport.end();
            ownership.is_claimed = false;
        }
    }
}

impl Client {
    fn leave(&self, ownership: &mut Ownership) {
        if ownership.owner.take_if(|owner| *owner == self.number).is_some() {
            ownership.transport.disconnect();
            ownership.is_claimed = false;
            self.arbiter.vacated.notify_all();
        }
    }

    fn answered(
        &self,
        ownership: &mut Ownership,
        answer: Result<Vec<u8>, TransportError>,
    ) -> Result<Vec<u8>, Silence> {
        ownership.last_used = Instant::now();
        if answer.is_err() {
            self.leave(ownership);
        }
        answer.map_err(silence)
    }
}

impl Ownership {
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
        let mut ownership = self.arbiter.ownership.lock();
        while ownership.owner.is_some_and(|owner| owner != self.number)
            && ownership.last_used.elapsed() < IDLE
        {
            self.arbiter.vacated.wait_for(&mut ownership, TICK);
            supply.check()?;
        }
        ownership.owner = Some(self.number);
        self.is_new = false;
        let atr = ownership.reset(protocol);
        self.answered(&mut ownership, atr)
    }

    fn transmit(&mut self, apdu: &[u8], supply: &mut Supply) -> Result<Vec<u8>, Silence> {
        if self.is_new {
            self.reset(None, supply)?;
        }
        let mut ownership = self.arbiter.ownership.lock();
        if ownership.owner != Some(self.number) {
            return Err(Silence::because(
                Lost::Power,
                "the card was reset or lent to another client; reset it to go on",
            ));
        }
        let response = ownership.claim().and_then(|()| ownership.transport.transmit(apdu));
        self.answered(&mut ownership, response)
    }

    fn power_off(&mut self) {
        // A session that never had a turn must not wait for the one that has.
        if !std::mem::take(&mut self.is_new) {
            self.leave(&mut self.arbiter.ownership.lock());
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.power_off();
    }
}
