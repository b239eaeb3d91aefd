//! What can go wrong outside an APDU.

use srm_core::AtrError;
use srm_core::pki::PkiError;
use srm_io::StoreError;

/// Why a card could not be made, opened, served or controlled.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Atr(#[from] AtrError),
    #[error(transparent)]
    Pki(#[from] PkiError),
    #[error("not a usable card image: {0}")]
    Image(String),
    #[error("{action}: {source}")]
    Io { action: String, source: std::io::Error },
    /// The request cannot be met; the text says why.
    #[error("{0}")]
    Refused(String),
}
