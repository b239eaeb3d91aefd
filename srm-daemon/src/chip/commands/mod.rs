//! What each rights command does to the card's tables.

mod admission;
mod holds;

use sha1::{Digest, Sha1};
use srm_core::apdu::Command;
use srm_core::message::{Bundle, Change, Filter, Installation, Instruction, Request};
use srm_core::reply::{Confirmation, Hold, Info, Outcome, Profile, Reply};
use srm_core::{Esf, Handle, KeyId, OperationId, RoId, StatusWord, Usage, rules};
use srm_io::database::damaged;

use self::holds::free;
use super::refusals;
use crate::chip::error::CommandError;
use crate::contact::refuse;
use crate::store::tables::{Operation, Record, Stored, Tables};

/// A page ends with the entry that takes it past this many bytes.
const PAGE_BYTES: u32 = 16 << 10;

type Result<T> = std::result::Result<T, CommandError>;

/// An OUTCOME that cancels leaves the rights alone, and yet the card must remember it.
pub(crate) fn writes(request: &Request) -> bool {
    request.instruction().changes_state() || matches!(request, Request::Outcome { cancel: true, .. })
}

/// Tells a repeat from another command under the same operation id.
pub(crate) fn digest(command: &Command) -> [u8; 8] {
    let hash = Sha1::new().chain_update(&command.header[1..]).chain_update(&command.data).finalize();
    std::array::from_fn(|index| hash[index])
}

/// One command of one device, inside one transaction.
pub(crate) struct Execution<'a> {
    pub tables: Tables<'a>,
    pub device: KeyId,
    pub profile: Profile,
    pub capacity: u64,
    /// Of the command's bytes.
    pub digest: [u8; 8],
}

