//! The meter: a state machine that counts rendering time. It does no I/O, and is told the time with each event.
//!
//! It holds to these:
//! - Only time in [`UseState::Rendering`] counts, and never more than the rights allow.
//! - Content leaves only while the rights last, and only when the journal has the charge for the time so far.
//! - A wait for the card costs nothing.

use std::time::Duration;

use srm_core::Denial;

use crate::Reason;

/// What a use is doing. Its time counts only while it is rendering.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum UseState {
    /// From the start, and after a resume.
    Rendering,
    /// The caller has paused it.
    Paused,
    /// A read waits for a charge, or the caller has been told to stop because one failed. It counts again when the
    /// caller next reads, resumes, or is told that time remains.
    Waiting,
    /// The rights have run out, or the use is finished.
    Ended,
}

/// Where a use stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct UseStatus {
    /// What it is doing.
    pub state: UseState,
    /// Why rendering must stop; `None` while it may go on. A use that has not ended may go on later.
    pub stop: Option<Reason>,
    /// How much longer rendering may go on; `None` for no limit. It is zero when it must stop.
    pub remaining: Option<Duration>,
    /// The rendering time so far.
    pub rendered: Duration,
}

/// The clocks at one event.
#[derive(Debug, Clone, Copy)]
pub(super) struct Now {
    /// Never runs backwards.
    pub steady: Duration,
    /// How far DRM time is from the end of the rights, if they have one.
    pub until_end: Option<Duration>,
}

/// What the rights allow.
#[derive(Debug, Clone)]
pub(super) struct MeterTerms {
    /// The accumulated time that is left.
    pub limit: Option<Duration>,
    /// What to say when the end date or the interval has passed.
    pub expiry: Denial,
    /// Whether time costs anything. If not, content may still be read after the finish.
    pub is_metered: bool,
}

/// Where a charge goes: first into the device's store, and then to the card if the rights are there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Journal,
    Card,
}

/// What to do about a read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Admission {
    Allowed,
    /// Charge this far, and ask again.
    ChargeFirst(Phase),
    Denied(Denial),
    Finished,
}

/// How far a stage has been charged.
#[derive(Debug, Clone, Copy, Default)]
struct Progress {
    charged: Duration,
    /// Why its last charge failed.
    failure: Option<Reason>,
}

#[derive(Debug)]
pub(super) struct Meter {
    terms: MeterTerms,
    state: UseState,
    /// Why the rights ran out, if they have.
    denial: Option<Denial>,
    is_finished: bool,
    /// The steady time of the last event.
    last: Duration,
    /// The steady time at which the rights end. Setting DRM time back does not move it.
    deadline: Option<Duration>,
    rendered: Duration,
    /// What the caller wants charged however little is rendered.
    minimum: Duration,
    journal: Progress,
    card: Progress,
    /// How far content may run ahead of what the card has been charged.
    lead: Duration,
}

impl Meter {
    pub(super) fn start(terms: MeterTerms, now: Now) -> Self {
        let mut meter = Self {
            terms,
            state: UseState::Rendering,
            denial: None,
            is_finished: false,
            last: now.steady,
            deadline: None,
            rendered: Duration::ZERO,
            minimum: Duration::ZERO,
            journal: Progress::default(),
            card: Progress::default(),
            lead: Duration::ZERO,
        };
        meter.advance(now);
        meter
    }

    /// For when a thread charges the card, so that reads need not.
    pub(super) fn allow_lead(&mut self, lead: Duration) {
        self.lead = lead;
    }

    pub(super) fn charge_at_least(&mut self, time: Duration) {
        self.minimum = self.minimum.max(time);
    }

    pub(super) fn pause(&mut self, now: Now) {
        self.advance(now);
        self.enter(UseState::Paused);
    }

    pub(super) fn resume(&mut self, now: Now) {
        self.advance(now);
        self.enter(UseState::Rendering);
    }

    pub(super) fn finish(&mut self, now: Now) {
        self.advance(now);
        self.enter(UseState::Ended);
        self.is_finished = true;
    }

