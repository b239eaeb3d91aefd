//! A use under way, as its caller holds it.

mod begin;
mod charger;
mod meter;
mod play;
mod playback;
mod threads;

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use charger::{Charger, Paid};
use meter::Meter;
pub use meter::{UseState, UseStatus};
use parking_lot::Mutex;
pub(super) use play::{first_granted, open};
pub use playback::Playback;
use srm_core::{Action, ContentId, ContentKey, Time};
use srm_io::fork::ProcessLocal;
use threads::Threads;

use super::{Agent, Receipt};
use crate::Reason;
use crate::error::{Error, Result};

/// A use under way. It alone gives the key, and it counts rendering time from the start.
///
/// Counts are charged before it exists. Rendering time is charged as it passes, each second as it begins: by
/// threads of its own, and before each read of the content that [`Agent::play`] gives. With a fixed clock
/// there are no threads, and time is charged at a read, a [`Use::checkpoint`] and the end. Dropping it finishes
/// it too, but hides any error.
#[must_use = "a use ends when it is dropped"]
pub struct Use<'a> {
    running: ProcessLocal<Running>,
    content: ContentId,
    action: Action,
    agent: PhantomData<&'a mut Agent>,
}

struct Running {
    charger: Arc<Charger>,
    key: Option<ContentKey>,
    ending: Mutex<Ending>,
}

struct Ending {
    threads: Threads,
    /// Tells a shared agent that it is in use, for as long as it is kept.
    token: Option<Arc<()>>,
    /// How the finish went, once there has been one.
    result: Option<Result<Receipt>>,
}

impl Use<'_> {
    fn start(agent: &Agent, mut paid: Paid) -> Self {
        let key = paid.key.take();
        let charger = Arc::new(Charger::start(agent, paid));
        let ending = Ending { threads: Threads::start(&charger), token: None, result: None };
        Self {
            content: charger.choice.content.clone(),
            action: charger.choice.usage.action,
            running: ProcessLocal::new(Running { charger, key, ending: ending.into() }),
            agent: PhantomData,
        }
    }

    /// Keeps `token` until it is finished.
    pub(super) fn keep(&self, token: Arc<()>) {
        if let Ok(running) = self.running.get() {
            running.ending.lock().token = Some(token);
        }
    }

    /// `None` if the rights carry no key.
    pub fn key(&self) -> Option<&ContentKey> {
        self.running.get().ok()?.key.as_ref()
    }

    /// The action that is paid for.
    pub fn action(&self) -> Action {
        self.action
    }

    /// When an end date or an interval stops rendering, paused or not.
    pub fn deadline(&self) -> Option<Time> {
        self.charger().ok()?.deadline
    }

    /// Whether rendering may go on, for how long, and if not, why. It never waits for the card.
    ///
    /// The meter takes it that the caller obeys. If a charge has failed, time stops counting from this call, and
    /// counts again from the first that says that time remains.
    pub fn status(&self) -> UseStatus {
        self.charger().map_or(UseStatus::stopped(Reason::Forked), |charger| charger.meter(Meter::status))
    }

    /// The `remaining` of [`Use::status`]: `None` for no limit, and zero when rendering must stop.
    pub fn remaining(&self) -> Option<Duration> {
        self.status().remaining
    }

    /// Rendering time so far, without pauses and waits for the card.
    pub fn rendered(&self) -> Duration {
        self.charger().map(|charger| charger.meter(Meter::rendered)).unwrap_or_default()
    }

    /// Stops the meter at this instant, whatever the card is doing.
    pub fn pause(&mut self) {
        drop(self.set_paused(true));
    }

    /// Starts the meter again.
    pub fn resume(&mut self) {
        drop(self.set_paused(false));
    }

    /// Charges the rendering time so far, now.
    ///
    /// # Errors
    /// If the card or the store fails. Rendering must then stop, and time does not count meanwhile.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.charger()?.checkpoint()
    }

    /// Charges the rendering time and frees the rights.
    ///
    /// # Errors
    /// [`Error::Deferred`], with the receipt, if the card is out. Or if the card or the store fails.
    pub fn finish(self) -> Result<Receipt> {
        self.end()
    }

    fn charger(&self) -> Result<&Arc<Charger>> {
        Ok(&self.running.get()?.charger)
    }

    fn set_paused(&self, is_paused: bool) -> Result<()> {
        self.charger()?.meter(if is_paused { Meter::pause } else { Meter::resume });
        Ok(())
    }

    /// What content asks before it is handed out.
    fn gate(&self) -> Result<impl Fn() -> std::io::Result<()> + Send + Sync + use<>> {
        let charger = ProcessLocal::new(self.charger()?.clone());
        Ok(move || {
            charger
                .get()
                .map_err(Error::from)
                .and_then(|charger| charger.admit())
                .map_err(std::io::Error::other)
        })
    }

    /// A second call gives what the first did.
    fn end(&self) -> Result<Receipt> {
        let Running { charger, ending, .. } = self.running.get()?;
        charger.meter(Meter::finish);
        let mut ending = ending.lock();
        if let Some(result) = &ending.result {
            return result.clone();
        }
        ending.threads.stop();
        let result = charger.finish(|| ending.threads.join());
        ending.token = None;
        ending.result.insert(result).clone()
    }
}

impl UseStatus {
    fn stopped(reason: Reason) -> Self {
        Self {
            state: UseState::Ended,
            stop: Some(reason),
            remaining: Some(Duration::ZERO),
            rendered: Duration::ZERO,
        }
    }
}

impl Drop for Use<'_> {
    fn drop(&mut self) {
        let is_running = self.running.get().is_ok_and(|running| running.ending.lock().result.is_none());
        if is_running && let Err(error) = self.end() {
            tracing::warn!("a use ended with its charge unsettled: {error}");
        }
    }
}

impl std::fmt::Debug for Use<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Use({} of {})", self.action, self.content)
    }
}
