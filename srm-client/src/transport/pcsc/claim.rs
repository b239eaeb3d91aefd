//! Holding a card, and waiting while another program does.

use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pcsc::{Card, Disposition, Transaction};
use self_cell::{MutBorrow, self_cell};

use crate::transport::{Deadline, Patience, TransportError};

/// A free reader answers well within this, though a real card may have to be powered first.
const USUAL_TIME: Duration = Duration::from_secs(1);

self_cell! {
    struct Claimed {
        owner: MutBorrow<Card>,
        #[covariant]
        dependent: Transaction,
    }
}

enum HeldCard {
    Shared(Card),
    Claimed(Claimed),
}

/// A connection to a card, or none. Dropping it leaves the card as it is, where a bare `Card` would reset it
/// under other programs' feet.
#[derive(Default)]
pub(super) struct CardConnection(Option<HeldCard>);

impl CardConnection {
    pub(super) fn card(&self) -> Option<&Card> {
        match self.0.as_ref()? {
            HeldCard::Shared(card) => Some(card),
            HeldCard::Claimed(claimed) => Some(claimed.borrow_dependent()),
        }
    }

    pub(super) fn transmit(&self, apdu: &[u8], buffer: &mut Vec<u8>) -> Result<Vec<u8>, pcsc::Error> {
        buffer.resize(pcsc::MAX_BUFFER_SIZE_EXTENDED, 0);
        self.card().ok_or(pcsc::Error::NoSmartcard)?.transmit(apdu, buffer).map(<[u8]>::to_vec)
    }

    /// Ends the transaction and hands the card out.
    pub(super) fn take(&mut self) -> Option<Card> {
        match self.0.take()? {
            HeldCard::Shared(card) => Some(card),
            HeldCard::Claimed(claimed) => Some(claimed.into_owner().into_inner()),
        }
    }

    /// Begins a transaction. It blocks for as long as another program has one.
    pub(super) fn claim(mut self) -> Result<Self, pcsc::Error> {
        let card = self.take().ok_or(pcsc::Error::NoSmartcard)?;
        match Claimed::try_new_or_recover(MutBorrow::new(card), |card| card.borrow_mut().transaction()) {
            Ok(claimed) => Ok(Self(Some(HeldCard::Claimed(claimed)))),
            Err((card, error)) => {
                drop(Self::from(card.into_inner()));
                Err(error)
            }
        }
    }
}

impl From<Card> for CardConnection {
    fn from(card: Card) -> Self {
        Self(Some(HeldCard::Shared(card)))
    }
}

impl Drop for CardConnection {
    fn drop(&mut self) {
        drop(self.take().map(|card| card.disconnect(Disposition::LeaveCard)));
    }
}

/// PC/SC's calls have no time limit and cannot be cancelled, so `job` runs on a thread that is left behind when
/// `may_wait` fails. What it gets too late is dropped.
pub(super) fn run_while<T: Send + 'static>(
    reader: &str,
    job: impl FnOnce() -> T + Send + 'static,
    mut may_wait: impl FnMut() -> Result<(), TransportError>,
) -> Result<T, TransportError> {
    let failed =
        |cause: &dyn std::fmt::Display| TransportError::Unreachable(format!("cannot call PC/SC: {cause}"));
    let (sender, result) = mpsc::channel();
    let thread = std::thread::Builder::new()
        .spawn(move || drop(sender.send(job())))
        .map_err(|error| failed(&error))?;
    loop {
        match result.recv_timeout(Deadline::POLL) {
            Ok(value) => return Ok(value),
            Err(RecvTimeoutError::Timeout) => {}
            Err(error) => return Err(failed(&error)),
        }
        if let Err(error) = may_wait() {
            LEFT_BEHIND.lock().push(LeftBehind {
                reader: reader.into(),
                process: std::process::id(),
                thread,
            });
            return Err(error);
        }
    }
}

/// A call that still blocks. It keeps a thread, and one of the 200 contexts that pcscd has for all its programs.
struct LeftBehind {
    reader: String,
    /// A child of fork() has no such thread.
    process: u32,
    thread: JoinHandle<()>,
}

static LEFT_BEHIND: Mutex<Vec<LeftBehind>> = Mutex::new(Vec::new());

fn is_call_left_at(reader: &str) -> bool {
    let mut calls = LEFT_BEHIND.lock();
    let process = std::process::id();
    calls.retain(|call| call.process != process || !call.thread.is_finished());
    calls.iter().any(|call| call.process == process && call.reader == reader)
}

/// One wait for a busy reader.
pub(super) struct Waiting {
    reader: String,
    patience: Patience,
    deadline: Deadline,
    started: Instant,
    has_said_so: bool,
}

impl Waiting {
    pub(super) fn new(reader: String, patience: Patience, deadline: Deadline) -> Self {
        Self { reader, patience, deadline, started: Instant::now(), has_said_so: false }
    }

    /// Runs a PC/SC call that blocks for as long as another program has the reader.
    pub(super) fn for_job<T: Send + 'static>(
        &mut self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, TransportError> {
        let asked = Instant::now();
        run_while(&self.reader.clone(), job, || self.check_since(asked))
    }

    /// A new call would only queue behind one that was given up, so it waits for that one's end first.
    pub(super) fn for_earlier_calls(&mut self) -> Result<(), TransportError> {
        let asked = Instant::now();
        while is_call_left_at(&self.reader) {
            self.check_since(asked)?;
            std::thread::sleep(Deadline::POLL);
        }
        Ok(())
    }

    fn check_since(&mut self, asked: Instant) -> Result<(), TransportError> {
        if asked.elapsed() < USUAL_TIME { self.deadline.check() } else { self.check() }
    }

    /// Says once that the reader is busy, and fails when the time is up.
    pub(super) fn check(&mut self) -> Result<(), TransportError> {
        self.deadline.check()?;
        let Self { reader, patience, .. } = self;
        if patience.cancelled.load(Ordering::SeqCst) || self.started.elapsed() >= patience.wait {
            let seconds = self.started.elapsed().as_secs();
            return Err(TransportError::Unreachable(format!(
                "the reader {reader:?} is busy: another program still has it after {seconds} s"
            )));
        }
        if !std::mem::replace(&mut self.has_said_so, true) {
            tracing::warn!(
                "waiting up to {} s for the reader {reader:?}, which another program has",
                patience.wait.as_secs()
            );
        }
        Ok(())
    }
}
