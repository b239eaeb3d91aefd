//! Versioned, durable SQLite files.

mod checksum;
mod queries;
mod schema;

use std::path::Path;

pub use queries::{Json, Queries, Transaction, json};
use rusqlite::ErrorCode;
pub use schema::{Database, Schema, companion, delete};
use srm_core::Printable;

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
            place: path
                .map_or("the store in memory".into(), |path| Printable(&path.to_string_lossy()).to_string()),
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

/// Fails unless `column` is true. A query fills it with `sum IS checksum(…)`.
pub fn require_intact(row: &rusqlite::Row, column: usize, what: &str) -> rusqlite::Result<()> {
    if row.get(column)? { Ok(()) } else { Err(damaged(format!("the checksum of {what} is wrong"))) }
}
