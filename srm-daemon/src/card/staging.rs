//! Puts the card into a known state for a test. Only the operator can, since it can refill rights.

use srm_core::message::{Bundle, Filter};
use srm_core::{Esf, KeyId, RoId};

use super::chip::Chip;
use super::commands::Execution;
use super::failure::Failure;
use crate::contact::{Lost, Rails};
use crate::error::Error;
use crate::store::tables::Tables;

/// Power that no fault reaches.
struct Mains;

impl Rails for Mains {
    fn check(&self) -> Result<(), Lost> {
        Ok(())
    }

    fn before_write(&self) -> Result<u64, Lost> {
        Ok(0)
    }

    fn after_write(&self, _: u64) -> Result<(), Lost> {
        Ok(())
    }
}

impl Chip {
    pub(crate) fn place(&self, esfs: Vec<Esf>) -> Result<(), Error> {
        let id = esfs.first().map(|first| first.id.clone());
        let id = id.filter(|id| esfs.len() <= 255 && esfs.iter().all(|esf| esf.id == *id));
        let id = id.ok_or_else(|| Error::Refused("rights are 1 to 255 ESFs of one id".into()))?;
        for esf in &esfs {
            esf.check().map_err(|cause| Error::Refused(format!("{id}: {cause}")))?;
        }
        self.stage(&id, |tables| {
            clear(tables, &id)?;
            let execution = Execution {
                tables,
                device: KeyId::default(),
                profile: self.settings.profile(self.settings.protocol),
                capacity: self.settings.capacity,
                digest: [0; 8],
            };
            execution.admit(Bundle { verified: false, esfs }, None).map(drop)
        })
    }

    /// Runs `work` on the rights `id` in one write, or not at all.
    fn stage(&self, id: &RoId, work: impl FnOnce(Tables) -> Result<(), Failure>) -> Result<(), Error> {
        self.command(&Mains, true, work).map_err(|failure| match failure {
            Failure::Status(status) => Error::Refused(format!("{id}: {}", status.meaning())),
            Failure::Sqlite(error) => self.store.error(&error).into(),
            Failure::Store(error) => error.into(),
            Failure::Lost(lost) => Error::Refused(lost.to_string()),
        })
    }
}

/// Leaves the card as if it had never had the rights.
fn clear(tables: Tables, id: &RoId) -> rusqlite::Result<()> {
    tables.records(&Filter::Rights(id.clone()))?.iter().try_for_each(|record| tables.delete(record))?;
    tables.forget_departure(id)
}
