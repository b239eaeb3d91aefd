//! A use under way, as its caller holds it.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use srm_core::{ContentId, ContentKey, Time};

use super::meter::{Meter, Paid};
use super::{Agent, Receipt};
use crate::error::{Error, Result};

/// How often a running clock is looked at. A charge is written only when a new second has begun.
const TICK: Duration = Duration::from_millis(250);

/// Where a shared agent is kept.
#[derive(Debug)]
pub(super) struct Seat {
    pub agent: Agent,
    /// Whether a use has the real agent, and this one only stands in.
    pub is_lent: bool,
}

impl Seat {
    pub(super) fn free(&mut self) -> Result<&mut Agent> {
        if self.is_lent { Err(Error::InUse) } else { Ok(&mut self.agent) }
    }
}

/// Whom a use gives the agent back to.
enum Owner<'a> {
    Borrowed(&'a mut Agent),
    Shared(Arc<Mutex<Seat>>),
}

/// A use under way. It alone gives the key, and its clock runs from the start.
///
/// Counts are charged before it exists. Rendering time is charged as it passes, each second as it begins: by
/// a thread of its own, and before each read of the content that [`Agent::play`] gives. With a fixed clock
/// there is no thread, and time is charged at a read, a [`Use::checkpoint`] and the end. Dropping it finishes
/// it too, but hides any error.
#[must_use = "a use ends when it is dropped"]
pub struct Use<'a> {
    /// `None` once it has ended.
    owner: Option<Owner<'a>>,
    meter: Arc<Mutex<Meter>>,
    content: ContentId,
    key: Option<ContentKey>,
    /// The thread ends when the sender is dropped.
    ticker: Option<(Sender<()>, JoinHandle<()>)>,
}

impl<'a> Use<'a> {
    pub(super) fn new(owner: &'a mut Agent, mut paid: Paid) -> Self {
        let content = paid.choice.content.clone();
        let key = paid.key.take();
        let stand_in = owner.stand_in();
        let meter = Meter::start(std::mem::replace(owner, stand_in), paid);
        let needs_ticks = meter.needs_ticks();
        let meter = Arc::new(Mutex::new(meter));
        let ticker = needs_ticks.then(|| tick(meter.clone())).flatten();
        Self { owner: Some(Owner::Borrowed(owner)), meter, content, key, ticker }
    }

    /// The same use, with no borrow. `seat` holds the agent that it was begun on.
    pub(super) fn hand_over(mut self, seat: Arc<Mutex<Seat>>) -> Use<'static> {
        self.owner = None;
        Use {
            owner: Some(Owner::Shared(seat)),
            meter: self.meter.clone(),
            content: self.content.clone(),
            key: self.key.take(),
            ticker: self.ticker.take(),
        }
    }

    /// `None` if the rights carry no key.
    pub fn key(&self) -> Option<&ContentKey> {
        self.key.as_ref()
    }

    pub(super) fn content(&self) -> &ContentId {
        &self.content
    }

    /// What content asks before it is handed out.
    pub(super) fn gate(&self) -> impl Fn() -> io::Result<()> + Send + Sync + 'static {
        let meter = self.meter.clone();
        move || meter.lock().admit().map_err(io::Error::other)
    }

    /// When an end date or an interval stops rendering, paused or not.
    pub fn deadline(&self) -> Option<Time> {
        self.meter.lock().deadline()
    }

    /// How much longer rendering may go on from now; `None` for no limit. At zero it must stop. It is also
    /// zero while the time so far cannot be charged.
    pub fn remaining(&self) -> Option<Duration> {
        self.meter.lock().remaining()
    }

    /// Rendering time so far, without the pauses.
    pub fn rendered(&self) -> Duration {
        self.meter.lock().rendered()
    }

    /// Stops the meter.
    pub fn pause(&mut self) {
        self.meter.lock().pause();
    }

    /// Starts the meter again.
    pub fn resume(&mut self) {
        self.meter.lock().resume();
    }

    /// Charges the rendering time so far, now.
    ///
    /// # Errors
    /// If the card or the store fails. Once the journal has the charge, the next connection settles it.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.meter.lock().charge(false)
    }

    /// Charges the rendering time and frees the rights.
    ///
    /// # Errors
    /// As [`Use::checkpoint`].
    pub fn finish(mut self) -> Result<Receipt> {
        self.end()?;
        Ok(self.meter.lock().receipt())
    }

    fn end(&mut self) -> Result<()> {
        let Some(owner) = self.owner.take() else { return Ok(()) };
        self.pause();
        if let Some((stop, thread)) = self.ticker.take() {
            drop(stop);
            drop(thread.join());
        }
        match owner {
            Owner::Borrowed(agent) => self.meter.lock().end(agent),
            Owner::Shared(seat) => {
                let mut seat = seat.lock();
                seat.is_lent = false;
                self.meter.lock().end(&mut seat.agent)
            }
        }
    }
}

fn tick(meter: Arc<Mutex<Meter>>) -> Option<(Sender<()>, JoinHandle<()>)> {
    let (stop, stopped) = mpsc::channel();
    let spawned = thread::Builder::new().name("vsrm-meter".into()).spawn(move || {
        while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
            // The caller learns of a failure from `remaining` and from its next read.
            if let Err(error) = meter.lock().keep_up() {
                tracing::debug!("rendering time could not be charged: {error}");
            }
        }
    });
    let thread =
        spawned.inspect_err(|error| tracing::warn!("time is charged only at reads and checkpoints: {error}"));
    Some((stop, thread.ok()?))
}

impl Drop for Use<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.end() {
            tracing::warn!("a use ended with its charge unsettled: {error}");
        }
    }
}

impl std::fmt::Debug for Use<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Use({} under {})", self.content, self.meter.lock().receipt().state.id)
    }
}
