//! The card's tables. Callers hold the transaction, so that one command is one atomic write.

use rusqlite::{Connection, Result, Row, params};
use serde::{Deserialize, Serialize};
use srm_core::message::Filter;
use srm_core::pki::Trust;
use srm_core::reply::{Entry, Hold};
use srm_core::{Esf, Handle, KeyId, OperationId, RoId};
use srm_io::database::{Json, Queries, Schema, damaged, json};
use zeroize::Zeroizing;

use crate::config::Settings;

pub(crate) const SCHEMA: Schema = Schema {
    name: "card",
    application_id: i32::from_be_bytes(*b"SRMc"),
    version: 1,
    sql: "
        CREATE TABLE card (settings TEXT NOT NULL, trust TEXT NOT NULL);
        CREATE TABLE totals (used INTEGER NOT NULL, entries INTEGER NOT NULL, last_handle INTEGER NOT NULL);
        INSERT INTO totals VALUES (0, 0, 0);
        CREATE TABLE rights (
            handle INTEGER PRIMARY KEY, ro_id TEXT NOT NULL, size INTEGER NOT NULL,
            verified INTEGER NOT NULL, hold TEXT, esf BLOB NOT NULL);
        CREATE INDEX rights_by_id ON rights (ro_id);
        CREATE TABLE contents (
            content_id TEXT, handle INTEGER, PRIMARY KEY (content_id, handle)
        ) WITHOUT ROWID;
        CREATE TABLE history (ro_id TEXT PRIMARY KEY, moved_out TEXT NOT NULL) WITHOUT ROWID;
        CREATE TABLE operations (
            device BLOB, id BLOB, instruction INTEGER, digest BLOB NOT NULL, result BLOB NOT NULL,
            PRIMARY KEY (device, id)) WITHOUT ROWID;
        CREATE TABLE snapshots (name TEXT PRIMARY KEY, image TEXT NOT NULL);
    ",
};

/// One ESF with its keys.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Record {
    pub handle: Handle,
    /// What it took of the capacity when it came. A charge may lengthen the ESF, but never fails for space.
    pub size: u32,
    pub verified: bool,
    pub hold: Hold,
    pub esf: Esf,
}

impl Record {
    fn read(row: &Row) -> Result<Self> {
        Ok(Self {
            handle: Handle(row.get(0)?),
            size: row.get(2)?,
            verified: row.get(3)?,
            hold: if row.get_ref(4)?.as_str_or_null()?.is_some() { json(row, 4)? } else { Hold::Free },
            esf: Esf::from_bytes(row.get_ref(5)?.as_blob()?).map_err(damaged)?,
        })
    }

    fn columns(&self) -> Result<(impl rusqlite::ToSql, Zeroizing<Vec<u8>>)> {
        Ok((
            (self.hold != Hold::Free).then_some(Json(&self.hold)),
            Zeroizing::new(self.esf.to_bytes().map_err(damaged)?),
        ))
    }

    pub(crate) fn into_entry(self) -> Entry {
        Entry::new(self.handle, self.verified, self.hold, self.esf)
    }
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub used: u64,
    pub entries: u32,
    pub last_handle: u32,
}

/// Stateful rights that have left the card.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Departure {
    pub id: RoId,
    /// The keyless state that they moved out with; `None` if they were removed.
    pub moved_out: Option<Vec<Esf>>,
}

/// A change that happened, or that was cancelled before it could.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Operation {
    pub device: KeyId,
    pub id: OperationId,
    /// `None` if cancelled.
    pub instruction: Option<u8>,
    /// Tells a repeat from another command under the same id.
    #[serde(with = "hex")]
    pub digest: [u8; 8],
    /// What a repeat needs to answer as the first time did. Never a key.
    #[serde(with = "hex")]
    pub result: Vec<u8>,
}

impl Operation {
    fn read(row: &Row) -> Result<Self> {
        Ok(Self {
            device: KeyId(row.get(0)?),
            id: OperationId(row.get(1)?),
            instruction: row.get(2)?,
            digest: row.get(3)?,
            result: row.get(4)?,
        })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Tables<'a>(pub &'a Connection);

impl Tables<'_> {
    pub(crate) fn initialise(self, settings: &Settings, trust: Option<&Trust>) -> Result<()> {
        self.0.run("INSERT INTO card VALUES (?, ?)", (Json(settings), Json(&trust.cloned()))).map(drop)
    }

    pub(crate) fn settings(self) -> Result<Settings> {
        self.0.query_row("SELECT settings FROM card", [], |row| json(row, 0))
    }

    pub(crate) fn trust(self) -> Result<Option<Trust>> {
        self.0.prepare_cached("SELECT trust FROM card")?.query_row([], |row| json(row, 0))
    }

    pub(crate) fn set_trust(self, trust: Option<&Trust>) -> Result<()> {
        self.0.run("UPDATE card SET trust = ?", [Json(&trust.cloned())]).map(drop)
    }

    /// Another session may have brought a newer revocation list since `newer` was read.
    pub(crate) fn merge_trust(self, newer: &Trust) -> Result<()> {
        let Some(mut trust) = self.trust()? else { return Ok(()) };
        trust.merge(newer);
        self.set_trust(Some(&trust))
    }

