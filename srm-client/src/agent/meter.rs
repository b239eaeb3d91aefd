//! Counts a use's rendering time and charges it: an UPDATE for each charge, and release at the end.

use std::time::Duration;

use srm_core::message::Change;
use srm_core::{Constraint, ContentKey, Denial, Esf, Time, rules};

use super::choose::{Choice, Source};
use super::recovery::Task;
use super::{Agent, Receipt};
use crate::Clock;
use crate::device::Step;
use crate::error::{Error, Result};

/// A use whose counts are charged.
pub(super) struct Paid {
    pub choice: Choice,
    pub key: Option<ContentKey>,
    pub deadline: Option<Time>,
    /// The state that was last written.
    pub state: Esf,
    /// The lock, which is held only while rendering time matters.
    pub task: Option<Task>,
}

pub(super) struct Meter {
    /// Lent for as long as the use lasts.
    agent: Option<Agent>,
    clock: Clock,
    paid: Paid,
    rendered: Duration,
    /// The steady clock's reading when rendering last resumed.
    running_since: Option<Duration>,
    /// The seconds that are durably charged.
    charged: u64,
    /// Whether the last charge failed.
    is_behind: bool,
}

impl Meter {
    pub(super) fn start(agent: Agent, paid: Paid) -> Self {
        let clock = agent.options.clock.clone();
        Self {
            running_since: Some(clock.steady()),
            agent: Some(agent),
            clock,
            paid,
            rendered: Duration::ZERO,
            charged: 0,
            is_behind: false,
        }
    }

    /// Whether time costs something, and passes with nobody calling.
    pub(super) fn needs_ticks(&self) -> bool {
        self.paid.task.is_some() && self.clock.runs()
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.paid.deadline
    }

    pub(super) fn remaining(&self) -> Option<Duration> {
        if self.is_behind {
            return Some(Duration::ZERO);
        }
        let by_date = self.deadline().map(|end| Duration::from_secs(self.clock.now().seconds_until(end)));
        let limit = self.paid.choice.grant.rendering_limit();
        let by_meter = limit.map(|limit| Duration::from_secs(limit).saturating_sub(self.rendered()));
        by_date.into_iter().chain(by_meter).min()
    }

    pub(super) fn rendered(&self) -> Duration {
        let running = self.running_since.map(|since| self.clock.steady().saturating_sub(since));
        self.rendered.saturating_add(running.unwrap_or_default())
    }

    pub(super) fn pause(&mut self) {
        self.rendered = self.rendered();
        self.running_since = None;
    }

    pub(super) fn resume(&mut self) {
        self.running_since.get_or_insert_with(|| self.clock.steady());
    }

    /// Charges the second that is being rendered, unless it is paid for.
    pub(super) fn keep_up(&mut self) -> Result<()> {
        if self.seconds() > self.charged { self.charge(false) } else { Ok(()) }
    }

    /// Lets content out, if the rights still allow it and the time so far is paid for.
    pub(super) fn admit(&mut self) -> Result<()> {
        let grant = &self.paid.choice.grant;
        if self.agent.is_none() && grant.is_metered() {
            return Err(Error::Ended);
        }
        if grant.rendering_limit().is_some_and(|limit| self.rendered().as_secs() > limit) {
            return Err(Denial::AccumulatedSpent.into());
        }
        if let Some(end) = self.deadline().filter(|end| self.clock.now() > *end) {
            let is_that_date = |constraint: &Constraint| matches!(constraint, Constraint::Datetime { end: Some(date), .. } if *date <= end);
            let has_expired = self.paid.state.constraints().any(is_that_date);
            return Err(
                if has_expired { Denial::Expired { end } } else { Denial::IntervalOver { end } }.into()
            );
        }
        self.keep_up()
    }

    pub(super) fn receipt(&self) -> Receipt {
        self.paid.choice.receipt(self.seconds(), self.paid.state.clone())
    }

    /// Charges the rest, frees the rights, and gives the agent back to `owner`.
    pub(super) fn end(&mut self, owner: &mut Agent) -> Result<()> {
        self.pause();
        let charged = self.charge(true);
        if let Some(agent) = self.agent.take() {
            *owner = agent;
        }
        match self.paid.task.take() {
            // Only the card's side of a charge can be made good later.
            Some(task) if matches!(charged, Ok(()) | Err(Error::Transport(_) | Error::Protocol(_))) => {
                owner.finish_step(task, charged)
            }
            _ => charged,
        }
    }

    pub(super) fn charge(&mut self, release: bool) -> Result<()> {
        let seconds = self.seconds();
        let written = self.write(seconds, release);
        self.is_behind = written.is_err();
        written?;
        self.charged = seconds;
        Ok(())
    }

    /// A second that has begun counts whole.
    fn seconds(&self) -> u64 {
        let rendered = self.rendered();
        let begun = rendered.as_secs().saturating_add((rendered.subsec_nanos() > 0).into());
        begun.min(self.paid.choice.grant.allowance().unwrap_or(u64::MAX))
    }

    fn write(&mut self, seconds: u64, release: bool) -> Result<()> {
        let Paid { choice, state, task: Some(task), .. } = &mut self.paid else { return Ok(()) };
        let Some(agent) = &mut self.agent else { return Ok(()) };
        let due = rules::charge(&choice.esf, &choice.grant, seconds);
        match choice.source {
            _ if due == *state && !release => {}
            Source::Device { .. } if due == *state => {}
            Source::Device { .. } => agent.device.write(|tables| choice.store(tables, state, &due))?,
            Source::Card(handle) => {
                task.note.step = Step::CardUse { handle, due: Some(due.clone()) };
                agent.device.write(|tables| tables.note(&task.note))?;
                // On release the journal stands for the charge, so the receipt shows it even if recovery pays.
                if release {
                    *state = due.clone();
                }
                agent.change(Change::Update {
                    handle,
                    lock: task.note.operation,
                    state: due.clone(),
                    release,
                })?;
            }
        }
        *state = due;
        Ok(())
    }
}
