//! How a command ends without its effect.

use srm_core::StatusWord;
use srm_io::StoreError;

use crate::contact::Lost;

/// Why a command changed nothing.
pub(crate) enum Failure {
    Status(StatusWord),
    Sqlite(rusqlite::Error),
    Store(StoreError),
    Lost(Lost),
}

impl From<StatusWord> for Failure {
    fn from(status: StatusWord) -> Self {
        Self::Status(status)
    }
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}
