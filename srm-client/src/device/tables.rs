//! The device's tables. Callers hold the transaction.

use std::path::Path;

use rusqlite::Connection;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use srm_core::{CardId, ContentId, Esf, Handle, KeyId, OperationId, RoId};
use srm_formats::{Parent, Rights};
use srm_io::StoreError;
use srm_io::database::{Json, Queries, Schema, json};

use super::Settings;
use crate::error::Result;

pub(super) const SCHEMA: Schema = Schema {
    name: "device",
    application_id: i32::from_be_bytes(*b"SRMd"),
    version: 1,
    sql: "
        CREATE TABLE device (settings TEXT NOT NULL);
        CREATE TABLE rights (ro_id TEXT, pinned INTEGER, held TEXT NOT NULL, UNIQUE (ro_id, pinned));
        CREATE TABLE contents (
            content_id TEXT, ro_id TEXT, pinned INTEGER, PRIMARY KEY (content_id, ro_id, pinned)
        ) WITHOUT ROWID;
        CREATE TABLE history (ro_id TEXT PRIMARY KEY) WITHOUT ROWID;
        CREATE TABLE issuers (ro_id TEXT PRIMARY KEY, issuer TEXT NOT NULL) WITHOUT ROWID;
        CREATE TABLE journal (operation BLOB PRIMARY KEY, note TEXT NOT NULL) WITHOUT ROWID;
    ",
};

/// A rights object on the device.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Held {
    /// Never empty.
    pub esfs: Vec<Esf>,
    pub verified: bool,
    pub issuer: Option<KeyId>,
    pub parents: Vec<(ContentId, Parent)>,
    /// The access and save permissions of rights whose other part went to a card.
    pub pinned: bool,
}

impl Held {
    pub(crate) fn id(&self) -> &RoId {
        &self.esfs[0].id
    }

    /// Whether a second copy would refill them.
    pub(crate) fn wears_out(&self) -> bool {
        self.esfs.iter().any(Esf::is_stateful)
    }
}

impl From<&Rights> for Held {
    fn from(rights: &Rights) -> Self {
        Self {
            esfs: rights.esfs().into(),
            verified: rights.is_verified(),
            issuer: rights.issuer(),
            parents: rights.parents().into(),
            pinned: false,
        }
    }
}

/// A journal entry: written before the card is asked, and struck out when both sides agree.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Note {
    pub operation: OperationId,
    pub ro_id: RoId,
    /// The card's id, and whether it is secure: an open card can claim any id.
    pub card: Option<(CardId, bool)>,
    pub step: Step,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Step {
    /// `remembered` says that this step put the rights in the replay cache.
    Install {
        pinned: Option<Held>,
        remembered: bool,
    },
    /// A lock on the card, and the state that is owed to it.
    CardUse {
        handle: Handle,
        due: Option<Esf>,
    },
    /// Locks the device's rights.
    DeviceUse,
    /// Disables the device's rights.
    ToCard {
        pinned: Option<Held>,
    },
    FromCard {
        installed: bool,
    },
}

impl Step {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Install { .. } => "install",
            Self::CardUse { .. } | Self::DeviceUse => "use",
            Self::ToCard { .. } => "move to card",
            Self::FromCard { .. } => "move to device",
        }
    }
}

pub(super) fn initialise(db: &Connection, settings: &Settings) -> rusqlite::Result<()> {
    db.run("INSERT INTO device VALUES (?)", [Json(settings)]).map(drop)
}

#[derive(Clone, Copy)]
pub(crate) struct Tables<'a> {
    pub(super) db: &'a Connection,
    pub(super) path: Option<&'a Path>,
}

