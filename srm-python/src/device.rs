//! A device's store.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use pyo3::prelude::*;
use srm_client::formats::Domain;
use srm_client::{Assume, Settings};

use crate::errors::{Result, bad_value};
use crate::reports::Unfinished;
use crate::rights::{BytesOrPath, Rights, wear};

/// A device: its key, its own rights and its journal. `Device(path)` opens one that exists.
#[pyclass(module = "vsrm", frozen)]
pub(crate) struct Device(pub srm_client::Device);

#[pymethods]
impl Device {
    #[new]
    fn new(py: Python, path: PathBuf) -> Result<Self> {
        Ok(Self(py.detach(|| srm_client::Device::open(path))?))
    }

    /// A new device from PEM or DER, in a new file at `path` or else in memory.
    #[staticmethod]
    #[pyo3(signature = (key, certificate, anchor, *, path=None))]
    fn create(
        py: Python,
        key: BytesOrPath,
        certificate: BytesOrPath,
        anchor: BytesOrPath,
        path: Option<PathBuf>,
    ) -> Result<Self> {
        py.detach(|| {
            let settings = Settings::from_pem(&key.read()?, &certificate.read()?, &anchor.read()?)?;
            Ok(Self(match path {
                Some(path) => srm_client::Device::create(path, &settings)?,
                None => srm_client::Device::in_memory(&settings)?,
            }))
        })
    }

    /// The id by which cards know it.
    #[getter]
    fn id(&self, py: Python) -> Result<Vec<u8>> {
        Ok(py.detach(|| self.0.settings())?.identity.id().0.into())
    }

    /// Its key, certificate and anchor as PEM text, by file name.
    fn pem_files(&self, py: Python) -> Result<std::collections::BTreeMap<&'static str, String>> {
        Ok(srm_lab::pem_files(&py.detach(|| self.0.settings())?).into_iter().collect())
    }

    /// Stores what is given. Identities and systems are for agents that are made later; the rest binds all at once.
    #[pyo3(signature = (*, identities=None, systems=None, crl=None, refuse_unverified=None))]
    fn configure(
        &self,
        py: Python,
        identities: Option<Vec<String>>,
        systems: Option<Vec<String>>,
        crl: Option<BytesOrPath>,
        refuse_unverified: Option<bool>,
    ) -> Result {
        py.detach(|| {
            let crl = crl.map(|crl| crl.read()).transpose()?;
            self.0.configure(|settings| {
                crl.iter().try_for_each(|crl| settings.accept_lists(crl))?;
                settings.identities = identities.unwrap_or(settings.identities.clone());
                settings.systems = systems.unwrap_or(settings.systems.clone());
                settings.refuse_unverified = refuse_unverified.unwrap_or(settings.refuse_unverified);
                Ok(())
            })?
        })
    }

    /// Joins a domain, whose id ends in the three digits of its generation. Its key has 16 bytes.
    fn join_domain(&self, py: Python, id: &str, key: &[u8]) -> Result {
        let domain = Domain::new(id, key.try_into().map_err(|_| bad_value("the key must be 16 bytes"))?);
        Ok(py.detach(|| self.0.configure(|settings| settings.join(domain)))?)
    }

    /// Registers a broadcast keyset. `issuer` is the certificate that verifies signed objects. `signed_only` needs it,
    /// and refuses objects that have only a MAC.
    #[pyo3(signature = (keyset, *, issuer=None, signed_only=false))]
    fn register_keyset(
        &self,
        py: Python,
        keyset: BytesOrPath,
        issuer: Option<BytesOrPath>,
        signed_only: bool,
    ) -> Result {
        py.detach(|| {
            let issuer = issuer.map(|issuer| issuer.read()).transpose()?;
            Ok(self.0.register_keyset(&keyset.read()?, issuer.as_deref(), signed_only)?)
        })
    }

    /// The steps that are under way, or that wait for their card.
    fn unfinished(&self, py: Python) -> Result<Vec<Unfinished>> {
        Ok(py.detach(|| self.0.pending())?.into_iter().map(Unfinished::from).collect())
    }

    /// Ends the unfinished steps of these rights, whose card is gone for good. With `on_card` the device deletes its
    /// copy, and the rights are lost if the card never got them. Without, they exist twice if it did.
    #[pyo3(signature = (rights_id, *, on_card))]
    fn abandon(&self, py: Python, rights_id: &str, on_card: bool) -> Result {
        let assume = if on_card { Assume::OnCard } else { Assume::NotOnCard };
        Ok(py.detach(|| self.0.abandon(&rights_id.into(), assume))?)
    }

    /// As `Card.place`, on the device.
    #[pyo3(signature = (rights, *, uses_left=None, time_left=None, started=None))]
    fn place(
        &self,
        py: Python,
        rights: &Rights,
        uses_left: Option<u32>,
        time_left: Option<Duration>,
        started: Option<SystemTime>,
    ) -> Result {
        let worn = wear(rights, uses_left, time_left, started)?;
        Ok(py.detach(|| self.0.place(&worn))?)
    }
}
