//! Versioned, durable SQLite files.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::file::folder_of;

/// A card's or a device's store could not be read or written. What it held before is unchanged.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct StoreError {
    place: String,
    cause: String,
}

impl StoreError {
    #[doc(hidden)]
    pub fn new(path: Option<&Path>, cause: impl std::fmt::Display) -> Self {
        Self {
            place: path.map_or("the store in memory".into(), |path| path.display().to_string()),
            cause: cause.to_string(),
        }
    }

    #[doc(hidden)]
    pub fn sqlite(path: Option<&Path>, error: &rusqlite::Error) -> Self {
        let damaged = "the store is damaged; restore it from a copy, or delete it to start anew";
        let advice = match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => "free some space and try again",
            Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen) => "the file and its folder must be writable",
            Some(ErrorCode::DatabaseBusy) => "another program holds it",
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) | None => damaged,
            Some(ErrorCode::SystemIoFailure) => "is the disk full?",
            _ => return Self::new(path, error),
        };
        Self::new(path, format_args!("{error}; {advice}"))
    }
}

/// Turns a stored value that does not parse into the error of a damaged store.
pub fn damaged(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> rusqlite::Error {
    rusqlite::Error::ToSqlConversionFailure(cause.into())
}

#[derive(Debug)]
pub struct Schema {
    /// "card" or "device".
    pub name: &'static str,
    pub application_id: i32,
    pub version: i32,
    pub sql: &'static str,
}

type Fill<'a> = &'a dyn Fn(&Connection) -> rusqlite::Result<()>;

impl Schema {
    pub fn in_memory(&self, fill: Fill) -> Result<Connection, StoreError> {
        let made = Connection::open_in_memory().and_then(|db| self.initialise(&db, fill).map(|()| db));
        made.map_err(|error| StoreError::sqlite(None, &error))
    }

    /// Builds the file beside `path` and then links it in, so that nobody sees it half made.
    pub fn create(&self, path: &Path, fill: Fill) -> Result<(), StoreError> {
        let failed = |error: io::Error| {
            StoreError::new(Some(path), format_args!("cannot create it: {}", error.kind()))
        };
        let temporary = tempfile::NamedTempFile::with_prefix_in(".vsrm-", folder_of(path))
            .map_err(failed)?
            .into_temp_path();
        let build = || {
            let db = Connection::open(&temporary)?;
            self.initialise(&db, fill)?;
            db.pragma_update(None, "journal_mode", "WAL")?;
            db.close().map_err(|(_, error)| error)
        };
        build().map_err(|error| StoreError::sqlite(Some(path), &error))?;
        temporary.persist_noclobber(path).map_err(|error| failed(error.error))?;
        File::open(folder_of(path)).and_then(|folder| folder.sync_all()).map_err(failed)
    }

    pub fn open(&self, path: &Path) -> Result<Connection, StoreError> {
        let open = || {
            let db = Connection::open_with_flags(
                path,
                OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
            )?;
            db.busy_timeout(Duration::from_secs(30))?;
            db.set_prepared_statement_cache_capacity(32);
            db.execute_batch(
                "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = ON; PRAGMA \
                 cache_size = -512",
            )?;
            let number = |pragma| db.pragma_query_value(None, pragma, |row| row.get::<_, i32>(0));
            Ok((number("application_id")?, number("user_version")?, db))
        };
        let (application, version, db) = open().map_err(|error| StoreError::sqlite(Some(path), &error))?;
        if application != self.application_id {
            return Err(StoreError::new(
                Some(path),
                format_args!("this is not a vsrm {} store, or it is damaged", self.name),
            ));
        }
        if version != self.version {
            let cause = format_args!(
                "the store has version {version} and this vsrm reads version {}; use a newer vsrm",
                self.version
            );
            return Err(StoreError::new(Some(path), cause));
        }
        Ok(db)
    }

    fn initialise(&self, db: &Connection, fill: Fill) -> rusqlite::Result<()> {
        db.execute_batch(&format!(
            "BEGIN; PRAGMA application_id = {}; PRAGMA user_version = {}; {}",
            self.application_id, self.version, self.sql
        ))?;
        fill(db)?;
        db.execute_batch("COMMIT")
    }
}

/// A transaction whose BEGIN and COMMIT are prepared once. It rolls back unless committed.
#[derive(Debug)]
pub struct Transaction<'a>(&'a Connection);