impl Tables<'_> {
    pub(super) fn checked<T>(self, result: rusqlite::Result<T>) -> Result<T> {
        Ok(result.map_err(|error| StoreError::sqlite(self.path, &error))?)
    }

    fn run(self, sql: &str, parameters: impl rusqlite::Params) -> Result<bool> {
        Ok(self.checked(self.db.run(sql, parameters))? > 0)
    }

    fn values<T: DeserializeOwned>(self, sql: &str, parameters: impl rusqlite::Params) -> Result<Vec<T>> {
        self.checked(self.db.all(sql, parameters, |row| json(row, 0)))
    }

    fn held(self, sql: &str, parameters: impl rusqlite::Params) -> Result<Vec<Held>> {
        let rows: Vec<Held> = self.values(sql, parameters)?;
        self.checked(if rows.iter().any(|held| held.esfs.is_empty()) {
            Err(srm_io::database::damaged("rights have no ESF"))
        } else {
            Ok(rows)
        })
    }

    pub(crate) fn settings(self) -> Result<Settings> {
        self.checked(self.db.query_row("SELECT settings FROM device", [], |row| json(row, 0)))
    }

    pub(crate) fn set_settings(self, settings: &Settings) -> Result<()> {
        self.run("UPDATE device SET settings = ?", [Json(settings)]).map(drop)
    }

    pub(crate) fn all(self) -> Result<Vec<Held>> {
        self.held("SELECT held FROM rights ORDER BY rowid", [])
    }

    /// The movable part first.
    pub(crate) fn by_id(self, id: &RoId) -> Result<Vec<Held>> {
        self.held("SELECT held FROM rights WHERE ro_id = ? ORDER BY pinned", [id.as_str()])
    }

    pub(crate) fn by_id_prefix(self, prefix: &str) -> Result<Vec<Held>> {
        self.held("SELECT held FROM rights WHERE ro_id >= ?1 AND ro_id < ?1 || '~'", [prefix])
    }

    /// ESF has no field for the issuer, so it waits here for rights that may come back from a card.
    pub(crate) fn keep_issuer(self, held: &Held) -> Result<()> {
        self.run("INSERT OR REPLACE INTO issuers VALUES (?, ?)", (held.id().as_str(), Json(&held.issuer)))
            .map(drop)
    }

    pub(crate) fn issuer(self, id: &RoId) -> Result<Option<KeyId>> {
        Ok(self.values("SELECT issuer FROM issuers WHERE ro_id = ?", [id.as_str()])?.pop().flatten())
    }

    pub(crate) fn movable(self, id: &RoId) -> Result<Option<Held>> {
        Ok(self.by_id(id)?.into_iter().find(|held| !held.pinned))
    }

    pub(crate) fn by_content(self, id: &ContentId) -> Result<Vec<Held>> {
        self.held(
            "SELECT held FROM contents JOIN rights USING (ro_id, pinned)
             WHERE content_id = ? ORDER BY rights.rowid",
            [id.as_str()],
        )
    }

    /// Adds the rights, or replaces their state.
    pub(crate) fn put(self, held: &Held) -> Result<()> {
        let id = held.id().as_str();
        self.run(
            "INSERT INTO rights VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET held = excluded.held",
            (id, held.pinned, Json(held)),
        )?;
        let mut assets = held.esfs.iter().flat_map(|esf| &esf.assets);
        assets.try_for_each(|asset| {
            self.run(
                "INSERT OR IGNORE INTO contents VALUES (?, ?, ?)",
                (asset.content_id.as_str(), id, held.pinned),
            )
            .map(drop)
        })
    }

    pub(crate) fn delete(self, held: &Held) -> Result<()> {
        let id = held.id().as_str();
        self.run("DELETE FROM rights WHERE ro_id = ? AND pinned = ?", (id, held.pinned))?;
        let mut assets = held.esfs.iter().flat_map(|esf| &esf.assets);
        assets.try_for_each(|asset| {
            self.run(
                "DELETE FROM contents WHERE content_id = ? AND ro_id = ? AND pinned = ?",
                (asset.content_id.as_str(), id, held.pinned),
            )
            .map(drop)
        })
    }

    /// Puts the id in the replay cache, and says whether it is new there.
    pub(crate) fn remember(self, id: &RoId) -> Result<bool> {
        self.run("INSERT OR IGNORE INTO history VALUES (?)", [id.as_str()])
    }

    pub(crate) fn forget(self, id: &RoId) -> Result<bool> {
        self.run("DELETE FROM history WHERE ro_id = ?", [id.as_str()])
    }

    pub(crate) fn notes(self) -> Result<Vec<Note>> {
        self.values("SELECT note FROM journal", [])
    }

    pub(crate) fn note(self, note: &Note) -> Result<()> {
        self.run("INSERT OR REPLACE INTO journal VALUES (?, ?)", (note.operation.0, Json(note))).map(drop)
    }

    pub(crate) fn strike(self, note: &Note) -> Result<()> {
        self.run("DELETE FROM journal WHERE operation = ?", [note.operation.0]).map(drop)
    }

    /// Fails if a use or a move has claimed the rights.
    pub(crate) fn require_free(self, held: &Held) -> Result<()> {
        self.notes()?.into_iter().filter(|note| note.ro_id == *held.id()).try_for_each(|note| {
            match note.step {
                Step::DeviceUse => Err(crate::Error::Locked(note.ro_id)),
                Step::ToCard { .. } if !held.pinned => Err(crate::Error::Moving(note.ro_id)),
                _ => Ok(()),
            }
        })
    }
}
