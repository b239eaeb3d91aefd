//! Moves: the source disables, the target installs, the source deletes.

use srm_core::message::{Bundle, Change, Filter, Instruction};
use srm_core::reply::Reply;
use srm_core::{OperationId, RoId};

use super::inherit::split_for_card;
use super::recovery::Task;
use super::{Agent, Place};
use crate::device::{Held, Note, Step};
use crate::error::{Error, Result};

impl Agent {
    /// Moves rights with their state. Whatever is cut, they are never usable in two places, and the next
    /// connection to the same card leaves them usable in exactly one.
    ///
    /// # Errors
    /// If the source does not have them, the target refuses them, or the card or the store fails.
    pub fn move_rights(&mut self, id: &RoId, to: Place) -> Result<()> {
        self.link()?;
        match self.patiently(|agent| {
            if to == Place::Card { agent.move_to_card(id) } else { agent.move_to_device(id) }
        }) {
            Err(Error::NotFound(_))
                if to == Place::Card && !self.card_entries(&Filter::Rights(id.clone()))?.is_empty() =>
            {
                Err(Error::AlreadyHeld(id.clone()))
            }
            result => result,
        }
    }

    fn move_to_card(&mut self, id: &RoId) -> Result<()> {
        let (task, rights) = self.start(id, |tables| {
            let held = tables.movable(id)?.ok_or_else(|| Error::NotFound(id.clone()))?;
            tables.require_free(&held)?;
            let parts = split_for_card(tables, &held, &[])?;
            if parts.lossy {
                return Err(Error::Refused(format!(
                    "{id} grants access or save, which a card cannot hold, with state shared by its other \
                     actions; it must stay on the device"
                )));
            }
            tables.keep_issuer(&held)?;
            Ok((Step::ToCard { pinned: parts.pinned }, parts.for_card))
        })?;
        let result = self.link()?.change(
            task.note.operation,
            Change::MoveIn(Bundle { verified: rights.verified, esfs: rights.esfs }),
        );
        self.finish_step(task, result)
    }

    fn move_to_device(&mut self, id: &RoId) -> Result<()> {
        let vacant = |held: Option<Held>| held.map_or(Ok(()), |_| Err(Error::AlreadyHeld(id.clone())));
        let (mut task, ()) = self.start(id, |tables| {
            vacant(tables.movable(id)?).map(|()| (Step::FromCard { installed: false }, ()))
        })?;
        let operation = task.note.operation;
        let held = match self.move_out(operation, id) {
            Ok(Reply::MovedOut(Bundle { verified, esfs }))
                if esfs.first().is_some_and(|esf| esf.id == *id) =>
            {
                Ok(Held { esfs, verified, issuer: None, parents: Vec::new(), pinned: false })
            }
            Ok(_) => Err(Error::unexpected(Instruction::MoveOut)),
            Err(error) => Err(error),
        };
        let installed = Note { step: Step::FromCard { installed: true }, ..task.note.clone() };
        let stored = held.and_then(|held| {
            self.require_acceptable(&held)?;
            self.device.write(|tables| {
                vacant(tables.movable(id)?)?;
                if held.wears_out() {
                    tables.remember(id)?;
                }
                tables
                    .put(&Held { issuer: tables.issuer(id)?, ..held })
                    .and_then(|()| tables.note(&installed))
            })
        });
        match stored {
            Ok(()) => task.note = installed,
            // The write may have reached the disk. Only recovery, which reads the journal afresh, may decide.
            Err(error @ Error::Store(_)) => return Err(error),
            Err(error) => return self.finish_step::<()>(task, Err(error)),
        }
        self.commit(task, id)
    }

    /// Nothing guards an open card's answer, and the card's copy is about to go, so it is asked for twice.
    fn move_out(&mut self, operation: OperationId, id: &RoId) -> Result<Reply> {
        let is_open = self.card.as_ref().is_some_and(|(_, profile)| !profile.secure);
        let mut ask = || self.link()?.change(operation, Change::MoveOut(id.clone()));
        let reply = ask()?;
        if is_open && ask()? != reply {
            Err(Error::Protocol("the rights came differently twice".into()))
        } else {
            Ok(reply)
        }
    }

    fn commit(&mut self, task: Task, id: &RoId) -> Result<()> {
        let result = self.change(Change::MoveCommit { id: id.clone(), moving: task.note.operation });
        self.finish_step(task, result)
    }
}