    pub(crate) fn totals(self) -> Result<Totals> {
        let read = |row: &Row| {
            Ok(Totals {
                used: row.get::<_, i64>(0)?.cast_unsigned(),
                entries: row.get(1)?,
                last_handle: row.get(2)?,
            })
        };
        self.0.prepare_cached("SELECT * FROM totals")?.query_row([], read)
    }

    pub(crate) fn record(self, handle: Handle) -> Result<Option<Record>> {
        self.0.first("SELECT * FROM rights WHERE handle = ?", [handle.0], Record::read)
    }

    /// Visits the records above `after` in order of handle, while `visit` returns true.
    pub(crate) fn scan(
        self,
        filter: &Filter,
        after: Handle,
        mut visit: impl FnMut(Record) -> bool,
    ) -> Result<()> {
        let (sql, name) = match filter {
            Filter::Content(id) => (
                "SELECT rights.* FROM contents JOIN rights USING (handle)
                 WHERE content_id = ?2 AND contents.handle > ?1 ORDER BY contents.handle",
                id.as_str(),
            ),
            Filter::Rights(id) => {
                ("SELECT * FROM rights WHERE ro_id = ?2 AND handle > ?1 ORDER BY handle", id.as_str())
            }
            _ => ("SELECT * FROM rights WHERE ?2 = '' AND handle > ?1 ORDER BY handle", ""),
        };
        let mut statement = self.0.prepare_cached(sql)?;
        let mut rows = statement.query((after.0, name))?;
        while let Some(row) = rows.next()?
            && visit(Record::read(row)?)
        {}
        Ok(())
    }

    pub(crate) fn records(self, filter: &Filter) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        self.scan(filter, Handle(0), |record| {
            records.push(record);
            true
        })?;
        Ok(records)
    }

    pub(crate) fn insert(self, record: &Record) -> Result<()> {
        let (hold, esf) = record.columns()?;
        let handle = record.handle.0;
        self.0.run(
            "INSERT INTO rights VALUES (?, ?, ?, ?, ?, ?)",
            params![handle, record.esf.id.as_str(), record.size, record.verified, hold, *esf],
        )?;
        for asset in &record.esf.assets {
            self.0
                .run("INSERT OR IGNORE INTO contents VALUES (?, ?)", (asset.content_id.as_str(), handle))?;
        }
        self.0
            .run(
                "UPDATE totals SET used = used + ?, entries = entries + 1, last_handle = max(last_handle, ?)",
                (record.size, handle),
            )
            .map(drop)
    }

    pub(crate) fn update(self, record: &Record) -> Result<()> {
        let (hold, esf) = record.columns()?;
        self.0
            .run(
                "UPDATE rights SET verified = ?, hold = ?, esf = ? WHERE handle = ?",
                params![record.verified, hold, *esf, record.handle.0],
            )
            .map(drop)
    }

    pub(crate) fn delete(self, record: &Record) -> Result<()> {
        self.0.run("DELETE FROM rights WHERE handle = ?", [record.handle.0])?;
        for asset in &record.esf.assets {
            self.0.run(
                "DELETE FROM contents WHERE content_id = ? AND handle = ?",
                (asset.content_id.as_str(), record.handle.0),
            )?;
        }
        self.0.run("UPDATE totals SET used = used - ?, entries = entries - 1", [record.size]).map(drop)
    }

    pub(crate) fn departure(self, id: &RoId) -> Result<Option<Departure>> {
        self.0.first("SELECT * FROM history WHERE ro_id = ?", [id.as_str()], read_departure)
    }

    pub(crate) fn departures(self) -> Result<Vec<Departure>> {
        self.0.all("SELECT * FROM history", [], read_departure)
    }

    pub(crate) fn depart(self, departure: &Departure) -> Result<()> {
        self.0
            .run(
                "INSERT OR REPLACE INTO history VALUES (?, ?)",
                (departure.id.as_str(), Json(&departure.moved_out)),
            )
            .map(drop)
    }

    pub(crate) fn operation(self, device: KeyId, id: OperationId) -> Result<Option<Operation>> {
        self.0.first(
            "SELECT * FROM operations WHERE device = ? AND id = ?",
            (device.0, id.0),
            Operation::read,
        )
    }

    pub(crate) fn operations(self) -> Result<Vec<Operation>> {
        self.0.all("SELECT * FROM operations", [], Operation::read)
    }

    pub(crate) fn log(self, operation: &Operation) -> Result<()> {
        let Operation { device, id, instruction, digest, result } = operation;
        self.0
            .run(
                "INSERT INTO operations VALUES (?, ?, ?, ?, ?)",
                (device.0, id.0, instruction, digest, result),
            )
            .map(drop)
    }

    /// Empties everything but the settings and the snapshots.
    pub(crate) fn wipe(self, last_handle: u32) -> Result<()> {
        self.0.execute_batch(
            "DELETE FROM rights; DELETE FROM contents; DELETE FROM history; DELETE FROM operations",
        )?;
        self.0.run("UPDATE totals SET used = 0, entries = 0, last_handle = ?", [last_handle]).map(drop)
    }
}

fn read_departure(row: &Row) -> Result<Departure> {
    Ok(Departure { id: row.get::<_, String>(0)?.into(), moved_out: json(row, 1)? })
}
