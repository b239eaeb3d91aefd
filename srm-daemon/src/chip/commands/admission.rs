//! Which rights may come onto the card, and what it remembers of those that leave, so that none is refilled.

use srm_core::apdu::MAX_MESSAGE;
use srm_core::message::{Bundle, Filter};
use srm_core::reply::{Hold, Reply};
use srm_core::{Esf, Handle, KeyId, RoId, StatusWord};

use super::holds::free_or_locked;
use super::{Execution, Result, narrowed, wrong_data};
use crate::chip::refusals;
use crate::contact::refuse;
use crate::store::tables::{Departure, Record};

impl Execution<'_> {
    pub(super) fn remove(&self, id: RoId) -> Result<()> {
        if self.tables.damaged(&Filter::Rights(id.clone()))?.is_empty() {
            return self.depart(id.clone(), self.all_free(&id)?, false);
        }
        // What they were cannot be told, so they count as stateful.
        self.tables.delete_damaged(&id)?;
        Ok(self.tables.depart(&Departure { id, moved_out: None })?)
    }

    pub(super) fn install(&self, bundle: Bundle, issuer: Option<KeyId>) -> Result<Reply> {
        let id = bundle.esfs[0].id.clone();
        let held = self.tables.records(&Filter::Rights(id.clone()))?;
        if !held.is_empty() {
            let same =
                held.iter().map(|record| &record.esf).eq(&bundle.esfs) && !bundle.esfs.iter().any(wears_out);
            if !same {
                return Err(refusals::already_held(&id).into());
            }
            let confirm = |record: Record| {
                let record = free_or_locked(record)?;
                if bundle.verified && !record.verified {
                    self.tables.update(&Record { verified: true, issuer, ..record.clone() })?;
                }
                Ok(record.handle)
            };
            return held.into_iter().map(confirm).collect::<Result<_>>().map(Reply::Handles);
        }
        if self.tables.departure(&id)?.is_some() {
            let reason = format!("{id} has state, and has been on the card before");
            return Err(refuse(StatusWord::WOULD_REFILL, reason).into());
        }
        self.admit(bundle, issuer)
    }

    /// Rights may come back only if they moved out, and with no more than they left with.
    pub(super) fn move_in(&self, bundle: Bundle, issuer: Option<KeyId>) -> Result<Reply> {
        let id = &bundle.esfs[0].id;
        if !self.tables.records(&Filter::Rights(id.clone()))?.is_empty() {
            return Err(refusals::already_held(id).into());
        }
        if let Some(departure) = self.tables.departure(id)? {
            let left = departure.moved_out.ok_or_else(|| {
                refuse(
                    StatusWord::WOULD_REFILL,
                    format_args!("{id} was removed from the card, not moved out"),
                )
            })?;
            if left.len() != bundle.esfs.len() {
                let reason =
                    format!("{id} left as {} ESFs, and comes back as {}", left.len(), bundle.esfs.len());
                return Err(refuse(StatusWord::WOULD_REFILL, reason).into());
            }
            for (old, new) in left.iter().zip(&bundle.esfs) {
                narrowed(old, &new.clone().without_keys())?;
            }
        }
        self.admit(bundle, issuer)
    }

    pub(in crate::chip) fn admit(&self, bundle: Bundle, issuer: Option<KeyId>) -> Result<Reply> {
        let mut totals = self.tables.totals()?;
        let mut handles = Vec::new();
        let mut grown = 0;
        for esf in bundle.esfs {
            if esf.domain {
                return Err(refuse(
                    StatusWord::DOMAIN_RIGHTS,
                    format_args!("the rights type of {} is 1", esf.id),
                )
                .into());
            }
            // However its state grows, the whole bundle must still fit the answer to MOVE OUT.
            grown += esf.check_room_for_state().map_err(wrong_data)?;
            if grown + 64 > MAX_MESSAGE {
                return Err(wrong_data(format_args!(
                    "with their state, the ESFs could outgrow {MAX_MESSAGE} bytes"
                )));
            }
            let size = u32::try_from(esf.to_bytes().map_err(wrong_data)?.len()).map_err(wrong_data)?;
            totals.used += u64::from(size);
            if totals.used > self.capacity {
                let reason = format!(
                    "with {} it would hold {} bytes, and its capacity is {}",
                    esf.id, totals.used, self.capacity
                );
                return Err(refuse(StatusWord::FULL, reason).into());
            }
            totals.last_handle = totals
                .last_handle
                .checked_add(1)
                .ok_or_else(|| refuse(StatusWord::FULL, "its handles are used up"))?;
            let handle = Handle(totals.last_handle);
            self.tables.insert(&Record {
                handle,
                size,
                verified: bundle.verified,
                hold: Hold::Free,
                esf,
                issuer,
            })?;
            handles.push(handle);
        }
        Ok(Reply::Handles(handles))
    }

    pub(super) fn depart(&self, id: RoId, records: Vec<Record>, moved: bool) -> Result<()> {
        records.iter().try_for_each(|record| self.tables.delete(record))?;
        if records.iter().any(|record| wears_out(&record.esf)) {
            let moved_out =
                moved.then(|| records.into_iter().map(|record| record.esf.without_keys()).collect());
            self.tables.depart(&Departure { id, moved_out })?;
        }
        Ok(())
    }
}

/// Rights with no permission left have been ended by an export.
fn wears_out(esf: &Esf) -> bool {
    esf.is_stateful() || esf.permissions.is_empty()
}