impl<'a> Transaction<'a> {
    /// A writer takes the lock at once, so that what it reads stays true until it commits.
    pub fn begin(db: &'a Connection, writes: bool) -> rusqlite::Result<Self> {
        db.prepare_cached(if writes { "BEGIN IMMEDIATE" } else { "BEGIN" })?.execute([])?;
        Ok(Self(db))
    }

    pub fn commit(self) -> rusqlite::Result<()> {
        self.0.prepare_cached("COMMIT")?.execute([]).map(drop)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if !self.0.is_autocommit() {
            let _ = self.0.execute_batch("ROLLBACK");
        }
    }
}

/// Cached statements in one call.
pub trait Queries {
    fn run(&self, sql: &str, parameters: impl rusqlite::Params) -> rusqlite::Result<usize>;

    fn all<T>(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        read: impl FnMut(&rusqlite::Row) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<Vec<T>>;

    fn first<T>(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        read: impl FnOnce(&rusqlite::Row) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<Option<T>>;
}

impl Queries for Connection {
    fn run(&self, sql: &str, parameters: impl rusqlite::Params) -> rusqlite::Result<usize> {
        self.prepare_cached(sql)?.execute(parameters)
    }

    fn all<T>(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        read: impl FnMut(&rusqlite::Row) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<Vec<T>> {
        self.prepare_cached(sql)?.query_map(parameters, read)?.collect()
    }

    fn first<T>(
        &self,
        sql: &str,
        parameters: impl rusqlite::Params,
        read: impl FnOnce(&rusqlite::Row) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<Option<T>> {
        rusqlite::OptionalExtension::optional(self.prepare_cached(sql)?.query_row(parameters, read))
    }
}

/// A column that holds JSON. A value that would not read back is refused, as it would spoil the store.
#[derive(Debug)]
pub struct Json<'a, T>(pub &'a T);

impl<T: serde::Serialize + serde::de::DeserializeOwned> rusqlite::ToSql for Json<'_, T> {
    fn to_sql(&self, target: rusqlite::types::Assign) -> rusqlite::Result<()> {
        let unfit = |cause: &dyn std::fmt::Display| {
            rusqlite::Error::SqliteFailure(
                rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_CONSTRAINT),
                Some(format!("a record cannot be stored: {cause}")),
            )
        };
        let text = serde_json::to_string(self.0).map_err(|error| unfit(&error))?;
        serde_json::from_str::<T>(&text).map_err(|_| unfit(&"it would not read back"))?;
        text.into_sql(target)
    }
}

/// Reads a column that was written as [`Json`].
pub fn json<T: serde::de::DeserializeOwned>(row: &rusqlite::Row, column: usize) -> rusqlite::Result<T> {
    // serde's own message may quote the value, which could be a key.
    serde_json::from_str(row.get_ref(column)?.as_str()?)
        .map_err(|error| damaged(format!("a record is unreadable at column {}", error.column())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_that_would_not_read_back_is_not_stored() {
        let db = Connection::open_in_memory().unwrap();
        db.execute_batch("CREATE TABLE t (value TEXT)").unwrap();
        db.run("INSERT INTO t VALUES (?)", [Json(&1.5)]).unwrap();
        // JSON has no NaN: it is written as null, which is no number.
        let error = db.run("UPDATE t SET value = ?", [Json(&f64::NAN)]).unwrap_err();
        assert_eq!(
            StoreError::sqlite(None, &error).to_string(),
            "the store in memory: a record cannot be stored: it would not read back"
        );
        assert_eq!(db.all("SELECT value FROM t", [], |row| json::<f64>(row, 0)).unwrap(), [1.5]);
    }
}
