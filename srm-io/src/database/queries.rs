//! Transactions, cached statements and columns that hold JSON.

use rusqlite::Connection;

use super::damaged;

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

    fn exists(&self, sql: &str, parameters: impl rusqlite::Params) -> rusqlite::Result<bool> {
        Ok(self.first(sql, parameters, |_| Ok(()))?.is_some())
    }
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

/// A column that holds JSON. A value that would not read back is refused, as it would corrupt the store.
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
    use crate::StoreError;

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
