//! An agent behind a handle, for callers that cannot keep a borrow.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use srm_core::{Action, ContentId};
use srm_formats::dcf::{Content, Dcf};

use super::using::Seat;
use super::{Agent, Use};
use crate::error::{Error, Result};

/// An [`Agent`] that any thread may call, one at a time, and whose uses may outlive it. Clones are the same agent.
#[derive(Debug, Clone)]
pub struct SharedAgent(Arc<Mutex<Seat>>);

impl From<Agent> for SharedAgent {
    fn from(agent: Agent) -> Self {
        Self(Arc::new(Mutex::new(Seat { agent, is_lent: false })))
    }
}

impl SharedAgent {
    /// Runs `work` on the agent.
    ///
    /// # Errors
    /// [`Error::InUse`] while a use is under way, or what `work` gives.
    pub fn with<T>(&self, work: impl FnOnce(&mut Agent) -> Result<T>) -> Result<T> {
        work(self.0.lock().free()?)
    }

    /// As [`Agent::begin`].
    ///
    /// # Errors
    /// Also while another use is under way.
    pub fn begin(&self, content: &ContentId, action: Action) -> Result<Use<'static>> {
        let mut seat = self.0.lock();
        let using = seat.free()?.begin(content, action)?.hand_over(self.0.clone());
        seat.is_lent = true;
        Ok(using)
    }

    /// As [`Agent::play`], for the first container of the file at `path`. There is no use if the content needs no
    /// rights.
    ///
    /// # Errors
    /// Also if the file cannot be read, or while another use is under way.
    pub fn play(&self, path: &Path, action: Action) -> Result<(Option<Use<'static>>, Content<File>)> {
        let unreadable =
            |error: std::io::Error| std::io::Error::new(error.kind(), format!("{}: {error}", path.display()));
        let mut file = File::open(path).map_err(|error| Error::Format(unreadable(error).into()))?;
        let container = Dcf::read(&mut file)?.containers.swap_remove(0);
        if !container.needs_rights() {
            return Ok((None, container.open(file, None)?));
        }
        let mut seat = self.0.lock();
        let (using, content) = seat.free()?.play(&container, file, action)?;
        let using = using.hand_over(self.0.clone());
        seat.is_lent = true;
        Ok((Some(using), content))
    }
}
