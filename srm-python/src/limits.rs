//! What is left of an action.

use std::time::Duration;

use pyo3::prelude::*;

/// The constraints on one action. None is no limit of that kind.
#[pyclass(module = "vsrm", frozen)]
#[derive(Clone)]
pub(crate) struct Limits(pub srm_client::Limits);

#[pymethods]
impl Limits {
    /// The least that is left of its counts and timed counts.
    #[getter]
    fn uses_left(&self) -> Option<u32> {
        self.0.uses_left
    }

    /// The rendering time after which a timed count is spent.
    #[getter]
    fn timer(&self) -> Option<Duration> {
        self.0.timer.map(u64::from).map(Duration::from_secs)
    }

    /// The rendering time that is left.
    #[getter]
    fn time_left(&self) -> Option<Duration> {
        self.0.seconds_left.map(Duration::from_secs)
    }

    /// The length of an interval that has not started.
    #[getter]
    fn interval(&self) -> Option<Duration> {
        self.0.interval.map(Duration::from_secs)
    }

    /// The first moment that is allowed.
    #[getter]
    fn start<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.0.start.map(|time| datetime(py, time)).transpose()
    }

    /// The end date, or the end of an interval that has started.
    #[getter]
    fn end<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.0.end.map(|time| datetime(py, time)).transpose()
    }

    fn __repr__(&self) -> String {
        format!("<{:?}>", self.0)
    }
}

/// PyO3 converts no time before 1970.
fn datetime(py: Python<'_>, time: srm_client::Time) -> PyResult<Bound<'_, PyAny>> {
    let module = py.import("datetime")?;
    let utc = module.getattr("timezone")?.getattr("utc")?;
    module.getattr("datetime")?.call_method1("fromtimestamp", (time.unix(), utc))
}
