//! The agent: it holds rights, chooses among them, and keeps the journal that makes every step recoverable.

mod batch;
mod broadcast;
mod check;
mod choose;
mod consume;
mod inherit;
mod install;
mod legacy_ids;
mod lineage;
mod list;
mod moves;
mod record;
mod recovery;
mod relatives;
mod session;
mod shared;
mod usage;

use std::time::{Duration, Instant};

pub use check::Availability;
pub use consume::Receipt;
pub use install::{InstallReport, Installed};
pub use relatives::Relatives;
pub use session::CardState;
use session::Session;
pub use shared::SharedAgent;
use srm_core::message::{Change, Instruction, Request};
use srm_core::reply::{Info, Profile, Reply};
use srm_core::{Random, RoId};
use srm_formats::Keys;
pub use usage::{Playback, Use, UseState, UseStatus};

use crate::device::{Device, Settings};
use crate::error::{Error, ErrorKind, Result};
use crate::link::Link;
use crate::transport::{Canceller, LogicalChannel, Transport};
use crate::{Clock, Place};

/// How often a look at card and device is repeated because rights moved meanwhile, however short the wait.
const LOOKS: usize = 16;
/// A shorter wait is not reported.
const NOTICEABLE: Duration = Duration::from_millis(500);

/// How an agent behaves.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// Gives DRM time; the system's clock by default.
    pub clock: Clock,
    /// How long to wait for rights that another use has locked; 10 seconds by default.
    pub lock_wait: Duration,
    /// How long the card may take over one command, retries included. `None` leaves it to the transport, which
    /// gives it a minute. A call waits in vain only once.
    pub timeout: Option<Duration>,
    /// Refuses open cards, which get content keys in the clear.
    pub require_secure: bool,
    /// Works on a logical channel of its own, as [`LogicalChannel`] does. The card must offer one.
    pub logical_channel: bool,
    /// The target systems of each use, in place of the device's own.
    pub systems: Option<Vec<String>>,
    /// The rekeying period whose broadcast key is wanted, in place of the latest.
    pub period: Option<u8>,
    /// Hears now and then, during a noticeable wait, which rights it is for and how long it may still last.
    pub on_wait: Option<fn(&RoId, Duration)>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            clock: Clock::system(),
            lock_wait: Duration::from_secs(10),
            timeout: None,
            require_secure: false,
            logical_channel: false,
            systems: None,
            period: None,
            on_wait: None,
        }
    }
}

/// A DRM agent on one device, with at most one card. Make one for each thread; they may share the device.
///
/// While the card is out, the device's rights go on working. What only the card could have allowed then fails with the
/// reason for its absence, and never as a refusal.
pub struct Agent {
    device: Device,
    settings: Settings,
    /// Of the stored settings, when they were last read.
    settings_checksum: Option<i64>,
    options: Options,
    session: Session,
    canceller: Canceller,
    /// Whether a public method is running. Those that it calls belong to the same call.
    is_in_call: bool,
}

impl Agent {
    /// An agent with the device's own rights, and no card yet.
    ///
    /// # Errors
    /// If the store fails.
    pub fn new(device: Device, options: Options) -> Result<Self> {
        let (settings, settings_checksum) =
            device.read(|tables| Ok((tables.settings()?, tables.settings_checksum()?)))?;
        Ok(Self {
            settings,
            settings_checksum,
            session: Session::new(device.clone()),
            device,
            options,
            canceller: Canceller::default(),
            is_in_call: false,
        })
    }

    /// Authenticates the card, and settles whatever this device left unfinished with it.
    ///
    /// # Errors
    /// If either side does not trust the other; the agent then has no card. Or if the card cannot be reached; the
    /// agent then keeps the transport, and takes the first card that a later call finds there.
    pub fn connect(&mut self, transport: impl Transport + 'static) -> Result<Profile> {
        self.disconnect();
        let timeout = self.options.timeout.unwrap_or_else(|| transport.default_timeout());
        let transport: Box<dyn Transport> = match self.options.logical_channel {
            true => Box::new(LogicalChannel::new(transport)),
            false => Box::new(transport),
        };
        let connected = self.call(|agent| {
            let Settings { identity, trust, .. } = agent.settings.clone();
            let link = Link::new(transport, identity, trust, agent.options.clock.clone());
            let link = link.of_device(agent.device.clone(), agent.options.require_secure);
            let profile = agent.session.connect(link, timeout)?;
            agent.session.recover()?;
            agent.session.require_no_absence()?;
            Ok(profile)
        });
        if connected
            .as_ref()
            .is_err_and(|error| !matches!(error.kind(), ErrorKind::Transport | ErrorKind::Cancelled))
        {
            self.disconnect();
        }
        connected
    }

    /// Sets [`Options::logical_channel`] for later connections.
    pub fn set_logical_channel(&mut self, is_wanted: bool) {
        self.options.logical_channel = is_wanted;
    }

    /// Gives up the card and its transport. What is unfinished waits for the next connection to that card.
    pub fn disconnect(&mut self) {
        self.session.disconnect();
    }

    /// What the last call saw of the card. It asks nothing; [`Agent::card_info`] does.
    pub fn card_state(&self) -> CardState {
        self.session.state()
    }

    /// Ends this agent's waits, and those of its uses, from another thread.
    pub fn canceller(&self) -> Canceller {
        self.canceller.clone()
    }