impl Execution<'_> {
    pub(crate) fn run(&self, request: Request) -> Result<Reply> {
        match request {
            Request::Info => {
                let totals = self.tables.totals()?;
                Ok(Reply::Info(Info::new(
                    self.profile,
                    self.capacity,
                    totals.used,
                    totals.entries,
                    self.device,
                )))
            }
            Request::List { after, limit, filter } => self.list(after, limit, &filter),
            Request::Read(handle) => Ok(Reply::Entry(self.record(handle)?.into_entry())),
            Request::Outcome { operation, cancel } => self.outcome(operation, cancel).map(Reply::Outcome),
            Request::Damage(filter) => {
                let mut ids = self.tables.damaged(&filter)?;
                ids.truncate(255);
                Ok(Reply::Damaged(ids))
            }
            Request::InstallSeveral(all) => self.install_several(all),
            Request::Confirm { hold, id } => self.confirm(hold, &id),
            Request::Change(id, change) => match self.tables.operation(self.device, id)? {
                None => {
                    let instruction = Some(change.instruction() as u8);
                    let reply = self.change(id, change)?;
                    self.tables.log(&Operation {
                        device: self.device,
                        id,
                        instruction,
                        digest: self.digest,
                        result: remember(&reply)?,
                    })?;
                    Ok(reply)
                }
                Some(Operation { instruction: None, .. }) => {
                    let reason = format!("the device has cancelled {id} by an OUTCOME with P1 01");
                    Err(refuse(StatusWord::OPERATION_CANCELLED, reason).into())
                }
                Some(earlier) if earlier.digest != self.digest => {
                    let name = earlier
                        .instruction
                        .and_then(Instruction::from_byte)
                        .map_or("command", Instruction::name);
                    let reason = format!("the device has used {id} for a {name} with other bytes");
                    Err(refuse(StatusWord::OPERATION_REUSED, reason).into())
                }
                Some(earlier) => self.repeat(&earlier, &change),
            },
            // The application answers IDENTIFY itself.
            Request::Identify(_) | _ => Err(unknown()),
        }
    }

    fn install_several(&self, all: Vec<Installation>) -> Result<Reply> {
        let mut handles = Vec::new();
        for request in all.into_iter().map(Installation::into_request) {
            let alone = Self { digest: digest(&request.to_command().map_err(wrong_data)?), ..*self };
            if let Reply::Handles(own) = alone.run(request)? {
                handles.extend(own);
            }
        }
        Ok(Reply::Handles(handles))
    }

    fn list(&self, after: Handle, limit: u8, filter: &Filter) -> Result<Reply> {
        let limit = usize::from(if limit == 0 { 255 } else { limit });
        let mut entries = Vec::new();
        let mut bytes = 0;
        let mut more = false;
        self.tables.scan(filter, after, |row| {
            // DAMAGE names the others.
            let Stored::Intact(record) = row else { return true };
            more = entries.len() == limit || bytes > PAGE_BYTES;
            if !more {
                bytes += record.size;
                entries.push(record.into_entry());
            }
            !more
        })?;
        Ok(Reply::Page { more, entries })
    }

    fn confirm(&self, operation: OperationId, id: &RoId) -> Result<Reply> {
        let records = self.all(id)?;
        let issuer = records[0].issuer;
        let lock = Hold::Locked { device: self.device, operation };
        let answer = match records.into_iter().find(|record| record.hold == lock) {
            Some(locked) => Reply::Locked(locked.esf),
            None => moved_out(self.moving(id, operation)?),
        };
        Ok(Reply::Confirmed(Confirmation::of(&answer.to_bytes().map_err(damaged)?, issuer)))
    }

    fn outcome(&self, id: OperationId, cancel: bool) -> Result<Outcome> {
        let found = self.tables.operation(self.device, id)?;
        if found.is_none() {
            self.tables.require_unknown(self.device, id)?;
        }
        match found {
            Some(operation) => Ok(operation
                .instruction
                .and_then(Instruction::from_byte)
                .map_or(Outcome::Cancelled, Outcome::Done)),
            None if cancel => {
                self.tables.log(&Operation {
                    device: self.device,
                    id,
                    instruction: None,
                    digest: [0; 8],
                    result: Vec::new(),
                })?;
                Ok(Outcome::Cancelled)
            }
            None => Ok(Outcome::Unknown),
        }
    }

    fn change(&self, operation: OperationId, change: Change) -> Result<Reply> {
        match change {
            Change::Install(bundle) => return self.install(bundle, None),
            Change::InstallIssued(issuer, bundle) => return self.install(bundle, Some(issuer)),
            Change::MoveIn(bundle) => return self.move_in(bundle, None),
            Change::MoveInIssued(issuer, bundle) => return self.move_in(bundle, Some(issuer)),
            Change::Consume { handle, usage, rendering } => return self.consume(handle, &usage, rendering),
            Change::Lock(handle) => {
                let record = Record {
                    hold: Hold::Locked { device: self.device, operation },
                    ..free(self.record(handle)?)?
                };
                self.tables.update(&record)?;
                return Ok(Reply::Locked(record.esf));
            }
            Change::MoveOut(id) => {
                let records = self.all_free(&id)?;
                return self
                    .set_hold(records, Hold::Moving { device: self.device, operation })
                    .map(moved_out);
            }
            Change::Update { handle, lock, state, release } => {
                let mut record = self.locked(handle, lock)?;
                record.esf = narrowed(&record.esf, &state)?;
                record.esf.check_room_for_state().map_err(wrong_data)?;
                record.hold = if release { Hold::Free } else { record.hold };
                self.tables.update(&record)?;
            }
            Change::Release { handle, lock } => {
                self.tables.update(&Record { hold: Hold::Free, ..self.locked(handle, lock)? })?
            }
            Change::Remove(id) => self.remove(id)?,
            Change::MoveCommit { id, moving } => self.depart(id.clone(), self.moving(&id, moving)?, true)?,
            Change::MoveAbort { id, moving } => drop(self.set_hold(self.moving(&id, moving)?, Hold::Free)?),
            _ => return Err(unknown()),
        }
        Ok(Reply::Empty)
    }

    /// Answers a repeated command without changing anything. Keys come from the rights, while they are there.
    fn repeat(&self, earlier: &Operation, change: &Change) -> Result<Reply> {
        Ok(match change {
            Change::Lock(handle) => Reply::Locked(self.locked(*handle, earlier.id)?.esf),
            Change::MoveOut(id) => moved_out(self.moving(id, earlier.id)?),
            Change::Consume { handle, usage, .. } => {
                let allowance = earlier.result[..].try_into().ok().map(u64::from_be_bytes);
                consumed(self.record(*handle)?.esf, usage, allowance)
            }
            Change::Install(_)
            | Change::InstallIssued(..)
            | Change::Remove(_)
            | Change::Update { .. }
            | Change::Release { .. }
            | Change::MoveIn(_)
            | Change::MoveInIssued(..)
            | Change::MoveCommit { .. }
            | Change::MoveAbort { .. } => {
                Reply::decode(change.instruction(), &earlier.result).map_err(damaged)?
            }
            _ => return Err(unknown()),
        })
    }

    fn consume(&self, handle: Handle, usage: &Usage, rendering: u32) -> Result<Reply> {
        let mut record = free(self.record(handle)?)?;
        let grant = rules::decide(&record.esf, usage)
            .map_err(|denial| refusals::denied(denial, &record.esf, usage))?;
        record.esf = rules::charge(&record.esf, &grant, rendering.into());
        self.tables.update(&record)?;
        Ok(consumed(record.esf, usage, grant.allowance()))
    }
}

fn unknown() -> CommandError {
    refuse(StatusWord::UNKNOWN_INSTRUCTION, "the card lacks this command").into()
}

fn wrong_data(reason: impl std::fmt::Display) -> CommandError {
    refuse(StatusWord::WRONG_DATA, reason).into()
}

fn narrowed(old: &Esf, new: &Esf) -> Result<Esf> {
    Ok(rules::narrow(old, new.clone()).map_err(|widening| refusals::widened(widening, old, new))?)
}

fn moved_out(records: Vec<Record>) -> Reply {
    let verified = records.iter().all(|record| record.verified);
    Reply::MovedOut(Bundle { verified, esfs: records.into_iter().map(|record| record.esf).collect() })
}

fn consumed(esf: Esf, usage: &Usage, allowance: Option<u64>) -> Reply {
    Reply::Consumed { key: esf.key(&usage.content_id).cloned(), allowance, state: esf.without_keys() }
}

fn remember(reply: &Reply) -> rusqlite::Result<Vec<u8>> {
    match reply {
        Reply::Handles(_) => reply.to_bytes().map_err(damaged),
        Reply::Consumed { allowance: Some(seconds), .. } => Ok(seconds.to_be_bytes().into()),
        Reply::Consumed { allowance: None, .. }
        | Reply::Empty
        | Reply::Info(_)
        | Reply::Page { .. }
        | Reply::Entry(_)
        | Reply::Outcome(_)
        | Reply::Locked(_)
        | Reply::MovedOut(_)
        | Reply::Damaged(_)
        | Reply::Confirmed(_)
        | _ => Ok(Vec::new()),
    }
}
