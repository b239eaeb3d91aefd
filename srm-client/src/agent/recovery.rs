//! The journal: each step is noted before the card hears of it, and settled from the card's own word.

use srm_core::RoId;
use srm_core::message::{Change, Filter};
use srm_core::reply::Hold;

use super::Agent;
use crate::device::{Lease, Note, Step, Tables};
use crate::error::{Error, Result};

/// A noted step that this agent is working on.
pub(super) struct Task {
    pub note: Note,
    lease: Lease,
}

impl Agent {
    /// Settles what crashed processes and lost answers have left open on the device and with this card. Every
    /// other method does so first, so there is seldom a need to call it.
    ///
    /// # Errors
    /// If the card or the store fails. What is still open then stays in the journal.
    pub fn recover(&mut self) -> Result<()> {
        for seen in self.device.read(|tables| tables.notes())? {
            if seen.card.is_some() && seen.card != self.card_name() {
                continue;
            }
            let Some(lease) = self.device.lease(seen.operation)? else { continue };
            // Its owner may have gone on with it, or finished, since it was read.
            match self
                .device
                .read(|tables| tables.notes())?
                .into_iter()
                .find(|note| note.operation == seen.operation)
            {
                Some(note) => drop(self.settle(Task { note, lease })?),
                None => lease.retire(),
            }
        }
        Ok(())
    }

    pub(super) fn card_name(&self) -> Option<(srm_core::CardId, bool)> {
        self.card.as_ref().map(|(_, profile)| (profile.id, profile.secure))
    }

    /// Notes the step that `prepare` returns, in one transaction with whatever else it writes.
    pub(super) fn start<T>(
        &mut self,
        id: &RoId,
        prepare: impl FnOnce(Tables) -> Result<(Step, T)>,
    ) -> Result<(Task, T)> {
        let (operation, card) = (self.next_operation(), self.card_name());
        let lease = self.device.lease(operation)?.ok_or_else(|| Error::Locked(id.clone()))?;
        let noted = self.device.write(|tables| {
            let (step, value) = prepare(tables)?;
            let card = if matches!(step, Step::DeviceUse) { None } else { Some(card.ok_or(Error::NoCard)?) };
            let note = Note { operation, ro_id: id.clone(), card, step };
            tables.note(&note).map(|()| (note, value))
        });
        match noted {
            Ok((note, value)) => Ok((Task { note, lease }, value)),
            Err(error) => {
                // After a store error the note may be on disk all the same.
                if !matches!(error, Error::Store(_)) {
                    lease.retire();
                }
                Err(error)
            }
        }
    }

    /// Does the device's part of a step whose outcome on the card is certain, and strikes the note.
    pub(super) fn conclude(&self, Task { note, lease }: Task, happened: bool) -> Result<()> {
        self.device.write(|tables| {
            match &note.step {
                Step::Install { remembered: true, .. } if !happened => drop(tables.forget(&note.ro_id)?),
                Step::Install { pinned, .. } if happened => {
                    pinned.iter().try_for_each(|held| tables.put(held))?
                }
                Step::ToCard { pinned } if happened => {
                    tables.movable(&note.ro_id)?.iter().try_for_each(|held| tables.delete(held))?;
                    pinned.iter().try_for_each(|held| tables.put(held))?;
                }
                _ => {}
            }
            tables.strike(&note)
        })?;
        lease.retire();
        Ok(())
    }

    /// Finds out how a step ended, finishes it or takes it back, and says whether it happened.
    pub(super) fn settle(&mut self, task: Task) -> Result<bool> {
        let Note { operation, ro_id, step, .. } = &task.note;
        // The fence comes first: a command that is still on its way must not land after the decision.
        let happened = match step {
            Step::DeviceUse => true,
            Step::Install { .. } | Step::ToCard { .. } => self.link()?.fence(*operation)?,
            Step::CardUse { handle, due } => {
                let locked = Hold::Locked { device: self.settings.identity.id(), operation: *operation };
                if self.link()?.fence(*operation)?
                    && let Some(entry) = self
                        .card_entries(&Filter::Rights(ro_id.clone()))?
                        .into_iter()
                        .find(|entry| entry.hold == locked)
                {
                    let (handle, lock) = (*handle, *operation);
                    // A restored card may hold a state that the due one does not follow from.
                    let due =
                        due.clone().filter(|due| srm_core::rules::narrow(&entry.esf, due.clone()).is_ok());
                    self.change(due.map_or(Change::Release { handle, lock }, |state| Change::Update {
                        handle,
                        lock,
                        state,
                        release: true,
                    }))?;
                }
                true
            }
            Step::FromCard { installed } => {
                let moving = Hold::Moving { device: self.settings.identity.id(), operation: *operation };
                if self.link()?.fence(*operation)?
                    && self
                        .card_entries(&Filter::Rights(ro_id.clone()))?
                        .iter()
                        .any(|entry| entry.hold == moving)
                {
                    let (id, moving) = (ro_id.clone(), *operation);
                    self.change(if *installed {
                        Change::MoveCommit { id, moving }
                    } else {
                        Change::MoveAbort { id, moving }
                    })?;
                }
                *installed
            }
        };
        self.conclude(task, happened).map(|()| happened)
    }

    /// Ends a step of one command. If that failed, the card is asked what came of it before anything is
    /// undone.
    pub(super) fn finish_step<T>(&mut self, task: Task, result: Result<T>) -> Result<()> {
        let id = task.note.ro_id.clone();
        match result {
            Ok(_) => self.conclude(task, true),
            Err(error) if self.settle(task).unwrap_or(false) => {
                tracing::debug!("the step happened in spite of: {error}");
                Ok(())
            }
            Err(error) => Err(error.about(&id)),
        }
    }
}
