//! A use that lasts: LOCK, an UPDATE for each charge, and release.

use std::time::Duration;

use srm_core::message::{Change, Instruction};
use srm_core::reply::Reply;
use srm_core::{Action, ContentId, ContentKey, Esf, Time, rules};

use super::choose::{Choice, Source};
use super::recovery::Task;
use super::{Agent, Receipt};
use crate::device::Step;
use crate::error::{Error, Result};

/// Decides whether a key is of any use, before anything is paid for it.
pub(super) type KeyCheck<'a> = &'a mut dyn FnMut(&ContentId, Option<&ContentKey>) -> Result<()>;

/// A use under way. It alone gives the key, and its clock runs from the start.
///
/// Counts are charged before it exists. Rendering time is charged at each [`Use::checkpoint`] and at the end,
/// rounded up to a second. Dropping it finishes it too, but hides any error.
#[must_use = "a use ends when it is dropped"]
pub struct Use<'a> {
    agent: &'a mut Agent,
    paid: Paid,
    rendered: Duration,
    /// The steady clock's reading when rendering last resumed.
    running_since: Option<Duration>,
}

struct Paid {
    choice: Choice,
    key: Option<ContentKey>,
    deadline: Option<Time>,
    /// The state that was last written.
    state: Esf,
    /// The lock, which is held only while rendering time matters.
    task: Option<Task>,
}

impl Agent {
    /// Begins a use of the best rights, and charges its counts.
    ///
    /// # Errors
    /// If no rights allow it, they stay locked, or the card or the store fails.
    pub fn begin(&mut self, content: &ContentId, action: Action) -> Result<Use<'_>> {
        self.begin_checked(std::slice::from_ref(content), action, None)
    }

    pub(super) fn begin_checked(
        &mut self,
        contents: &[ContentId],
        action: Action,
        mut check: Option<KeyCheck>,
    ) -> Result<Use<'_>> {
        let paid = self.with_best(contents, action, |agent, choice| match (&choice.source, &mut check) {
            (Source::Card(_), check) if check.is_some() || choice.grant.is_metered() => agent
                .lock_on_card(choice, &mut |content, key| {
                    check.as_mut().map_or(Ok(()), |check| check(content, key))
                }),
            (Source::Device { key, .. }, Some(check)) => {
                check(&choice.content, key.as_ref()).and_then(|()| agent.open(choice))
            }
            _ => agent.open(choice),
        })?;
        Ok(Use {
            running_since: Some(self.options.clock.steady()),
            agent: self,
            paid,
            rendered: Duration::ZERO,
        })
    }

    /// Begins a use that needs no lock on a card.
    fn open(&mut self, choice: Choice) -> Result<Paid> {
        if let (Source::Device { key, .. }, true) = (&choice.source, choice.grant.is_metered()) {
            let (task, state) =
                self.start(choice.id(), |tables| Ok((Step::DeviceUse, choice.pay_on_device(tables, 0)?)))?;
            return Ok(Paid {
                key: key.clone(),
                deadline: choice.grant.deadline(),
                choice,
                state,
                task: Some(task),
            });
        }
        let (key, allowance, state) = self.pay(&choice, 0)?;
        Ok(Paid {
            deadline: allowance.map(|seconds| choice.usage.at.plus(seconds)),
            choice,
            key,
            state,
            task: None,
        })
    }

    fn lock_on_card(&mut self, mut choice: Choice, check: KeyCheck) -> Result<Paid> {
        let Source::Card(handle) = choice.source else { return self.open(choice) };
        let (task, ()) = self.start(choice.id(), |_| Ok((Step::CardUse { handle, due: None }, ())))?;
        let lock = task.note.operation;
        let mut charge = || {
            let Reply::Locked(esf) = self.link()?.change(lock, Change::Lock(handle))? else {
                return Err(Error::unexpected(Instruction::Lock));
            };
            // The state may have changed since it was listed. Now it cannot.
            choice.grant = rules::decide(&esf, &choice.usage)?;
            let key = esf.key(&choice.content).cloned();
            check(&choice.content, key.as_ref())?;
            choice.esf = esf.without_keys();
            let state = rules::charge(&choice.esf, &choice.grant, 0);
            self.change(Change::Update {
                handle,
                lock,
                state: state.clone(),
                release: !choice.grant.is_metered(),
            })?;
            Ok((key, state))
        };
        match charge() {
            Ok((key, state)) if choice.grant.is_metered() => {
                Ok(Paid { deadline: choice.grant.deadline(), choice, key, state, task: Some(task) })
            }
            Ok((key, state)) => self.conclude(task, true).map(|()| Paid {
                deadline: choice.grant.deadline(),
                choice,
                key,
                state,
                task: None,
            }),
            Err(error) => {
                // If this fails too, the note stays for the next connection.
                drop(self.settle(task));
                Err(error)
            }
        }
    }
}

