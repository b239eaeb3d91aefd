use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use srm_core::Time;

/// DRM time, and the steady time that meters rendering. Clones are the same clock.
#[derive(Debug, Clone)]
pub struct Clock {
    fixed: Option<Time>,
    origin: Instant,
    advanced: Arc<Mutex<Duration>>,
}

impl Clock {
    pub fn system() -> Self {
        Self { fixed: None, origin: Instant::now(), advanced: Arc::default() }
    }

    /// A clock that stands at `time` until it is advanced.
    pub fn fixed(time: Time) -> Self {
        Self { fixed: Some(time), ..Self::system() }
    }

    /// Lets time pass without waiting.
    pub fn advance(&self, by: Duration) {
        let mut advanced = self.advanced.lock();
        *advanced = advanced.saturating_add(by);
    }

    pub fn now(&self) -> Time {
        self.fixed.unwrap_or_else(|| SystemTime::now().into()).plus(self.advanced.lock().as_secs())
    }

    /// Never runs backwards, whatever is done to the system's date.
    pub(crate) fn steady(&self) -> Duration {
        self.advanced.lock().saturating_add(if self.fixed.is_some() {
            Duration::ZERO
        } else {
            self.origin.elapsed()
        })
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self::system()
    }
}
