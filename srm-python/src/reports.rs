//! What the agent answers with.

use std::time::Duration;

use pyo3::prelude::*;
use srm_client::{ContentKey, Error, Reason, UseState};

use crate::limits::Limits;
use crate::rights::{Esf, key_bytes};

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

/// Whether content can be used now, and on what terms. It is true if it can.
#[pyclass(module = "vsrm", frozen, get_all)]
pub(crate) struct Availability {
    /// Why it cannot be used, as the `reason` of an exception; None if it can.
    refusal: Option<&'static str>,
    /// The action that the answer is about.
    action: &'static str,
    /// The rights that would pay, or that refuse; None if there are none, or the content needs none.
    rights_id: Option<String>,
    /// Where they are: "card" or "device".
    place: Option<String>,
    /// Whether a use has them now.
    locked: bool,
    /// What is left of them.
    limits: Limits,
}

#[pymethods]
impl Availability {
    fn __bool__(&self) -> bool {
        self.refusal.is_none()
    }

    fn __repr__(&self) -> String {
        format!("<Availability of {}: {}>", self.action, self.refusal.unwrap_or("usable"))
    }
}

impl From<srm_client::Availability> for Availability {
    fn from(found: srm_client::Availability) -> Self {
        let (rights_id, place) =
            found.rights.map(|(id, place)| (id.as_str().into(), place.to_string())).unzip();
        Self {
            refusal: found.refusal.as_ref().map(Error::reason).map(Reason::name),
            action: found.action.name(),
            rights_id,
            place,
            locked: found.locked,
            limits: Limits(found.limits),
        }
    }
}

/// Rights that were installed.
#[pyclass(module = "vsrm", frozen, get_all)]
pub(crate) struct Installed {
    /// The rights id.
    pub id: String,
    /// What the conversion and the install withheld or approximated.
    pub warnings: Vec<String>,
}

/// A step that is under way, or that waits for its card.
#[pyclass(module = "vsrm", frozen, get_all)]
pub(crate) struct Unfinished {
    /// The rights that it is about.
    rights_id: String,
    /// "install", "use", "move to card" or "move to device".
    step: &'static str,
    /// The id of the card that can settle it; None for a use on the device.
    card: Option<String>,
}

impl From<srm_client::Pending> for Unfinished {
    fn from(step: srm_client::Pending) -> Self {
        Self {
            rights_id: step.ro_id.as_str().into(),
            step: step.step,
            card: step.card.map(|id| id.to_string()),
        }
    }
}

/// Where a use stands.
#[pyclass(module = "vsrm", frozen, get_all)]
pub(crate) struct UseStatus {
    /// "rendering", "paused", "waiting" or "ended". Time counts only in the first.
    state: &'static str,
    /// Why rendering must stop, as the `reason` of an exception; None while it may go on.
    stop: Option<&'static str>,
    /// How much longer rendering may go on; None for no limit.
    remaining: Option<Duration>,
    /// The rendering time so far.
    rendered: Duration,
}

impl From<srm_client::UseStatus> for UseStatus {
    fn from(status: srm_client::UseStatus) -> Self {
        let state = match status.state {
            UseState::Rendering => "rendering",
            UseState::Paused => "paused",
            UseState::Waiting => "waiting",
            _ => "ended",
        };
        Self {
            state,
            stop: status.stop.map(Reason::name),
            remaining: status.remaining,
            rendered: status.rendered,
        }
    }
}