    /// Sets [`Options::timeout`], also for a card that is connected.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.options.timeout = Some(timeout);
        self.session.set_timeout(timeout);
    }

    /// The device that it acts as.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// What [`crate::convert`] needs to open rights that were made for this device.
    pub fn keys(&self) -> Keys {
        let newer = self.newer_settings().ok().flatten();
        newer.as_ref().map_or(&self.settings, |(settings, _)| settings).keys(self.options.clock.now())
    }

    /// Asks the card for its profile and its free space.
    ///
    /// # Errors
    /// If there is no card, or it fails.
    pub fn card_info(&mut self) -> Result<Info> {
        match self.call(|agent| agent.session.request(&Request::Info))? {
            Reply::Info(info) => Ok(info),
            _ => Err(Error::unexpected(Instruction::Info)),
        }
    }

    /// Settles what crashed processes and lost answers have left open on the device and with this card. Every
    /// other method does so first, so there is seldom a need to call it.
    ///
    /// # Errors
    /// If the card is out, or it or the store fails. What is still open then stays in the journal.
    pub fn recover(&mut self) -> Result<()> {
        self.call(|agent| {
            agent.session.recover()?;
            agent.session.require_no_absence()
        })
    }

    /// Deletes rights from the card and the device, and says where they were. They cannot be installed again
    /// if they were stateful.
    ///
    /// # Errors
    /// If there are none, or they stay locked or are moving.
    pub fn remove(&mut self, id: &RoId) -> Result<Vec<Place>> {
        self.call_for_rights(|agent| {
            let id = &agent.resolve(id)?;
            let mut places = Vec::new();
            agent.retry_while_locked(|agent| {
                let removed = agent.session.if_present(|session| session.change(Change::Remove(id.clone())));
                match removed.map_err(|error| error.about(id)) {
                    Ok(Some(_)) => places.push(Place::Card),
                    Ok(None) | Err(Error::NotFound(_)) => {}
                    Err(error) => return Err(error),
                }
                if agent.remove_from_device(id)? {
                    places.push(Place::Device);
                }
                if places.is_empty() { Err(Error::NotFound(id.clone())) } else { Ok(()) }
            })?;
            Ok(places)
        })
    }

    /// Says whether the device had them.
    fn remove_from_device(&self, id: &RoId) -> Result<bool> {
        if self.device.read(|tables| tables.by_id(id)).is_ok_and(|parts| parts.is_empty()) {
            return Ok(false);
        }
        self.device.write(|tables| {
            tables.delete_damaged_entries(id)?;
            let journal = tables.journal()?;
            let mut was_there = false;
            for pinned in [false, true] {
                if tables.delete(id, pinned)? {
                    journal.require_free(id, pinned)?;
                    was_there = true;
                }
            }
            Ok(was_there)
        })
    }

    fn moves(&self) -> Result<i64> {
        self.device.read(|tables| tables.moves())
    }

    /// Runs a public method: with the device's present settings, and with the card if it can be found.
    fn call<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.is_in_call {
            return work(self);
        }
        self.session.begin_call(self.canceller.deadline());
        if let Some(newer) = self.newer_settings()? {
            (self.settings, self.settings_checksum) = newer;
        }
        self.session.find_card()?;
        self.is_in_call = true;
        // A caller's closure may panic, and the agent live on.
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(self)));
        self.is_in_call = false;
        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// A call that looks for rights in both places.
    fn call_for_rights<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.call(|agent| work(agent).map_err(|error| agent.session.blame_absence(error)))
    }

    /// The stored settings and their checksum, if they have changed. Who the agent is stays as it was made.
    fn newer_settings(&self) -> Result<Option<(Settings, Option<i64>)>> {
        self.device.read(|tables| {
            let checksum = tables.settings_checksum()?;
            if checksum == self.settings_checksum {
                return Ok(None);
            }
            let Settings { identity, identities, systems, .. } = self.settings.clone();
            Ok(Some((Settings { identity, identities, systems, ..tables.settings()? }, checksum)))
        })
    }

    /// Repeats `attempt` while it finds rights locked or in a step under way, for a bounded time. The holder
    /// may die meanwhile, so recovery runs before each try.
    fn retry_while_locked<T>(&mut self, mut attempt: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        let started = Instant::now();
        let mut pause = Duration::from_millis(1);
        let mut may_have_ended = true;
        let mut looks = 0;
        loop {
            self.session.recover()?;
            let moves = self.moves()?;
            let result = attempt(self);
            looks += 1;
            // Rights that moved between the look at the device and the look at the card were seen in neither.
            let may_look_again = looks < LOOKS || started.elapsed() < self.options.lock_wait;
            if result.as_ref().is_err_and(Error::is_refusal) && may_look_again && self.moves()? != moves {
                continue;
            }
            let is_passing = match &result {
                Err(Error::Locked(_)) => true,
                // Recovery has just run, so a step with this card that is still noted has a live owner.
                Err(Error::Moving(id) | Error::Unfinished(id))
                    if self.session.require_no_absence().is_ok() =>
                {
                    let entries = self.device.read(|tables| tables.entries())?;
                    entries.iter().any(|entry| entry.ro_id == *id && self.session.is_with_this_card(entry))
                        || std::mem::take(&mut may_have_ended)
                }
                _ => false,
            };
            if !is_passing || started.elapsed() >= self.options.lock_wait {
                return result;
            }
            if let (Some(report), Err(Error::Locked(id) | Error::Moving(id) | Error::Unfinished(id))) =
                (self.options.on_wait, &result)
                && started.elapsed() >= NOTICEABLE
            {
                report(id, self.options.lock_wait.saturating_sub(started.elapsed()));
            }
            self.session.deadline().check()?;
            // The card cannot call back. Jitter keeps waiters from asking in step.
            std::thread::sleep(pause.mul_f64(0.5 + f64::from(Random::system().array::<1>()[0]) / 256.0));
            pause = (pause * 2).min(Duration::from_millis(40));
        }
    }
}

impl std::fmt::Debug for Agent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Agent({:?}, {:?})", self.device, self.session.card().map(|card| card.profile.id))
    }
}
