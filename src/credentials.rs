//! Keys and certificates that users bring.

use std::path::{Path, PathBuf};

use srm_core::pki::{Certificate, Crl, Identity, PrivateKey, Trust};
use srm_lab::Home;

use crate::failure::{InFile, Outcome};
use crate::files;

#[derive(clap::Args)]
#[command(next_help_heading = "Your own PKI (PEM or DER)")]
pub(crate) struct OwnPki {
    /// The RSA private key
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// Its certificate, then any intermediate ones
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Vec<PathBuf>,
    /// The authority that peers must lead to [default: the home's]
    #[arg(long, value_name = "FILE", requires = "key")]
    anchor: Option<PathBuf>,
    /// A revocation list
    #[arg(long, value_name = "FILE", requires = "key")]
    crl: Vec<PathBuf>,
}

impl OwnPki {
    pub(crate) fn load(&self, home: &Home) -> Outcome<Option<(Identity, Trust)>> {
        let Some(path) = &self.key else { return Ok(None) };
        let identity = Identity::new(
            PrivateKey::load(&files::read_unmarked(path)?).in_file(path)?,
            certificates(&self.cert)?,
        )
        .in_file(path)?;
        let mut trust = self.anchor.as_deref().map_or_else(|| Ok(home.trust()?), anchor)?;
        for path in &self.crl {
            trust.accept(crl(path)?, identity.chain()).in_file(path)?;
        }
        Ok(Some((identity, trust)))
    }
}

pub(crate) fn certificates(paths: &[impl AsRef<Path>]) -> Outcome<Vec<Certificate>> {
    let load = |path: &Path| Certificate::load(&files::read_unmarked(path)?).in_file(path);
    Ok(paths.iter().map(|path| load(path.as_ref())).collect::<Outcome<Vec<_>>>()?.concat())
}

/// The first in the file.
pub(crate) fn certificate(path: &Path) -> Outcome<Certificate> {
    Ok(certificates(&[path])?.swap_remove(0))
}

pub(crate) fn anchor(path: &Path) -> Outcome<Trust> {
    certificate(path).map(Trust::new)
}

pub(crate) fn crl(path: &Path) -> Outcome<Crl> {
    Crl::load(&files::read_unmarked(path)?).in_file(path)
}
