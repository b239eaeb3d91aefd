//! The journal: each step is noted before the card hears of it, and settled from the card's own word.

use srm_core::message::Change;
use srm_core::{Esf, Handle, OperationId, RoId, StatusWord};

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
            if seen.card.is_some() && !self.is_with_this_card(&seen) {
                continue;
            }
            let Some(lease) = self.device.lease(seen.lease())? else { continue };
            // Its owner may have gone on with it, or finished, since it was read.
            match self
                .device
                .read(|tables| tables.notes())?
                .into_iter()
                .find(|note| note.operation == seen.operation)
            {
                Some(note) => match self.settle(Task { note, lease }) {
                    // The note stays, and damage to its rights does not keep the device from all others.
                    Err(error @ Error::Card { status: StatusWord::MEMORY_FAILURE, .. }) => {
                        tracing::warn!(
                            "the {} of {} stays unfinished: {error}",
                            seen.step.name(),
                            seen.ro_id
                        );
                    }
                    settled => drop(settled?),
                },
                None => self.device.retire(&seen, lease)?,
            }
        }
        Ok(())
    }

    /// Only the card that a step was made with may settle it.
    pub(super) fn is_with_this_card(&self, note: &Note) -> bool {
        note.card == self.card_name() && (note.card_key.is_none() || note.card_key == self.card_key())
    }

    pub(super) fn card_key(&self) -> Option<srm_core::KeyId> {
        self.card.as_ref().and_then(|(link, _)| link.card_key())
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
        let operation = self.next_operation();
        let card = self.card_name();
        let lease = self.device.lease(operation)?.ok_or_else(|| Error::Locked(id.clone()))?;
        let noted = self.device.write(|tables| {
            let (step, value) = prepare(tables)?;
            let card = if matches!(step, Step::DeviceUse) { None } else { Some(card.ok_or(Error::NoCard)?) };
            let note = Note {
                operation,
                ro_id: id.clone(),
                card,
                card_key: card.and(self.card_key()),
                step,
                batch: None,
            };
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
        self.device.write(|tables| tables.conclude(&note, happened))?;
        self.device.retire(&note, lease)
    }

    /// Finds out how a step ended, finishes it or takes it back, and says whether it happened.
    pub(super) fn settle(&mut self, task: Task) -> Result<bool> {
        let Note { operation, ro_id, step, .. } = &task.note;
        // The fence comes first: a command that is still on its way must not land after the decision.
        let happened = match step {
            Step::DeviceUse => true,
            Step::Install { .. } | Step::ToCard { .. } => self.link()?.fence(*operation)?,
            Step::CardUse { handle, due } => {
                if self.link()?.fence(*operation)? {
                    self.pay_and_release(*handle, *operation, due.clone())?;
                }
                true
            }
            Step::FromCard { installed } => {
                if self.link()?.fence(*operation)? {
                    let id = ro_id.clone();
                    let moving = *operation;
                    self.end_hold(if *installed {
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

    fn pay_and_release(&mut self, handle: Handle, lock: OperationId, due: Option<Esf>) -> Result<()> {
        if let Some(state) = due {
            match self.end_hold(Change::Update { handle, lock, state, release: true }) {
                // A restored card may hold a state that the due one does not follow from.
                Err(error) if error.is_refusal() => {}
                result => return result,
            }
        }
        self.end_hold(Change::Release { handle, lock })
    }

    /// Ends a lock or a move, unless it has ended. No listing is consulted: an open card's could be garbled.
    fn end_hold(&mut self, change: Change) -> Result<()> {
        match self.change(change) {
            Err(Error::Card { status: StatusWord::NOT_HOLDER | StatusWord::NOT_FOUND, .. }) | Ok(_) => Ok(()),
            Err(error) => Err(error),
        }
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
