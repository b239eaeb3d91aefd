//! What can go wrong outside an APDU.

use srm_core::AtrError;
use srm_core::pki::PkiError;
use srm_io::StoreError;

/// Why a card could not be made, opened, served or controlled.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The card's store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The ATR is not valid.
    #[error(transparent)]
    Atr(#[from] AtrError),
    /// A key, a certificate or a revocation list was not accepted.
    #[error(transparent)]
    Pki(#[from] PkiError),
    /// An image is malformed, inconsistent or from a newer version.
    #[error("not a usable card image: {0}")]
    Image(String),
    /// The operating system failed.
    #[error("{action}: {source}")]
    Io {
        /// What was being done.
        action: String,
        /// The cause.
        source: std::io::Error,
    },
    /// The request cannot be met; the text says why.
    #[error("{0}")]
    Refused(String),
}