impl Use<'_> {
    /// `None` if the rights carry no key.
    pub fn key(&self) -> Option<&ContentKey> {
        self.paid.key.as_ref()
    }

    pub(super) fn content(&self) -> &ContentId {
        &self.paid.choice.content
    }

    /// When an end date or an interval stops rendering, paused or not.
    pub fn deadline(&self) -> Option<Time> {
        self.paid.deadline
    }

    /// How much longer rendering may go on from now; `None` for no limit. At zero it must stop.
    pub fn remaining(&self) -> Option<Duration> {
        let by_date = self
            .deadline()
            .map(|deadline| Duration::from_secs(self.agent.options.clock.now().seconds_until(deadline)));
        let by_meter = self
            .paid
            .choice
            .grant
            .rendering_limit()
            .map(|limit| Duration::from_secs(limit).saturating_sub(self.rendered()));
        by_date.into_iter().chain(by_meter).min()
    }

    /// Rendering time so far, without the pauses.
    pub fn rendered(&self) -> Duration {
        self.rendered.saturating_add(
            self.running_since
                .map_or(Duration::ZERO, |since| self.agent.options.clock.steady().saturating_sub(since)),
        )
    }

    pub fn pause(&mut self) {
        (self.rendered, self.running_since) = (self.rendered(), None);
    }

    pub fn resume(&mut self) {
        self.running_since.get_or_insert_with(|| self.agent.options.clock.steady());
    }

    /// Charges the rendering time so far, so that a crash loses no more than what follows.
    ///
    /// # Errors
    /// If the card or the store fails. Once the journal has the charge, the next connection settles it.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.charge(false)
    }

    /// Charges the rendering time and frees the rights.
    ///
    /// # Errors
    /// As [`Use::checkpoint`].
    pub fn finish(mut self) -> Result<Receipt> {
        self.end().map(|()| self.paid.choice.receipt(self.seconds(), self.paid.state.clone()))
    }

    fn seconds(&self) -> u64 {
        let rendered = self.rendered();
        rendered
            .as_secs()
            .saturating_add((rendered.subsec_nanos() > 0).into())
            .min(self.paid.choice.grant.allowance().unwrap_or(u64::MAX))
    }

    fn end(&mut self) -> Result<()> {
        self.pause();
        let charged = self.charge(true);
        match self.paid.task.take() {
            // Only the card's side of a charge can be made good later.
            Some(task) if matches!(charged, Ok(()) | Err(Error::Transport(_) | Error::Protocol(_))) => {
                self.agent.finish_step(task, charged)
            }
            _ => charged,
        }
    }

    fn charge(&mut self, release: bool) -> Result<()> {
        let due = rules::charge(&self.paid.choice.esf, &self.paid.choice.grant, self.seconds());
        let Paid { choice, state, task: Some(task), .. } = &mut self.paid else { return Ok(()) };
        match choice.source {
            _ if due == *state && !release => {}
            Source::Device { .. } => self.agent.device.write(|tables| choice.store(tables, state, &due))?,
            Source::Card(handle) => {
                task.note.step = Step::CardUse { handle, due: Some(due.clone()) };
                self.agent.device.write(|tables| tables.note(&task.note))?;
                let update =
                    Change::Update { handle, lock: task.note.operation, state: due.clone(), release };
                // On release the journal stands for the charge, so the receipt shows it even if recovery
                // pays.
                if release {
                    *state = due.clone();
                }
                self.agent.change(update)?;
            }
        }
        *state = due;
        Ok(())
    }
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
        write!(f, "Use({} under {})", self.paid.choice.content, self.paid.choice.id())
    }
}
