//! The agent: it holds rights, chooses among them, and keeps the journal that makes every step recoverable.

mod batch;
mod broadcast;
mod choose;
mod consume;
mod content;
mod former;
mod inherit;
mod install;
mod meter;
mod metering;
mod moves;
mod recovery;
mod relatives;
mod shared;
mod using;

use std::time::{Duration, Instant};

pub use consume::Receipt;
pub use install::Installed;
pub use relatives::Relatives;
pub use shared::SharedAgent;
use srm_core::message::{Change, Filter, Instruction, Request};
use srm_core::reply::{Hold, Info, Profile, Reply};
use srm_core::{OperationId, Random, RoId};
use srm_formats::Keys;
pub use using::Use;

use crate::device::{Device, Settings};
use crate::error::{Error, Result};
use crate::link::Link;
use crate::transport::Transport;
use crate::{Clock, Holding, Place};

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
    /// Refuses open cards, which get content keys in the clear.
    pub require_secure: bool,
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
            require_secure: false,
            systems: None,
            period: None,
            on_wait: None,
        }
    }
}

/// A DRM agent on one device, with at most one card. Make one for each thread; they may share the device.
pub struct Agent {
    device: Device,
    settings: Settings,
    options: Options,
    card: Option<(Link, Profile)>,
    random: Random,
    /// Ids count up from a random start, so that they lie together in the card's log.
    last_operation: u64,
}

impl Agent {
    /// An agent with the device's own rights, and no card yet.
    ///
    /// # Errors
    /// If the store fails.
    pub fn new(device: Device, options: Options) -> Result<Self> {
        let mut random = Random::system();
        Ok(Self {
            settings: device.settings()?,
            device,
            options,
            card: None,
            last_operation: u64::from_be_bytes(random.array()),
            random,
        })
    }

    /// Authenticates the card, and settles whatever this device left unfinished with it.
    ///
    /// # Errors
    /// If the card cannot be reached, or either side does not trust the other.
    pub fn connect(&mut self, transport: impl Transport + 'static) -> Result<Profile> {
        self.card = None;
        let mut link = Link::new(
            transport,
            self.settings.identity.clone(),
            self.settings.trust.clone(),
            self.options.clock.clone(),
        );
        let profile = link.profile();
        if *link.trust() != self.settings.trust {
            self.settings.trust = link.trust().clone();
            self.device.configure(|settings| settings.trust.merge(link.trust()))?;
        }
        let profile = profile?;
        if self.options.require_secure && !profile.secure {
            return Err(Error::Protocol("the card is open, and this agent requires a secure one".into()));
        }
        self.card = Some((link, profile));
        self.recover().inspect_err(|_| self.card = None).map(|()| profile)
    }

    /// The device that it acts as.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// What [`crate::convert`] needs to open rights that were made for this device.
    pub fn keys(&self) -> Keys {
        self.settings.keys(self.options.clock.now())
    }

    /// Asks the card for its profile and its free space.
    ///
    /// # Errors
    /// If there is no card, or it fails.
    pub fn card_info(&mut self) -> Result<Info> {
        if let Reply::Info(info) = self.link()?.request(&Request::Info)? {
            Ok(info)
        } else {
            Err(Error::unexpected(Instruction::Info))
        }
    }

    /// The rights on the card, if there is one, and then those on the device.
    ///
    /// # Errors
    /// If the card or the store fails.
    pub fn list(&mut self) -> Result<Vec<Holding>> {
        self.recover()?;
        for _ in 1..LOOKS {
            let moves = self.moves()?;
            let holdings = self.look()?;
            if self.moves()? == moves {
                return Ok(holdings);
            }
        }
        self.look()
    }

    /// The rights whose stored state is damaged, which [`Agent::list`] leaves out.
    ///
    /// # Errors
    /// If the card or the store fails.
    pub fn damaged(&mut self) -> Result<Vec<(RoId, Place)>> {
        let on_card = self.card.as_mut().map_or(Ok(Vec::new()), |(link, _)| link.damaged(Filter::All))?;
        let on_card = on_card.into_iter().map(|id| (id, Place::Card));
        Ok(on_card.chain(self.device.damaged()?.into_iter().map(|id| (id, Place::Device))).collect())
    }

