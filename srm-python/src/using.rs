//! A use as a context manager.

use std::fs::File;
use std::io::Read;
use std::time::Duration;

use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use srm_client::Error;
use srm_client::formats::dcf::Content;

use crate::agent::Receipt;
use crate::errors::{Result, bad_value};
use crate::rights::key_bytes;

/// A use under way. Leaving its `with` block charges the time and frees the rights.
#[pyclass(module = "vsrm", frozen)]
pub(crate) struct Use(Mutex<State>);

enum State {
    Running(Box<Running>),
    Finished(Option<Box<Receipt>>),
}

struct Running {
    /// `None` for content that needs no rights.
    using: Option<srm_client::Use<'static>>,
    content: Option<Content<File>>,
}

impl Use {
    pub(crate) fn new(using: Option<srm_client::Use<'static>>, content: Option<Content<File>>) -> Self {
        Self(Mutex::new(State::Running(Box::new(Running { using, content }))))
    }

    fn with<T: Send>(&self, py: Python, work: impl FnOnce(&mut Running) -> Result<T> + Send) -> Result<T> {
        py.detach(|| match &mut *self.0.lock() {
            State::Running(running) => work(running),
            State::Finished(_) => Err(bad_value("the use is finished")),
        })
    }
}

#[pymethods]
impl Use {
    /// The key of the rights that pay, if they carry one.
    #[getter]
    fn key(&self, py: Python) -> Result<Option<Vec<u8>>> {
        self.with(py, |running| Ok(key_bytes(running.using.as_ref().and_then(srm_client::Use::key))))
    }

    /// How much longer rendering may go on; None for no limit.
    #[getter]
    fn remaining(&self, py: Python) -> Result<Option<Duration>> {
        self.with(py, |running| Ok(running.using.as_ref().and_then(srm_client::Use::remaining)))
    }

    /// Stops the meter.
    fn pause(&self, py: Python) -> Result {
        self.with(py, |running| {
            running.using.iter_mut().for_each(srm_client::Use::pause);
            Ok(())
        })
    }

    /// Starts the meter again.
    fn resume(&self, py: Python) -> Result {
        self.with(py, |running| {
            running.using.iter_mut().for_each(srm_client::Use::resume);
            Ok(())
        })
    }

    /// Charges the rendering time so far.
    fn checkpoint(&self, py: Python) -> Result {
        self.with(py, |running| Ok(running.using.iter_mut().try_for_each(srm_client::Use::checkpoint)?))
    }

    /// Up to `size` bytes of the decrypted content, or all the rest. It raises Denied once the rights have run out.
    #[pyo3(signature = (size=-1), text_signature = "($self, size=-1)")]
    fn read(&self, py: Python, size: i64) -> Result<Vec<u8>> {
        self.with(py, |running| {
            let content =
                running.content.as_mut().ok_or_else(|| bad_value("the use was not begun on a file"))?;
            let mut bytes = Vec::new();
            content
                .take(size.try_into().unwrap_or(u64::MAX))
                .read_to_end(&mut bytes)
                .map_err(Error::of_read)?;
            Ok(bytes)
        })
    }

    /// Ends the use unless it has ended, and returns its receipt; None if it needed no rights or its end failed.
    fn finish(&self, py: Python) -> Result<Option<Receipt>> {
        py.detach(|| {
            let mut state = self.0.lock();
            let receipt = match std::mem::replace(&mut *state, State::Finished(None)) {
                State::Finished(receipt) => receipt,
                State::Running(running) => match running.using {
                    Some(using) => Some(Box::new(Receipt(using.key().cloned(), using.finish()?))),
                    None => None,
                },
            };
            *state = State::Finished(receipt.clone());
            Ok(receipt.map(|receipt| *receipt))
        })
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, py: Python, _exception: &Bound<PyTuple>) -> Result {
        self.finish(py).map(drop)
    }
}
