//! Rights: converting, issuing and reading them.

use std::io::Read;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use srm_client::core::{self, Asset, Period, Random};
use srm_client::formats::dcf::Packer;
use srm_client::formats::rel::Offer;
use srm_client::formats::{MAX_DOCUMENT, Terms};
use srm_client::{ContentKey, Keys, Time};

use crate::errors::{Result, bad_value};
use crate::limits::Limits;

/// A document's bytes, or the path of its file.
#[derive(FromPyObject)]
pub(crate) enum BytesOrPath {
    #[pyo3(annotation = "bytes")]
    Bytes(PyBackedBytes),
    #[pyo3(annotation = "path")]
    File(PathBuf),
}

impl BytesOrPath {
    /// Reads one byte past the limit at most; the format's reader then refuses it.
    pub(crate) fn read(&self) -> Result<Vec<u8>> {
        let path = match self {
            Self::Bytes(bytes) => return Ok(bytes.to_vec()),
            Self::File(path) => path,
        };
        let mut bytes = Vec::new();
        open(path)?.take(MAX_DOCUMENT as u64 + 1).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

pub(crate) fn open(path: &std::path::Path) -> std::io::Result<std::fs::File> {
    std::fs::File::open(path).map_err(|error| in_file(path, &error))
}

pub(crate) fn in_file(path: &std::path::Path, error: &std::io::Error) -> std::io::Error {
    std::io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

pub(crate) fn time_or_now(at: Option<SystemTime>) -> Time {
    at.unwrap_or_else(SystemTime::now).into()
}

/// DRM time has no fractions, and dropping one could change what is granted.
pub(crate) fn seconds(length: Duration) -> Result<u64> {
    if length.subsec_nanos() == 0 {
        Ok(length.as_secs())
    } else {
        Err(bad_value("a duration must be whole seconds"))
    }
}

pub(crate) fn wear(
    rights: &Rights,
    uses_left: Option<u32>,
    time_left: Option<Duration>,
    started: Option<SystemTime>,
) -> Result<srm_client::Rights> {
    let mut wear = srm_lab::Wear::default();
    wear.uses_left = uses_left;
    wear.seconds_left = time_left.map(seconds).transpose()?;
    wear.started = started.map(Into::into);
    Ok(wear.apply(&rights.0)?)
}

pub(crate) fn key_bytes(key: Option<&ContentKey>) -> Option<Vec<u8>> {
    key.map(|key| key.as_bytes().into())
}

/// Rights with their state, as the Extended State Format holds them. `bytes(esf)` gives that form.
#[pyclass(module = "vsrm", frozen, eq)]
#[derive(Clone, PartialEq)]
pub(crate) struct Esf(pub core::Esf);

#[pymethods]
impl Esf {
    #[new]
    fn new(data: &[u8]) -> Result<Self> {
        Ok(Self(core::Esf::from_bytes(data)?))
    }

    /// The rights id. Several ESFs may share one.
    #[getter]
    fn id(&self) -> &str {
        self.0.id.as_str()
    }

    /// The content that it covers.
    #[getter]
    fn content_ids(&self) -> Vec<&str> {
        self.0.assets.iter().map(|asset| asset.content_id.as_str()).collect()
    }

    /// The least that is left of its counts, or None.
    #[getter]
    fn uses_left(&self) -> Option<u32> {
        self.0.uses_left()
    }

    /// The least that is left of its accumulated times, or None.
    #[getter]
    fn time_left(&self) -> Option<Duration> {
        self.0.seconds_left().map(Duration::from_secs)
    }

    /// What is left of an action, for each permission that has it.
    #[pyo3(signature = (action="play"))]
    fn limits(&self, action: &str) -> Result<Vec<Limits>> {
        let action = action.parse().map_err(bad_value)?;
        Ok(srm_client::Limits::of_action(&self.0, action).map(Limits).collect())
    }

    /// The key of some content. An ESF from a listing or a receipt has none.
    fn key(&self, content_id: &str) -> Option<Vec<u8>> {
        key_bytes(self.0.key(&content_id.into()))
    }

    /// All its fields but the keys, as `vsrm convert --json` names them.
    fn to_dict<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyAny>> {
        Ok(py
            .import("json")?
            .call_method1("loads", (serde_json::to_string(&self.0.clone().without_keys())?,))?)
    }

    fn __bytes__(&self) -> Result<Vec<u8>> {
        Ok(self.0.to_bytes()?)
    }

    fn __repr__(&self) -> String {
        let terms =
            self.0.describe(time_or_now(None)).into_iter().map(|(action, left)| format!("{action}: {left}"));
        format!("<Esf {} ({})>", self.0.id, terms.collect::<Vec<_>>().join("; "))
    }
}

/// One rights object, as ESFs.
#[pyclass(module = "vsrm", frozen)]
pub(crate) struct Rights(pub srm_client::Rights);

#[pymethods]
impl Rights {
    /// The rights id.
    #[getter]
    fn id(&self) -> &str {
        self.0.id().as_str()
    }

    /// One for each set of assets that permissions cover.
    #[getter]
    fn esfs(&self) -> Vec<Esf> {
        self.0.esfs().iter().cloned().map(Esf).collect()
    }

    /// Whether the issuer's protection was checked.
    #[getter]
    fn verified(&self) -> bool {
        self.0.is_verified()
    }

    /// What was withheld or approximated.
    #[getter]
    fn warnings(&self) -> Vec<String> {
        [self.0.warnings(), &self.0.lost_in_esf()].concat()
    }

    /// A REL document of these rights as they were issued, with the keys in the clear.
    fn to_rel(&self) -> Result<Vec<u8>> {
        Ok(self.offer()?.to_rel(None)?.into())
    }

    fn __repr__(&self) -> String {
        format!("<Rights {}>", self.0.id())
    }
}

impl Rights {
    pub(crate) fn offer(&self) -> Result<Offer> {
        match (self.0.esfs(), self.0.parents()) {
            ([esf], []) => Ok(Offer::new(esf.clone())),
            _ => Err(bad_value("only rights of one ESF and no parent can be written as REL")),
        }
    }
}

/// The rights in a document whose keys are in the clear. For protected rights, see `Agent.convert`.
#[pyfunction]
pub(crate) fn convert(py: Python, source: BytesOrPath) -> Result<Vec<Rights>> {
    let all =
        py.detach(|| Result::Ok(srm_client::convert(&source.read()?, &Keys::new(time_or_now(None)))?))?;
    Ok(all.into_iter().map(Rights).collect())
}

/// Test rights to some content. They grant "play" unless `actions` says otherwise, and get a new id and key unless
/// those are given. `timed_count` is a number of uses and the rendering time after which one counts.
#[pyfunction]
#[pyo3(signature = (
    content_id, *, id=None, key=None, actions=None, count=None, timed_count=None, start=None, end=None, interval=None,
    accumulated=None, individuals=None, systems=None, shared=false
))]
#[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
pub(crate) fn issue(
    content_id: &str,
    id: Option<String>,
    key: Option<&[u8]>,
    actions: Option<Vec<String>>,
    count: Option<u32>,
    timed_count: Option<(u32, Duration)>,
    start: Option<SystemTime>,
    end: Option<SystemTime>,
    interval: Option<Duration>,
    accumulated: Option<Duration>,
    individuals: Option<Vec<String>>,
    systems: Option<Vec<String>>,
    shared: bool,
) -> Result<Rights> {
    let period =
        |length: Option<Duration>| length.map(|length| seconds(length).map(Period::from_seconds)).transpose();
    let mut terms = Terms::default();
    for action in actions.unwrap_or(vec!["play".into()]) {
        terms.actions.push(action.parse().map_err(bad_value)?);
    }
    if let Some((count, timer)) = timed_count {
        terms.timed_count =
            Some((count, seconds(timer)?.try_into().map_err(|_| bad_value("the timer is too long"))?));
    }
    terms.count = count;
    terms.from = start.map(Time::from);
    terms.until = end.map(Time::from);
    terms.interval = period(interval)?;
    terms.accumulated = period(accumulated)?;
    terms.individuals = individuals.unwrap_or_default();
    terms.systems = systems.unwrap_or_default();
    terms.shared = shared;

    let random = &mut Random::system();
    let mut esf = core::Esf::new(id.unwrap_or_else(|| format!("ro-{}", core::OperationId(random.array()))));
    esf.assets.push(Asset::new(content_id, ContentKey::new(key.unwrap_or(&random.array::<16>()))?));
    esf.permissions = terms.permissions();
    Ok(Rights(srm_client::Rights::from_esfs(vec![esf])?))
}

/// `content` as a DCF file, encrypted under a key of 16 bytes.
#[pyfunction]
pub(crate) fn pack(py: Python, content: &[u8], content_id: &str, key: &[u8]) -> Result<Vec<u8>> {
    let key: [u8; 16] = key.try_into().map_err(|_| bad_value("the key must be 16 bytes"))?;
    let mut file = Vec::new();
    py.detach(|| {
        Packer::new(content_id, key.into()).write(
            content,
            content.len() as u64,
            &mut file,
            &mut Random::system(),
        )
    })?;
    Ok(file)
}
