//! Finding the rights that a command names, and checking who has locked them or is moving them.

use srm_core::message::Filter;
use srm_core::reply::Hold;
use srm_core::{Handle, OperationId, RoId, StatusWord};

use super::{Execution, Result};
use crate::chip::refusals;
use crate::contact::refuse;
use crate::store::tables::Record;

impl Execution<'_> {
    pub(super) fn set_hold(&self, mut records: Vec<Record>, hold: Hold) -> Result<Vec<Record>> {
        for record in &mut records {
            record.hold = hold;
            self.tables.update(record)?;
        }
        Ok(records)
    }

    pub(super) fn record(&self, handle: Handle) -> Result<Record> {
        let missing = || {
            refuse(
                StatusWord::NOT_FOUND,
                format_args!("no ESF has the handle {handle}; LIST gives the handles"),
            )
        };
        Ok(self.tables.record(handle)?.ok_or_else(missing)?)
    }

    pub(super) fn locked(&self, handle: Handle, operation: OperationId) -> Result<Record> {
        let record = self.record(handle)?;
        let hold = Hold::Locked { device: self.device, operation };
        if record.hold == hold { Ok(record) } else { Err(refusals::not_holder(&record, hold).into()) }
    }

    pub(super) fn all(&self, id: &RoId) -> Result<Vec<Record>> {
        let records = self.tables.records(&Filter::Rights(id.clone()))?;
        if records.is_empty() {
            return Err(refuse(StatusWord::NOT_FOUND, format_args!("no rights have the id {id}")).into());
        }
        Ok(records)
    }

    pub(super) fn all_free(&self, id: &RoId) -> Result<Vec<Record>> {
        self.all(id)?.into_iter().map(free).collect()
    }

    pub(super) fn moving(&self, id: &RoId, operation: OperationId) -> Result<Vec<Record>> {
        let records = self.all(id)?;
        let hold = Hold::Moving { device: self.device, operation };
        match records.iter().find(|record| record.hold != hold) {
            Some(other) => Err(refusals::not_holder(other, hold).into()),
            None => Ok(records),
        }
    }
}

pub(super) fn free_or_locked(record: Record) -> Result<Record> {
    if matches!(record.hold, Hold::Moving { .. }) {
        Err(refusals::held(StatusWord::MOVING, &record).into())
    } else {
        Ok(record)
    }
}

pub(super) fn free(record: Record) -> Result<Record> {
    if matches!(record.hold, Hold::Locked { .. }) {
        Err(refusals::held(StatusWord::LOCKED, &record).into())
    } else {
        free_or_locked(record)
    }
}
