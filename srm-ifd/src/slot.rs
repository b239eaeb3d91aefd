//! One slot: a connection for APDUs, and a thread that learns at once when the card comes or goes.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use srm_io::Address;
use srm_io::frame::{Connection, answer, request};
use srm_io::socket::Stream;

const REDIAL: Duration = Duration::from_millis(100);
/// A program's reset that found the card gone must be over before it is back, or pcscd keeps the reader
/// empty.
const ABSENCE: Duration = Duration::from_millis(50);
/// The daemon answers WATCH every two seconds at the least.
const WATCH_TIMEOUT: Duration = Duration::from_secs(10);

/// How long pcscd's start may wait for the first word from the daemon.
const FIRST_LOOK: Duration = Duration::from_secs(2);
/// How long the watcher waits for pcscd to deal with a change.
const LONGEST_SETTLING: Duration = Duration::from_secs(1);
/// No card has this token.
const STALE: u64 = u64::MAX;

/// pcsc-lite's return codes, other than success.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Code {
    UnknownTag = 600,
    ProtocolNotSupported = 607,
    PowerAction = 608,
    CommunicationError = 612,
    Timeout = 613,
    NotSupported = 614,
    Present = 615,
    NotPresent = 616,
    NoSuchDevice = 617,
    InsufficientBuffer = 618,
}

pub(crate) struct Config {
    pub address: Address,
    pub slots: u8,
    pub timeout: Duration,
}

pub(crate) struct Slot {
    pub config: Config,
    number: u8,
    contact: Mutex<Option<CardLink>>,
    presence: Mutex<PresenceWatcher>,
    changed: Condvar,
    watcher: Mutex<Option<JoinHandle<()>>>,
}

/// A powered card.
struct CardLink {
    connection: Connection,
    /// The stay of the card that was powered.
    token: u64,
    atr: Vec<u8>,
    protocol: Option<u8>,
}

#[derive(Default)]
struct PresenceWatcher {
    /// Whether the daemon has answered, or has been found missing.
    is_known: bool,
    /// The daemon's token for the card in the slot; zero for none.
    actual: u64,
    /// The token that pcscd has been told of.
    reported: u64,
    /// The token that pcscd has dealt with: it has come back to wait for the next change.
    settled: Option<u64>,
    has_just_left: bool,
    woken: bool,
    closed: bool,
    watching: Option<Stream>,
}

impl Slot {
    /// Succeeds with the daemon down too: the slot is then empty.
    pub(crate) fn open(config: Config, number: u8) -> Result<Arc<Self>, Code> {
        let slot = Arc::new(Self {
            config,
            number,
            contact: Mutex::default(),
            presence: Mutex::default(),
            changed: Condvar::new(),
            watcher: Mutex::default(),
        });
        let watched = slot.clone();
        *slot.watcher.lock() = Some(
            std::thread::Builder::new()
                .spawn(move || watched.watch())
                .map_err(|_| Code::CommunicationError)?,
        );
        // pcscd asks at once, and the program that started it gets that answer.
        let mut presence = slot.presence.lock();
        slot.changed.wait_while_for(&mut presence, |presence| !presence.is_known, FIRST_LOOK);
        presence.reported = presence.actual;
        drop(presence);
        Ok(slot)
    }

    /// The thread must be gone before pcscd unloads the library.
    pub(crate) fn close(&self) {
        self.update(|presence| {
            presence.closed = true;
            presence.watching.iter().for_each(Stream::close);
        });
        drop(self.watcher.lock().take().map(JoinHandle::join));
    }

    fn update(&self, change: impl FnOnce(&mut PresenceWatcher)) {
        change(&mut self.presence.lock());
        self.changed.notify_all();
    }

    fn dial(&self, timeout: Duration) -> io::Result<Connection> {
        let mut connection = Connection::open(&self.config.address, timeout)?;
        connection.call(request::SLOT, &[self.number]).map(|_| connection)
    }

    fn watch(&self) {
        let mut complaint = String::new();
        while !self.presence.lock().closed {
            if let Err(error) = self.follow(&mut complaint)
                && !self.presence.lock().closed
            {
                self.complain(&error, &mut complaint);
            }
            self.update(|presence| {
                presence.is_known = true;
                presence.actual = 0;
                presence.watching = None;
            });
            self.changed.wait_while_for(&mut self.presence.lock(), |presence| !presence.closed, REDIAL);
        }
    }

