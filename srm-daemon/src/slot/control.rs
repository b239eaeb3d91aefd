//! The operator's controls. They can refill rights, so no APDU and no TCP connection leads here.

use std::sync::atomic::Ordering::SeqCst;

use serde::{Deserialize, Serialize};
use srm_core::message::Filter;
use srm_core::pki::Crl;
use srm_core::reply::{Entry, Hold, Info};
use srm_core::{KeyId, Printable, Random, RoId};
use srm_io::database::{Json, Queries, json, require_intact};

use crate::card::image::Image;
use crate::slot::faults::{Cut, Fault};
use crate::slot::own::{Card, Error};
use crate::store::tables::{Record, Tables};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Control {
    Status,
    /// Every ESF, without keys.
    Entries,
    Eject,
    Insert,
    /// Inserts the card into a daemon's reader slot, in place of the card there.
    InsertInto(u8),
    /// Arms one power cut. The card comes straight back unless `stay_out`.
    Tear {
        cut: Cut,
        stay_out: bool,
    },
    Fault(Fault),
    /// Disarms the cut and all faults, and restarts the counts.
    Clear,
    /// Makes the card's randomness repeatable, and so its session keys guessable. For tests only.
    Seed(u64),
    Snapshot(String),
    /// Goes back to a snapshot. Every session loses power.
    Restore(String),
    DeleteSnapshot(String),
    Export,
    /// Frees the locks on these rights, or all locks. Moves stay: only their device knows how they ended.
    Unlock(Option<RoId>),
    AcceptCrl(Crl),
    /// Makes a daemon let go of the card, before its file is deleted.
    Forget,
}

impl Control {
    /// Whether it acts on what lives only as long as the card's process.
    pub fn is_volatile(&self) -> bool {
        matches!(
            self,
            Self::Eject
                | Self::Insert
                | Self::InsertInto(_)
                | Self::Tear { .. }
                | Self::Fault(_)
                | Self::Clear
                | Self::Seed(_)
        )
    }
}

/// The answer to a [`Control`].
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Report {
    Done,
    Status(Box<Status>),
    Entries(Vec<Entry>),
    Image(Box<Image>),
    /// How many locks were freed.
    Unlocked(usize),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    pub info: Info,
    pub inserted: bool,
    /// APDUs and writes since a cut was armed or the lab was cleared.
    pub apdus: u64,
    pub writes: u64,
    /// Whether the cut armed last has happened.
    pub torn: bool,
    pub armed: Option<Cut>,
    pub faults: Vec<Fault>,
    pub snapshots: Vec<String>,
}

impl Card {
    /// # Errors
    /// If the store fails, or the control names something that is not there.
    pub fn control(&self, control: Control) -> Result<Report, Error> {
        let (power, faults) = (&self.0.power, &self.0.faults);
        match control {
            Control::Status => return Ok(Report::Status(Box::new(self.status()?))),
            Control::Entries => return Ok(Report::Entries(self.entries()?)),
            Control::Export => return Ok(Report::Image(Box::new(self.operate(false, Image::read)?))),
            Control::Unlock(id) => {
                return Ok(Report::Unlocked(self.operate(true, |tables| unlock(tables, id))?));
            }
            Control::Eject => power.cut(true),
            Control::Insert => power.insert(),
            Control::InsertInto(_) => return Err(Error::Refused("only a daemon has slots".into())),
            Control::Tear { cut, stay_out } => faults.arm(cut, stay_out),
            Control::Fault(fault) => faults.add(fault),
            Control::Clear => faults.clear(),
            Control::Seed(seed) => {
                *self.0.random.lock() = Random::insecure_seeded(seed);
                power.cut(false);
            }
            Control::Snapshot(name) => {
                self.operate(true, |tables| {
                    tables.0.run(
                        "INSERT OR REPLACE INTO images VALUES (?1, ?2, checksum(?1, ?2))",
                        (name, Json(&Image::read(tables)?)),
                    )
                })?;
            }
            Control::Restore(name) => self.with_snapshot(&name, |tables| {
                let Some(image) = tables.0.first(
                    "SELECT image, sum IS checksum(name, image) FROM images WHERE name = ?",
                    [&name],
                    |row| {
                        require_intact(row, 1, "the snapshot")?;
                        json::<Image>(row, 0)
                    },
                )?
                else {
                    return Ok(false);
                };
                power.cut(false);
                image.write(tables).map(|()| true)
            })?,
            Control::DeleteSnapshot(name) => self.with_snapshot(&name, |tables| {
                Ok(tables.0.run("DELETE FROM images WHERE name = ?", [&name])? > 0)
            })?,
            Control::AcceptCrl(crl) => {
                if let (Some(mut trust), Some(identity)) =
                    (self.operate(false, |tables| tables.trust())?, &self.0.settings.identity)
                {
                    trust.accept(crl, identity.chain())?;
                    self.operate(true, |tables| tables.merge_trust(&trust))?;
                }
            }
            Control::Forget => {
                power.cut(true);
                *self.0.database.lock() = None;
            }
        }
        Ok(Report::Done)
    }

    /// # Errors
    /// If the store fails.
    pub fn status(&self) -> Result<Status, Error> {
        let (totals, snapshots) = self.operate(false, |tables| {
            Ok((
                tables.totals()?,
                tables.0.all("SELECT name FROM images ORDER BY name", [], |row| row.get(0))?,
            ))
        })?;
        let counts = &self.0.faults;
        let (armed, faults) = counts.armed();
        Ok(Status {
            info: Info::new(
                self.profile(),
                self.0.settings.capacity,
                totals.used,
                totals.entries,
                KeyId::default(),
            ),
            inserted: self.0.power.is_inserted(),
            apdus: counts.apdus.load(SeqCst),
            writes: counts.writes.load(SeqCst),
            torn: counts.torn.load(SeqCst),
            armed,
            faults,
            snapshots,
        })
    }

    /// Every ESF that is not damaged, without keys, read from the store without an APDU.
    ///
    /// # Errors
    /// If the store fails.
    pub fn entries(&self) -> Result<Vec<Entry>, Error> {
        Ok(self
            .operate(false, |tables| tables.intact(&Filter::All))?
            .into_iter()
            .map(Record::into_entry)
            .collect())
    }

    fn with_snapshot(
        &self,
        name: &str,
        found: impl FnOnce(Tables) -> rusqlite::Result<bool>,
    ) -> Result<(), Error> {
        if self.operate(true, found)? {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "the card has no snapshot \"{}\"; `vsrm lab status` lists them",
            Printable(name)
        )))
    }
}

fn unlock(tables: Tables, id: Option<RoId>) -> rusqlite::Result<usize> {
    let mut locked = tables.intact(&id.map_or(Filter::All, Filter::Rights))?;
    locked.retain(|record| matches!(record.hold, Hold::Locked { .. }));
    let count = locked.len();
    locked.into_iter().try_for_each(|record| tables.update(&Record { hold: Hold::Free, ..record }))?;
    Ok(count)
}