    /// The caller is told this, and acts on it.
    pub(super) fn status(&mut self, now: Now) -> UseStatus {
        self.advance(now);
        let failure = self.journal.failure.or(self.card.failure);
        self.set_waiting(failure.is_some());
        let stop = match &self.denial {
            Some(denial) => Some(denial.into()),
            None if self.is_finished => Some(Reason::Finished),
            None => failure,
        };
        let by_limit = self.terms.limit.map(|limit| limit.saturating_sub(self.rendered));
        let by_date = self.deadline.map(|deadline| deadline.saturating_sub(self.last));
        let remaining = match stop {
            Some(_) => Some(Duration::ZERO),
            None => by_limit.into_iter().chain(by_date).min(),
        };
        UseStatus { state: self.state, stop, remaining, rendered: self.rendered }
    }

    /// The caller has been told that a charge failed.
    pub(super) fn told_to_stop(&mut self, now: Now) {
        self.advance(now);
        self.set_waiting(true);
    }

    /// Whether content may leave.
    pub(super) fn read(&mut self, now: Now) -> Admission {
        let due = self.due(now);
        if self.is_finished && self.terms.is_metered {
            return Admission::Finished;
        }
        if let Some(denial) = &self.denial {
            return Admission::Denied(denial.clone());
        }
        let admission = if !self.terms.is_metered {
            Admission::Allowed
        } else if self.card.failure.is_some() || !covers(self.card.charged, due.saturating_sub(self.lead)) {
            Admission::ChargeFirst(Phase::Card)
        } else if self.journal.failure.is_some() || !covers(self.journal.charged, due) {
            Admission::ChargeFirst(Phase::Journal)
        } else {
            Admission::Allowed
        };
        self.set_waiting(admission != Admission::Allowed);
        admission
    }

    pub(super) fn rendered(&mut self, now: Now) -> Duration {
        self.advance(now);
        self.rendered
    }

    /// The time that is to be charged.
    pub(super) fn due(&mut self, now: Now) -> Duration {
        self.rendered(now).max(self.minimum)
    }

    /// A charge for `time` has ended.
    pub(super) fn charged(&mut self, stage: Phase, time: Duration, failure: Option<Reason>) {
        let progress = if stage == Phase::Journal { &mut self.journal } else { &mut self.card };
        progress.failure = failure;
        if failure.is_none() {
            progress.charged = progress.charged.max(time);
        }
    }

    /// Counts the time since the last event, as far as the rights lasted.
    fn advance(&mut self, now: Now) {
        let steady = now.steady.max(self.last);
        if let Some(until_end) = now.until_end {
            let end = steady.saturating_add(until_end);
            self.deadline = Some(self.deadline.map_or(end, |known| known.min(end)));
        }
        if self.state == UseState::Rendering {
            let until = self.deadline.map_or(steady, |deadline| deadline.min(steady));
            let rendered = self.rendered.saturating_add(until.saturating_sub(self.last));
            self.rendered = rendered.min(self.terms.limit.unwrap_or(Duration::MAX));
        }
        self.last = steady;
        if self.terms.limit.is_some_and(|limit| self.rendered >= limit) {
            self.end(Denial::AccumulatedSpent);
        } else if self.deadline.is_some_and(|deadline| steady >= deadline) {
            self.end(self.terms.expiry.clone());
        }
    }

    fn end(&mut self, denial: Denial) {
        self.denial.get_or_insert(denial);
        self.state = UseState::Ended;
    }

    fn enter(&mut self, state: UseState) {
        if self.state != UseState::Ended {
            self.state = state;
        }
    }

    /// A pause outlasts a wait.
    fn set_waiting(&mut self, is_waiting: bool) {
        if self.state != UseState::Paused {
            self.enter(if is_waiting { UseState::Waiting } else { UseState::Rendering });
        }
    }
}

/// Whether a charge for `charged` costs as much as one for `due`: the same seconds are begun, and the same are over.
fn covers(charged: Duration, due: Duration) -> bool {
    let cost = |time: Duration| (time.as_secs(), time.subsec_nanos() > 0);
    cost(charged) >= cost(due)
}

#[cfg(test)]
mod tests;
