//! A use as a context manager.

use std::io::{Read, Seek, SeekFrom};
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::PyTuple;
use srm_client::{Action, Error, Playback};

use crate::errors::{Result, bad_value};
use crate::reports::{Receipt, UseStatus};
use crate::rights::key_bytes;

/// A use under way. Leaving its `with` block charges the time and frees the rights. One thread may pause it or ask for
/// its status while another waits in a read.
#[pyclass(module = "vsrm", frozen)]
pub(crate) struct Use(pub Playback<'static>);

impl Use {
    fn live(&self) -> Result<&Playback<'static>> {
        if self.0.is_finished() { Err(bad_value("the use is finished")) } else { Ok(&self.0) }
    }

    fn with_content(&self) -> Result<&Playback<'static>> {
        let playback = self.live()?;
        playback.length().map(|_| playback).ok_or_else(|| bad_value("the use was not begun on a file"))
    }
}

#[pymethods]
impl Use {
    /// The key of the rights that pay, if they carry one.
    #[getter]
    fn key(&self) -> Result<Option<Vec<u8>>> {
        Ok(key_bytes(self.live()?.key()?))
    }

    /// The action that is paid for; None if nothing is.
    #[getter]
    fn action(&self) -> Option<&'static str> {
        self.0.action().map(Action::name)
    }

    /// Of the decrypted content; None if the use was not begun on a file.
    #[getter]
    fn length(&self) -> Option<u64> {
        self.0.length()
    }

    /// Whether rendering may go on, for how long, and if not, why. It never waits for the card. Once it has said stop,
    /// time does not count until it says otherwise, or you read or resume.
    #[getter]
    fn status(&self) -> Result<UseStatus> {
        Ok(self.0.status()?.into())
    }

    /// The `remaining` of its status: None for no limit, and zero when rendering must stop.
    #[getter]
    fn remaining(&self) -> Result<Option<Duration>> {
        Ok(self.live()?.status()?.remaining)
    }

    /// Stops the meter at this instant.
    fn pause(&self) -> Result {
        Ok(self.live()?.set_paused(true)?)
    }

    /// Starts the meter again.
    fn resume(&self) -> Result {
        Ok(self.live()?.set_paused(false)?)
    }

    /// Charges the rendering time so far.
    fn checkpoint(&self, py: Python) -> Result {
        let playback = self.live()?;
        Ok(py.detach(|| playback.checkpoint())?)
    }

    /// Up to `size` bytes of the decrypted content, or all the rest. It raises Denied once the rights have run out. A
    /// read that raises leaves the position where it was, so after Unreachable it can be tried again.
    #[pyo3(signature = (size=-1), text_signature = "($self, size=-1)")]
    fn read(&self, py: Python, size: i64) -> Result<Vec<u8>> {
        let mut content = self.with_content()?;
        let read = py.detach(|| {
            let start = content.stream_position()?;
            let mut bytes = Vec::new();
            match content.take(size.try_into().unwrap_or(u64::MAX)).read_to_end(&mut bytes) {
                Ok(_) => Ok(bytes),
                Err(error) => content.seek(SeekFrom::Start(start)).and(Err(error)),
            }
        });
        Ok(read.map_err(Error::of_read)?)
    }

    /// As a file's `seek`, in the decrypted content.
    #[pyo3(signature = (offset, whence=0))]
    fn seek(&self, py: Python, offset: i64, whence: u8) -> Result<u64> {
        let base = match whence {
            0 => 0,
            1 => self.tell(py)?,
            2 => self.0.length().unwrap_or(0),
            _ => return Err(bad_value("whence is 0, 1 or 2")),
        };
        let position =
            base.checked_add_signed(offset).ok_or_else(|| bad_value("cannot seek before the start"))?;
        let mut content = self.with_content()?;
        Ok(py.detach(|| content.seek(SeekFrom::Start(position))).map_err(Error::of_read)?)
    }

    /// The position of the next read.
    fn tell(&self, py: Python) -> Result<u64> {
        let mut content = self.with_content()?;
        Ok(py.detach(|| content.stream_position()).map_err(Error::of_read)?)
    }

    /// Ends the use unless it has ended, and returns its receipt; None if it needed no rights or its end failed. If the
    /// card is out, the first call raises Unreachable, and the next returns what the next connection will charge.
    fn finish(&self, py: Python) -> Result<Option<Receipt>> {
        let was_finished = self.0.is_finished();
        let receipt = match py.detach(|| self.0.finish()) {
            Err(Error::Deferred { receipt, .. }) if was_finished => Some(*receipt),
            Err(_) if was_finished => None,
            finished => finished?,
        };
        let key = self.0.key()?.cloned();
        Ok(receipt.map(|receipt| Receipt(key, receipt)))
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, py: Python, _exception: &Bound<PyTuple>) -> Result {
        self.finish(py).map(drop)
    }
}
