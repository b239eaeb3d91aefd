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
    /// With the ATR of the last power-up.
    contact: Mutex<Option<(Connection, Vec<u8>)>>,
    presence: Mutex<Presence>,
    changed: Condvar,
    watcher: Mutex<Option<JoinHandle<()>>>,
}

#[derive(Default)]
struct Presence {
    /// The daemon's token for the card in the slot; zero for none.
    actual: u64,
    /// The token that pcscd has been told of.
    reported: u64,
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

    fn update(&self, change: impl FnOnce(&mut Presence)) {
        change(&mut self.presence.lock());
        self.changed.notify_all();
    }

    fn dial(&self, timeout: Duration) -> io::Result<Connection> {
        let mut connection = Connection::open(&self.config.address, timeout)?;
        connection.call(request::SLOT, &[self.number]).map(|_| connection)
    }

    fn watch(&self) {
        while !self.presence.lock().closed {
            drop(self.follow());
            self.update(|presence| (presence.actual, presence.watching) = (0, None));
            self.changed.wait_while_for(&mut self.presence.lock(), |presence| !presence.closed, REDIAL);
        }
    }

    fn follow(&self) -> io::Result<()> {
        let (mut connection, mut token) = (self.dial(WATCH_TIMEOUT)?, 0_u64);
        self.presence.lock().watching = Some(connection.stream().clone());
        while !self.presence.lock().closed {
            let (answer::OK, body) = connection.call(request::WATCH, &token.to_be_bytes())? else { break };
            token = u64::from_be_bytes(body.try_into().map_err(|_| ErrorKind::InvalidData)?);
            self.update(|presence| presence.actual = token);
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
        self.contact.lock().as_ref().map(|(_, atr)| atr.clone()).unwrap_or_default()
    }

    /// Each power-up is a new connection, so a restarted daemon needs no special case.
    pub(crate) fn power(&self, on: bool) -> Result<Vec<u8>, Code> {
        let mut contact = self.contact.lock();
        *contact = None;
        if !on {
            return Ok(Vec::new());
        }
        let mut connection = self.dial(self.config.timeout).map_err(|_| Code::PowerAction)?;
        let Ok((answer::OK, atr)) = connection.call(request::RESET, &[]) else {
            return Err(Code::PowerAction);
        };
        *contact = Some((connection, atr.clone()));
        Ok(atr)
    }

    pub(crate) fn choose_protocol(&self, protocol: u8) -> Result<(), Code> {
        self.call(request::RESET, &[protocol], Code::ProtocolNotSupported).map(drop)
    }

    pub(crate) fn transmit(&self, apdu: &[u8]) -> Result<Vec<u8>, Code> {
        self.call(request::APDU, apdu, Code::CommunicationError)
    }

    fn call(&self, kind: u8, body: &[u8], refused: Code) -> Result<Vec<u8>, Code> {
        let mut contact = self.contact.lock();
        match contact.as_mut().ok_or(Code::NotPresent)?.0.call(kind, body) {
            Ok((answer::OK, response)) => Ok(response),
            Ok((answer::NO_CARD | answer::POWER_LOST, _)) => Err(Code::NotPresent),
            Ok((answer::NO_REPLY, _)) => Err(Code::Timeout),
            Ok(_) => Err(refused),
            Err(error) if error.kind() == ErrorKind::InvalidInput => Err(refused),
            Err(error) => {
                // A late answer must not be taken for the next command's. pcscd is shown a removal, and
                // powers up anew.
                *contact = None;
                self.update(|presence| presence.reported = if presence.reported == 0 { 0 } else { u64::MAX });
                Err(if error.kind() == ErrorKind::TimedOut { Code::Timeout } else { Code::NotPresent })
            }
        }
    }
}
