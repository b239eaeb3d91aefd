//! How a command ends without its effect.

use srm_io::StoreError;

use crate::contact::{Lost, Refusal};

/// Why a command changed nothing.
pub(crate) enum Failure {
    Refused(Refusal),
    Sqlite(rusqlite::Error),
    Store(StoreError),
    Lost(Lost),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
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
