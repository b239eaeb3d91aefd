//! An agent behind a handle, for callers that have threads or cannot keep a borrow.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use srm_core::{Action, ContentId};
use srm_formats::dcf::{Content, Dcf};
use srm_io::fork::ProcessLocal;

use super::{Agent, Availability, CardState, Playback, Use};
use crate::Media;
use crate::error::{Error, Result};
use crate::transport::Canceller;

/// An [`Agent`] that any thread may call, one at a time, and whose uses may outlive it. Clones are the same agent.
///
/// During a use it answers questions, and refuses all else with [`Error::InUse`].
#[derive(Debug, Clone)]
pub struct SharedAgent(Arc<ProcessLocal<SharedState>>);

#[derive(Debug)]
struct SharedState {
    agent: Mutex<Agent>,
    canceller: Canceller,
    /// A use under way keeps a clone.
    token: Arc<()>,
}

impl From<Agent> for SharedAgent {
    fn from(agent: Agent) -> Self {
        let shared = SharedState { canceller: agent.canceller(), agent: agent.into(), token: Arc::default() };
        Self(Arc::new(ProcessLocal::new(shared)))
    }
}

impl SharedAgent {
    /// Runs `work` on the agent.
    ///
    /// # Errors
    /// [`Error::InUse`] while a use is under way, or what `work` gives.
    pub fn with<T>(&self, work: impl FnOnce(&mut Agent) -> Result<T>) -> Result<T> {
        let mut agent = self.lock()?;
        if Arc::strong_count(&self.0.get()?.token) > 1 {
            return Err(Error::InUse);
        }
        work(&mut agent)
    }

    /// As [`Agent::begin`].
    ///
    /// # Errors
    /// Also while another use is under way.
    pub fn begin(&self, content: &ContentId, action: Action) -> Result<Use<'static>> {
        self.with(|agent| {
            let using = agent.begin_unbound(content, action)?;
            self.mark_in_use(Some(&using))?;
            Ok(using)
        })
    }

    /// As [`Agent::play`], for the first container of the file at `path`. There is no use if the content needs no
    /// rights.
    ///
    /// # Errors
    /// Also if the file cannot be read, or while another use is under way.
    pub fn play(&self, path: &Path, action: Action) -> Result<(Option<Use<'static>>, Content<File>)> {
        let mut file = crate::media::open_file(path)?;
        let container = Dcf::read(&mut file)?.containers.swap_remove(0);
        if !container.needs_rights() {
            return Ok((None, container.open(file, None)?));
        }
        self.with(|agent| {
            let (using, content) = agent.play_unbound(&container, file, action)?;
            self.mark_in_use(Some(&using))?;
            Ok((Some(using), content))
        })
    }

    /// As [`Agent::play_media`].
    ///
    /// # Errors
    /// Also while another use is under way, unless the content needs no rights.
    pub fn play_media(&self, media: &Media, action: Option<Action>) -> Result<Playback<'static>> {
        if !media.container().needs_rights() {
            return media.decrypt(None);
        }
        self.with(|agent| {
            let playback = agent.play_media_unbound(media, action)?;
            self.mark_in_use(playback.using())?;
            Ok(playback)
        })
    }

    /// As [`Agent::check`], also during a use.
    ///
    /// # Errors
    /// The same.
    pub fn check(&self, content: &ContentId, action: Option<Action>) -> Result<Availability> {
        self.lock()?.check(content, action)
    }

    /// As [`Agent::check_media`], also during a use.
    ///
    /// # Errors
    /// The same.
    pub fn check_media(&self, media: &Media, action: Option<Action>) -> Result<Availability> {
        self.lock()?.check_media(media, action)
    }

    /// As [`Agent::card_state`], also during a use. With `refresh` it asks the card first.
    ///
    /// # Errors
    /// If the call is cancelled, or the store fails.
    pub fn card_state(&self, refresh: bool) -> Result<CardState> {
        let mut agent = self.lock()?;
        if refresh
            && let Err(error) = agent.card_info()
            && !super::session::is_about_card(&error)
        {
            return Err(error);
        }
        Ok(agent.card_state())
    }

    /// Ends the waits of the calls that are under way, on the agent and on its use. It does not wait itself.
    pub fn cancel(&self) {
        if let Ok(shared) = self.0.get() {
            shared.canceller.cancel();
        }
    }

    fn lock(&self) -> Result<MutexGuard<'_, Agent>> {
        let shared = self.0.get()?;
        Ok(shared.canceller.deadline().lock(&shared.agent)?)
    }

    fn mark_in_use(&self, using: Option<&Use>) -> Result<()> {
        if let Some(using) = using {
            using.keep(self.0.get()?.token.clone());
        }
        Ok(())
    }
}
