//! A device and its agent.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use pyo3::prelude::*;
use srm_client::transport::Socket;
use srm_client::{Action, Address, Clock, ContentKey, Options, Place, Settings, SharedAgent};

use crate::errors::{Result, bad_value};
use crate::rights::{Esf, Rights, Source, key_bytes, seconds};
use crate::testbed::wear;
use crate::using::Use;

fn place(name: &str) -> Result<Place> {
    match name {
        "card" => Ok(Place::Card),
        "device" => Ok(Place::Device),
        _ => Err(bad_value("a place is \"card\" or \"device\"")),
    }
}

fn action(name: &str) -> Result<Action> {
    name.parse().map_err(bad_value)
}

/// A socket's path, or HOST:PORT as text.
#[derive(FromPyObject)]
pub(crate) enum Where {
    #[pyo3(annotation = "str")]
    Text(String),
    #[pyo3(annotation = "path")]
    File(PathBuf),
}

impl Where {
    pub(crate) fn socket(self, card: Option<&str>) -> Result<Socket> {
        let address = match self {
            Self::Text(text) => text.parse().map_err(bad_value)?,
            Self::File(path) => Address::Unix(path),
        };
        Ok(Socket::new(address, card))
    }
}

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
        key: Source,
        certificate: Source,
        anchor: Source,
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

    /// Stores what is given, for agents that are made later.
    #[pyo3(signature = (*, identities=None, systems=None, crl=None))]
    fn configure(
        &self,
        py: Python,
        identities: Option<Vec<String>>,
        systems: Option<Vec<String>>,
        crl: Option<Source>,
    ) -> Result {
        py.detach(|| {
            let crl = crl.map(|crl| crl.read()).transpose()?;
            self.0.configure(|settings| {
                crl.iter().try_for_each(|crl| settings.accept_lists(crl))?;
                settings.identities = identities.unwrap_or(settings.identities.clone());
                settings.systems = systems.unwrap_or(settings.systems.clone());
                Ok(())
            })?
        })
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

/// One ESF, without its keys, and where it is.
#[pyclass(module = "vsrm", frozen, get_all)]
pub(crate) struct Holding {
    /// "card" or "device".
    pub place: String,
    /// Its state.
    pub esf: Esf,
    /// Whether the issuer's protection was checked.
    pub verified: bool,
    /// Whether a use has it.
    pub locked: bool,
    /// Whether it is disabled until its move has ended.
    pub moving: bool,
}

#[pymethods]
impl Holding {
    fn __repr__(&self) -> String {
        format!("<Holding {} on the {}>", self.esf.0.id, self.place)
    }
}

impl From<srm_client::Holding> for Holding {
    fn from(holding: srm_client::Holding) -> Self {
        let srm_client::Holding { place, esf, verified, locked, moving, .. } = holding;
        Self { place: place.to_string(), esf: Esf(esf), verified, locked, moving }
    }
}

/// A use that is paid for.
#[pyclass(module = "vsrm", frozen)]
#[derive(Clone)]
pub(crate) struct Receipt(pub Option<ContentKey>, pub srm_client::Receipt);

#[pymethods]
impl Receipt {
    /// The content key, if the rights carry one.
    #[getter]
    fn key(&self) -> Option<Vec<u8>> {
        key_bytes(self.0.as_ref())
    }

    /// What was charged for. Less than was asked means that the rights ran out.
    #[getter]
    fn rendered(&self) -> Duration {
        Duration::from_secs(self.1.rendered)
    }

    /// "card" or "device".
    #[getter]
    fn place(&self) -> String {
        self.1.place.to_string()
    }

    /// The rights afterwards.
    #[getter]
    fn state(&self) -> Esf {
        Esf(self.1.state.clone())
    }

    fn __repr__(&self) -> String {
        format!("<Receipt for {} s by {} on the {}>", self.1.rendered, self.1.state.id, self.1.place)
    }
}

/// Rights, or a document that holds some.
#[derive(FromPyObject)]
enum Installable {
    #[pyo3(annotation = "Rights")]
    Rights(Py<Rights>),
    #[pyo3(annotation = "bytes | path")]
    Document(Source),
}

/// A DRM agent on one device, with at most one card. With `at`, its clock stands at that time until `advance` moves it.
/// `wait` is how long it waits for locked rights.
#[pyclass(module = "vsrm", frozen)]
pub(crate) struct Agent {
    agent: SharedAgent,
    clock: Clock,
}

#[pymethods]
impl Agent {
    #[new]
    #[pyo3(signature = (device, *, at=None, wait=None, require_secure=false))]
    fn new(
        py: Python,
        device: &Device,
        at: Option<SystemTime>,
        wait: Option<Duration>,
        require_secure: bool,
    ) -> Result<Self> {
        let clock = at.map_or_else(Clock::system, |at| Clock::fixed(at.into()));
        let mut options = Options::default();
        options.clock = clock.clone();
        options.lock_wait = wait.unwrap_or(options.lock_wait);
        options.require_secure = require_secure;
        Ok(Self { agent: py.detach(|| srm_client::Agent::new(device.0.clone(), options))?.into(), clock })
    }

    /// Authenticates the card at a socket, and settles what the device left open with it.
    #[pyo3(signature = (address, *, card=None))]
    fn connect(&self, py: Python, address: Where, card: Option<&str>) -> Result {
        let socket = address.socket(card)?;
        self.with(py, |agent| agent.connect(socket).map(drop))
    }

    /// Lets time pass without waiting.
    fn advance(&self, by: Duration) {
        self.clock.advance(by);
    }

    /// The rights in a document, also those that are protected for this device.
    fn convert(&self, py: Python, source: Source) -> Result<Vec<Rights>> {
        let document = py.detach(|| source.read())?;
        Ok(self
            .with(py, |agent| Ok(srm_client::convert(&document, &agent.keys())?))?
            .into_iter()
            .map(Rights)
            .collect())
    }

    /// Stores rights, or all those of a document.
    #[pyo3(signature = (rights, to="card"))]
    fn install(&self, py: Python, rights: Installable, to: &str) -> Result {
        let to = place(to)?;
        match rights {
            Installable::Rights(rights) => {
                self.with(py, |agent| agent.install(&rights.get().0, to).map(drop))
            }
            Installable::Document(source) => {
                let document = py.detach(|| source.read())?;
                self.with(py, |agent| agent.install_document(&document, to).map(drop))
            }
        }
    }

    /// The rights on the card, if there is one, and then those on the device.
    fn holdings(&self, py: Python) -> Result<Vec<Holding>> {
        Ok(self.with(py, srm_client::Agent::list)?.into_iter().map(Holding::from).collect())
    }

    /// One whole use of up to `duration`, decided and charged in one step.
    #[pyo3(signature = (content_id, action="play", duration=None))]
    fn consume(
        &self,
        py: Python,
        content_id: &str,
        action: &str,
        duration: Option<Duration>,
    ) -> Result<Receipt> {
        let action = self::action(action)?;
        let seconds = seconds(duration.unwrap_or_default())?
            .try_into()
            .map_err(|_| bad_value("the duration is too long"))?;
        let (key, receipt) = self.with(py, |agent| agent.consume(&content_id.into(), action, seconds))?;
        Ok(Receipt(key, receipt))
    }

    /// Begins a metered use, for a `with` block.
    #[pyo3(name = "use", signature = (content_id, action="play"))]
    fn begin(&self, py: Python, content_id: &str, action: &str) -> Result<Use> {
        let action = self::action(action)?;
        Ok(Use::new(Some(py.detach(|| self.agent.begin(&content_id.into(), action))?), None))
    }

    /// Begins a metered use of a DCF file, whose `read` gives the content.
    #[pyo3(signature = (path, action="play"))]
    fn play(&self, py: Python, path: PathBuf, action: &str) -> Result<Use> {
        let action = self::action(action)?;
        crate::rights::open(&path)?;
        let (using, content) = py.detach(|| self.agent.play(&path, action))?;
        Ok(Use::new(using, Some(content)))
    }

    /// Moves rights with their state to "card" or "device".
    #[pyo3(name = "move")]
    fn move_rights(&self, py: Python, rights_id: &str, to: &str) -> Result {
        let to = place(to)?;
        self.with(py, |agent| agent.move_rights(&rights_id.into(), to))
    }

    /// Deletes rights from the card and the device.
    fn remove(&self, py: Python, rights_id: &str) -> Result {
        self.with(py, |agent| agent.remove(&rights_id.into()).map(drop))
    }
}

impl Agent {
    fn with<T: Send>(
        &self,
        py: Python,
        work: impl FnOnce(&mut srm_client::Agent) -> std::result::Result<T, srm_client::Error> + Send,
    ) -> Result<T> {
        Ok(py.detach(|| self.agent.with(work))?)
    }
}
