//! Keys and certificates that users bring.

use std::path::{Path, PathBuf};

use srm_core::Time;
use srm_core::pki::{Certificate, Crl, Identity, PrivateKey, Role, Trust};

use crate::context::Context;
use crate::error::{CliError, CliResult, InFile, shown};
use crate::files;

/// A flag that conflicts with `--key` must name them all: clap waives `requires` for a flag that is ruled out.
pub(crate) const OWN_PKI: [&str; 5] = ["key", "cert", "anchor", "crl", "unchecked"];

#[derive(clap::Args)]
#[command(next_help_heading = "Your own PKI (PEM or DER)")]
pub(crate) struct OwnPki {
    /// The RSA private key
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// Its certificate and any intermediate ones, in any order (repeatable)
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Vec<PathBuf>,
    /// The authorities that it and its peers must lead to [default: the home's]
    #[arg(long, value_name = "FILE", requires = "key")]
    anchor: Option<PathBuf>,
    /// Revocation lists (repeatable)
    #[arg(long, value_name = "FILE", requires = "key")]
    crl: Vec<PathBuf>,
    /// Accept a certificate that peers should refuse, to test that they do
    #[arg(long, requires = "key")]
    unchecked: bool,
    /// Instead, make a certificate that peers will refuse for this reason
    #[arg(long, conflicts_with_all = OWN_PKI, value_parser = crate::values::flaw())]
    flaw: Option<srm_lab::Flaw>,
}

impl OwnPki {
    pub(crate) fn load(&self, role: Role, name: &str, cx: &Context) -> CliResult<Option<(Identity, Trust)>> {
        if let Some(flaw) = self.flaw {
            let home = cx.home()?;
            return Ok(Some((home.flawed(role, name, flaw)?, home.trust()?)));
        }
        let Some(path) = &self.key else { return Ok(None) };
        let key = PrivateKey::load(&files::read_unmarked(path)?).in_file(path)?;
        let bundle = certificates(&self.cert)?;
        let identity = Identity::from_bundle(key, bundle.clone()).in_file(path)?;
        let mut trust = match &self.anchor {
            Some(path) => anchor(path)?,
            None => cx.home()?.trust()?,
        };
        for path in &self.crl {
            for crl in crls(path, cx.now())? {
                trust.accept(crl, &bundle).in_file(path)?;
            }
        }
        if !self.unchecked {
            check_chain(&identity, &trust, role, cx).in_file(&self.cert[0])?;
        }
        Ok(Some((identity, trust)))
    }
}

/// Dates and revocations depend on the moment, so they only draw a warning.
fn check_chain(identity: &Identity, trust: &Trust, role: Role, cx: &Context) -> CliResult {
    trust.verify_structure(identity.chain(), role).map_err(|error| {
        let hint = "the chain is made of --cert and --anchor, and --unchecked takes it as it is";
        CliError::from(error).with_hint(Some(hint))
    })?;
    if let Err(error) = trust.verify(identity.chain(), role, cx.now()) {
        warn!("peers will refuse it at this time: {error}");
    }
    Ok(())
}

pub(crate) fn certificates(paths: &[impl AsRef<Path>]) -> CliResult<Vec<Certificate>> {
    let load = |path: &Path| Certificate::load(&files::read_unmarked(path)?).in_file(path);
    Ok(paths.iter().map(|path| load(path.as_ref())).collect::<CliResult<Vec<_>>>()?.concat())
}

/// The first in the file that has signed none of the others.
pub(crate) fn certificate(path: &Path) -> CliResult<Certificate> {
    let mut bundle = certificates(&[path])?;
    let is_issuer = |one: &Certificate| bundle.iter().any(|other| other != one && other.is_signed_by(one));
    let own = bundle.iter().position(|one| !is_issuer(one)).unwrap_or(0);
    Ok(bundle.swap_remove(own))
}

pub(crate) fn anchor(path: &Path) -> CliResult<Trust> {
    Trust::from_bundle(&certificates(&[path])?).in_file(path)
}

/// The lists in a file that can be applied now. Others are passed over with a warning, unless there is none besides.
pub(crate) fn crls(path: &Path, drm_time: Time) -> CliResult<Vec<Crl>> {
    usable_crls(&files::read_unmarked(path)?, path, drm_time)
}

/// The same for lists that have been read from `path`.
pub(crate) fn usable_crls(bytes: &[u8], path: &Path, drm_time: Time) -> CliResult<Vec<Crl>> {
    let now = drm_time.max(std::time::SystemTime::now().into());
    let mut usable = Vec::new();
    let mut refusals = Vec::new();
    for crl in Crl::load_all(bytes).in_file(path)? {
        match crl.check_usable(now) {
            Ok(()) => usable.push(crl),
            Err(error) => refusals.push(error),
        }
    }
    if usable.is_empty() && !refusals.is_empty() {
        return Err(refusals.remove(0)).in_file(path);
    }
    refusals.iter().for_each(|error| warn!("{}: one list is passed over: {error}", shown(path)));
    Ok(usable)
}
