use std::path::{Path, PathBuf};

use srm_core::Printable;
use srm_core::pki::PkiError;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Why the lab did not do what it was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The agent failed or was refused.
    #[error(transparent)]
    Agent(#[from] srm_client::Error),
    /// The card or its daemon failed.
    #[error(transparent)]
    Card(#[from] srm_daemon::Error),
    /// A key, a certificate or a revocation list was not accepted.
    #[error(transparent)]
    Pki(#[from] PkiError),
    /// A file of the home cannot be read or written.
    #[error("{}: {cause}", Printable(&.path.to_string_lossy()))]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// The caller cancelled the run, as on a signal.
    #[error("interrupted")]
    Interrupted,
    /// A suite was asked for a case that it does not have.
    #[error("there is no case \"{}\"", Printable(.0))]
    NoSuchCase(String),
    /// Rights cannot be put into the state that was asked for.
    #[error("{0}")]
    UnfitState(String),
    /// The request cannot be met; the text says why.
    #[error("{0}")]
    Refused(String),
}

impl From<srm_client::transport::TransportError> for Error {
    fn from(error: srm_client::transport::TransportError) -> Self {
        Self::Agent(error.into())
    }
}

impl From<srm_formats::Error> for Error {
    fn from(error: srm_formats::Error) -> Self {
        Self::Agent(error.into())
    }
}

pub(crate) fn in_file<E: std::fmt::Display>(path: &Path) -> impl Fn(E) -> Error {
    move |cause| Error::File { path: path.into(), cause: cause.to_string() }
}
