//! Where an agent gets DRM time.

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
    source: Option<Arc<CallerClock>>,
}

/// The caller's own clock.
struct CallerClock {
    read: Box<dyn Fn() -> SystemTime + Send + Sync>,
    /// Its last reading, and all the steps forward so far.
    seen: Mutex<(SystemTime, Duration)>,
}

impl CallerClock {
    fn elapsed(&self) -> Duration {
        let mut seen = self.seen.lock();
        let now = (self.read)();
        let step = now.duration_since(seen.0).unwrap_or_default();
        *seen = (now, seen.1.saturating_add(step));
        seen.1
    }
}

impl std::fmt::Debug for CallerClock {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Source")
    }
}

impl Clock {
    /// The system's clock.
    pub fn system() -> Self {
        Self { start: None, runs: true, origin: Instant::now(), advanced: Arc::default(), source: None }
    }

    /// A clock that stands at `time` until it is advanced.
    pub fn fixed(time: Time) -> Self {
        Self { start: Some(time), runs: false, ..Self::system() }
    }

    /// A clock that shows `time` now, and runs on from there.
    pub fn running_from(time: Time) -> Self {
        Self { start: Some(time), ..Self::system() }
    }

    /// A device's own clock. It is read only within calls, so a use is charged as with [`Clock::fixed`]. Setting it
    /// back gives no rendering time back.
    pub fn reading(read: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        let source = CallerClock { seen: Mutex::new((read(), Duration::ZERO)), read: Box::new(read) };
        Self { runs: false, source: Some(Arc::new(source)), ..Self::system() }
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

    /// DRM time at this moment.
    pub fn now(&self) -> Time {
        match self.start {
            Some(start) => start.plus(self.steady().as_secs()),
            None => {
                let now = self.source.as_ref().map_or_else(SystemTime::now, |source| (source.read)());
                Time::from(now).plus(self.advanced.lock().as_secs())
            }
        }
    }

    /// How long it is until `time`, to a fraction of a second.
    pub(crate) fn until(&self, time: Time) -> Duration {
        let (now, fraction) = match self.start {
            Some(start) => (start, self.steady()),
            None => {
                let now = self.source.as_ref().map_or_else(SystemTime::now, |source| (source.read)());
                let nanos = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().subsec_nanos();
                (Time::from(now), Duration::new(self.advanced.lock().as_secs(), nanos))
            }
        };
        Duration::from_secs(now.seconds_until(time)).saturating_sub(fraction)
    }

    /// Never runs backwards, whatever is done to the system's date.
    pub(crate) fn steady(&self) -> Duration {
        let elapsed = match &self.source {
            Some(source) => source.elapsed(),
            None if self.runs => self.origin.elapsed(),
            None => Duration::ZERO,
        };
        self.advanced.lock().saturating_add(elapsed)
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self::system()
    }
}