    fn look(&mut self) -> Result<Vec<Holding>> {
        let refreshes = self.device.read(|tables| tables.refreshes())?;
        let on_card = self.card_entries(&Filter::All)?.into_iter().map(|entry| Holding {
            refresh: refreshes.get(&entry.esf.id).copied(),
            place: Place::Card,
            handle: Some(entry.handle),
            verified: entry.verified,
            locked: matches!(entry.hold, Hold::Locked { .. }),
            moving: matches!(entry.hold, Hold::Moving { .. }),
            inherits: false,
            esf: entry.esf,
        });
        Ok(on_card.chain(self.device.holdings()?).collect())
    }

    /// Deletes rights from the card and the device, and says where they were. They cannot be installed again
    /// if they were stateful.
    ///
    /// # Errors
    /// If there are none, or they stay locked or are moving.
    pub fn remove(&mut self, id: &RoId) -> Result<Vec<Place>> {
        let id = &self.resolve(id)?;
        let mut places = Vec::new();
        self.patiently(|agent| {
            if agent.card.is_some() {
                match agent.change(Change::Remove(id.clone())).map_err(|error| error.about(id)) {
                    Err(Error::NotFound(_)) => {}
                    result => result.map(|_| places.push(Place::Card))?,
                }
            }
            if agent.remove_from_device(id)? {
                places.push(Place::Device);
            }
            if places.is_empty() { Err(Error::NotFound(id.clone())) } else { Ok(()) }
        })?;
        Ok(places)
    }

    /// Says whether the device had them.
    fn remove_from_device(&self, id: &RoId) -> Result<bool> {
        if self.device.read(|tables| tables.by_id(id)).is_ok_and(|parts| parts.is_empty()) {
            return Ok(false);
        }
        self.device.write(|tables| {
            tables.strike_damaged(id)?;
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

    fn is_card_open(&self) -> bool {
        self.card.as_ref().is_some_and(|(_, profile)| !profile.secure)
    }

    /// The same agent with no card, to stand in while a use has this one.
    fn stand_in(&mut self) -> Self {
        Self {
            device: self.device.clone(),
            settings: self.settings.clone(),
            options: self.options.clone(),
            card: None,
            last_operation: u64::from_be_bytes(self.random.array()),
            random: self.random.fork(),
        }
    }

    fn link(&mut self) -> Result<&mut Link> {
        self.card.as_mut().map(|(link, _)| link).ok_or(Error::NoCard)
    }

    fn card_entries(&mut self, filter: &Filter) -> Result<Vec<srm_core::reply::Entry>> {
        self.card.as_mut().map_or(Ok(Vec::new()), |(link, _)| link.list(filter))
    }

    fn next_operation(&mut self) -> OperationId {
        self.last_operation = self.last_operation.wrapping_add(1);
        OperationId(self.last_operation.to_be_bytes())
    }

    /// A change that the journal need not know by its id.
    fn change(&mut self, change: Change) -> Result<Reply> {
        let operation = self.next_operation();
        self.link()?.change(operation, change)
    }

    /// Repeats `attempt` while it finds rights locked or in a step under way, for a bounded time. The holder
    /// may die meanwhile, so recovery runs before each try.
    fn patiently<T>(&mut self, mut attempt: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        let started = Instant::now();
        let mut pause = Duration::from_millis(1);
        let mut may_have_ended = true;
        let mut looks = 0;
        loop {
            self.recover()?;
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
                Err(Error::Moving(id) | Error::Unfinished(id)) => {
                    let notes = self.device.read(|tables| tables.notes())?;
                    notes.iter().any(|note| note.ro_id == *id && self.is_with_this_card(note))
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
            // The card cannot call back. Jitter keeps waiters from asking in step.
            std::thread::sleep(pause.mul_f64(0.5 + f64::from(self.random.array::<1>()[0]) / 256.0));
            pause = (pause * 2).min(Duration::from_millis(40));
        }
    }
}

impl std::fmt::Debug for Agent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Agent({:?}, {:?})", self.device, self.card.as_ref().map(|(_, profile)| profile.id))
    }
}
