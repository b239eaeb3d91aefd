//! The device that `vsrm agent` acts as.

use std::path::PathBuf;

use srm_client::{Device, Settings};
use srm_core::Time;
use srm_core::pki::{Certificate, Identity, PrivateKey, Trust};

use crate::credentials;
use crate::error::{CliError, CliResult, Exit, InFile};

/// A file's content, or a field of a session's request.
pub(super) struct Pem {
    pub name: PathBuf,
    pub bytes: Vec<u8>,
}

pub(super) struct Pems {
    pub key: Option<Pem>,
    pub cert: Option<Pem>,
    pub anchor: Option<Pem>,
    pub crl: Option<Pem>,
}

pub(super) struct Store {
    /// Without one, the device is in memory.
    folder: Option<PathBuf>,
    device: Option<Device>,
    /// Making a key is slow, and an open card never sees it.
    uncertified: Option<Settings>,
}

impl Pems {
    fn settings(&self, time: Time) -> CliResult<Option<Settings>> {
        let (Some(key), Some(cert), Some(anchor)) = (&self.key, &self.cert, &self.anchor) else {
            return Ok(None);
        };
        let certificates = |pem: &Pem| Certificate::load(&pem.bytes).in_file(&pem.name);
        let private = PrivateKey::load(&key.bytes).in_file(&key.name)?;
        let identity = Identity::from_bundle(private, certificates(cert)?).in_file(&cert.name)?;
        let mut trust = Trust::from_bundle(&certificates(anchor)?).in_file(&anchor.name)?;
        if let Some(list) = &self.crl {
            for crl in credentials::usable_crls(&list.bytes, &list.name, time)? {
                trust.accept(crl, identity.chain()).in_file(&list.name)?;
            }
        }
        Ok(Some(Settings::new(identity, trust)))
    }
}

impl Store {
    pub(super) fn new(folder: Option<PathBuf>) -> Self {
        Self { folder, device: None, uncertified: None }
    }

    fn path(&self) -> Option<PathBuf> {
        self.folder.as_ref().map(|folder| folder.join("device.db"))
    }

    /// Forgets the device and all its rights.
    pub(super) fn wipe(&mut self) -> CliResult {
        self.device = None;
        match self.path() {
            Some(path) if path.exists() => Ok(srm_io::database::delete(&path)?),
            _ => Ok(()),
        }
    }

    /// The device, which is made if need be, with these credentials.
    pub(super) fn device(&mut self, pems: &Pems, time: Time) -> CliResult<Device> {
        let given = pems.settings(time)?;
        let device = match (self.device.clone(), self.path()) {
            (Some(device), _) => device,
            (None, Some(path)) if path.exists() => Device::open(&path)?,
            (None, _) => self.create(given.as_ref())?,
        };
        self.device = Some(device.clone());
        let Some(given) = given else { return Ok(device) };
        let held = device.settings()?;
        if held.identity.id() != given.identity.id() {
            let failure = CliError::new(Exit::Failed, "it is the store of a device with another key");
            return Err(failure.in_file(&self.path().unwrap_or("the session's memory".into())));
        }
        let mut trust = given.trust;
        trust.merge(&held.trust);
        if trust != held.trust || held.identity.chain() != given.identity.chain() {
            device.configure(|settings| {
                settings.trust = trust;
                settings.identity = given.identity;
            })?;
        }
        Ok(device)
    }

    fn create(&mut self, given: Option<&Settings>) -> CliResult<Device> {
        let place = self.folder.clone().zip(self.path());
        let settings = match (given, &mut self.uncertified) {
            (Some(given), _) => given,
            (None, Some(made)) => made,
            (None, unmade) => unmade.insert(Settings::uncertified()?),
        };
        let Some((folder, path)) = place else { return Ok(Device::in_memory(settings)?) };
        srm_io::file::create_private_dir(&folder).in_file(&folder)?;
        Ok(Device::create(&path, settings)?)
    }
}