    /// Logs each cause once, and for the first slot only.
    fn complain(&self, error: &io::Error, last: &mut String) {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => "give pcscd a socket of its own with `vsrm serve --pcscd-socket`",
            ErrorKind::NotFound => "no daemon serves there, or pcscd's unit hides that folder",
            _ => "is `vsrm serve` running?",
        };
        let message = format!(
            "the reader is empty: {}: {error}; {remedy} (`vsrm reader doctor` says more)",
            self.config.address
        );
        if self.number == 0 && message != *last {
            crate::log::error(&message);
        }
        *last = message;
    }

    fn follow(&self, complaint: &mut String) -> io::Result<()> {
        let mut connection = self.dial(WATCH_TIMEOUT)?;
        let mut token = STALE;
        self.presence.lock().watching = Some(connection.stream().clone());
        while !self.presence.lock().closed {
            token = next_token(&mut connection, token)?;
            complaint.clear();
            self.update(|presence| {
                presence.is_known = true;
                presence.actual = token;
            });
            // The next WATCH tells the daemon that programs can see the change, so it waits for pcscd.
            let is_busy =
                |presence: &mut PresenceWatcher| presence.settled != Some(token) && !presence.closed;
            self.changed.wait_while_for(&mut self.presence.lock(), is_busy, LONGEST_SETTLING);
        }
        Ok(())
    }

    pub(crate) fn is_present(&self) -> bool {
        self.presence.lock().reported != 0
    }

    /// Only this, pcscd's event thread, moves what is reported, one step a call. So a card that comes
    /// straight back after a tear is still seen to leave.
    pub(crate) fn wait_for_change(&self, timeout: Duration) {
        let mut presence = self.presence.lock();
        presence.settled = Some(presence.reported);
        self.changed.notify_all();
        if std::mem::take(&mut presence.has_just_left) {
            self.changed.wait_while_for(&mut presence, |presence| !presence.closed, ABSENCE);
        }
        self.changed.wait_while_for(
            &mut presence,
            |presence| presence.actual == presence.reported && !presence.woken && !presence.closed,
            timeout,
        );
        presence.woken = false;
        if presence.actual != presence.reported {
            presence.has_just_left = presence.reported != 0;
            presence.reported = if presence.has_just_left { 0 } else { presence.actual };
        }
    }

    pub(crate) fn wake(&self) {
        self.update(|presence| presence.woken = true);
    }

    pub(crate) fn atr(&self) -> Vec<u8> {
        self.contact.lock().as_ref().map(|contact| contact.atr.clone()).unwrap_or_default()
    }

    /// 0 for T=0 and 1 for T=1, once one has been chosen.
    pub(crate) fn protocol(&self) -> Option<u8> {
        self.contact.lock().as_ref()?.protocol
    }

    /// Each power-up is a new connection, so a restarted daemon needs no special case.
    pub(crate) fn power(&self, on: bool) -> Result<Vec<u8>, Code> {
        let mut contact = self.contact.lock();
        *contact = None;
        if !on {
            return Ok(Vec::new());
        }
        let mut connection = self.dial(self.config.timeout).map_err(|_| Code::PowerAction)?;
        let token = next_token(&mut connection, STALE).map_err(|_| Code::PowerAction)?;
        // pcscd is about to be shown a removal. A card that worked before then would seem to leave twice.
        if token != self.presence.lock().reported {
            return Err(Code::PowerAction);
        }
        match connection.call(request::RESET, &[]) {
            Ok((answer::OK, atr)) => {
                Ok(contact.insert(CardLink { connection, token, atr, protocol: None }).atr.clone())
            }
            Ok((answer::REFUSED, cause)) => {
                crate::log::error(&format!(
                    "the card cannot be powered: {:?}",
                    String::from_utf8_lossy(&cause)
                ));
                Err(Code::PowerAction)
            }
            _ => Err(Code::PowerAction),
        }
    }

    pub(crate) fn choose_protocol(&self, protocol: u8) -> Result<(), Code> {
        let mut contact = self.contact.lock();
        // A reset would also power a card that has been torn since.
        let is_same_stay =
            |held: &mut CardLink| next_token(&mut held.connection, STALE).is_ok_and(|now| now == held.token);
        contact.take_if(|held| !is_same_stay(held));
        self.call(&mut contact, request::RESET, &[protocol], Code::ProtocolNotSupported)?;
        contact.iter_mut().for_each(|held| held.protocol = Some(protocol));
        Ok(())
    }

    pub(crate) fn transmit(&self, apdu: &[u8]) -> Result<Vec<u8>, Code> {
        self.call(&mut self.contact.lock(), request::APDU, apdu, Code::CommunicationError)
    }

    fn call(
        &self,
        contact: &mut Option<CardLink>,
        kind: u8,
        body: &[u8],
        refused: Code,
    ) -> Result<Vec<u8>, Code> {
        let held = contact.as_mut().ok_or(Code::NotPresent)?;
        let code = match held.connection.call(kind, body) {
            Ok((answer::OK, response)) => return Ok(response),
            Ok((answer::NO_CARD | answer::POWER_LOST, _)) => Code::NotPresent,
            Ok((answer::NO_REPLY, _)) => return Err(Code::Timeout),
            Ok(_) => return Err(refused),
            Err(error) if error.kind() == ErrorKind::InvalidInput => return Err(refused),
            Err(error) if error.kind() == ErrorKind::TimedOut => Code::Timeout,
            Err(_) => Code::NotPresent,
        };
        // The session is over, and a late answer must not be taken for the next command's. pcscd is shown a
        // removal, unless it has seen this one, and powers up anew.
        let token = held.token;
        *contact = None;
        self.update(|presence| {
            if presence.reported == token {
                presence.reported = STALE;
            }
        });
        Err(code)
    }
}

/// The slot's token, as soon as it is not `seen`.
fn next_token(connection: &mut Connection, seen: u64) -> io::Result<u64> {
    match connection.call(request::WATCH, &seen.to_be_bytes())? {
        (answer::OK, body) => Ok(u64::from_be_bytes(body.try_into().map_err(|_| ErrorKind::InvalidData)?)),
        (_, cause) => Err(io::Error::other(format!("it answers {:?}", String::from_utf8_lossy(&cause)))),
    }
}
