use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use srm_core::Time;

/// DRM time, and the steady time that meters rendering. Clones are the same clock.
#[derive(Debug, Clone)]
pub struct Clock {
    /// DRM time at `origin`; `None` for the system's.
    start: Option<Time>,
    runs: bool,
    origin: Instant,
    advanced: Arc<Mutex<Duration>>,
}

impl Clock {
    pub fn system() -> Self {
        Self { start: None, runs: true, origin: Instant::now(), advanced: Arc::default() }
    }

    /// A clock that stands at `time` until it is advanced.
    pub fn fixed(time: Time) -> Self {
        Self { start: Some(time), runs: false, ..Self::system() }
    }

    /// A clock that shows `time` now, and runs on from there.
    pub fn running_from(time: Time) -> Self {
        Self { start: Some(time), ..Self::system() }
    }

    /// Whether time passes by itself.
    pub(crate) fn runs(&self) -> bool {
        self.runs
    }

    /// Lets time pass without waiting.
    pub fn advance(&self, by: Duration) {
        let mut advanced = self.advanced.lock();
        *advanced = advanced.saturating_add(by);
    }

    pub fn now(&self) -> Time {
        match self.start {
            Some(start) => start.plus(self.steady().as_secs()),
            None => Time::from(SystemTime::now()).plus(self.advanced.lock().as_secs()),
        }
    }

    /// Never runs backwards, whatever is done to the system's date.
    pub(crate) fn steady(&self) -> Duration {
        let elapsed = if self.runs { self.origin.elapsed() } else { Duration::ZERO };
        self.advanced.lock().saturating_add(elapsed)
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self::system()
    }
}
