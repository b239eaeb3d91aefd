//! The cards of one daemon, and which of them sit in its reader slots.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use srm_core::Random;
use srm_io::trace::Recorder;

use crate::slot::control::{Control, Report};
use crate::slot::own::{Card, Error};
use crate::slot::power::Bell;
use crate::slot::session::Session;
use crate::store::pool::Pool;

/// pcscd's limit on readers.
pub(crate) const SLOTS: usize = 16;

pub(crate) type Loader = Box<dyn Fn(&str) -> Result<Card, String> + Send + Sync>;

pub(crate) struct Rack {
    load: Loader,
    cards: Mutex<HashMap<String, Card>>,
    slots: Mutex<[Slot; SLOTS]>,
    pool: Arc<Pool>,
    recorder: Option<Recorder>,
    pub bell: Arc<Bell>,
    stopping: AtomicBool,
}

struct Slot {
    card: Option<(String, Card)>,
    /// Random, so that a reader tells this card from the last, also across a restart of the daemon.
    nonce: u64,
}

impl Slot {
    fn holding(card: Option<(String, Card)>) -> Self {
        Self { card, nonce: u64::from_be_bytes(Random::system().array()) >> 2 }
    }
}

impl Rack {
    pub(crate) fn new(load: Loader, open_files: usize, recorder: Option<Recorder>) -> Self {
        let slots = Mutex::new(std::array::from_fn(|_| Slot::holding(None)));
        Self {
            load,
            cards: Mutex::default(),
            slots,
            pool: Arc::new(Pool::new(open_files)),
            recorder,
            bell: Arc::default(),
            stopping: false.into(),
        }
    }

    pub(crate) fn card(&self, name: &str) -> Result<Card, Error> {
        let known = self.cards.lock().get(name).cloned();
        match known {
            Some(card) if card.is_deleted() => self.forget(name)?,
            Some(card) => return Ok(card),
            None => {}
        }
        // Loading reads a file, so it happens outside that lock; of two racing loads the first one stays.
        let place = self.pool.make_room();
        let loaded = (self.load)(name).map_err(Error::Refused)?;
        let card = self.cards.lock().entry(name.into()).or_insert(loaded).clone();
        let _ = card.0.power.bell.set(self.bell.clone());
        if card.0.path.is_some() && card.0.pool.set(self.pool.clone()).is_ok() {
            place.fill(&card);
        }
        Ok(card)
    }

    pub(crate) fn session(&self, name: &str, card: &Card) -> Session {
        let mut session = card.session();
        if let Some(recorder) = &self.recorder {
            session.record(recorder.tap(name));
        }
        session
    }

    pub(crate) fn in_slot(&self, slot: usize) -> Option<(String, Card)> {
        self.slots.lock().get(slot)?.card.clone()
    }

    /// A number that changes whenever the slot's card comes, goes or loses power; zero while it is empty.
    pub(crate) fn presence(&self, slot: usize) -> u64 {
        let slots = self.slots.lock();
        let Some(Slot { card: Some((_, card)), nonce }) = slots.get(slot) else { return 0 };
        Some(card.0.power.epoch())
            .filter(|epoch| epoch.is_multiple_of(2))
            .map_or(0, |epoch| nonce + epoch + 1)
    }

    pub(crate) fn put(&self, slot: usize, name: &str) -> Result<(), Error> {
        if slot >= SLOTS {
            return Err(Error::Refused(format!("there is no slot {slot}; slots are 0 to {}", SLOTS - 1)));
        }
        let card = self.card(name)?;
        self.take_out(name);
        let previous =
            std::mem::replace(&mut self.slots.lock()[slot], Slot::holding(Some((name.into(), card.clone()))));
        if let Some((_, previous)) = previous.card {
            previous.0.power.cut(false);
        }
        card.0.power.insert();
        Ok(())
    }

    fn take_out(&self, name: &str) {
        let taken: Vec<_> = self
            .slots
            .lock()
            .iter_mut()
            .filter_map(|slot| slot.card.take_if(|(held, _)| held == name))
            .collect();
        taken.iter().for_each(|(_, card)| card.0.power.cut(false));
    }

    fn forget(&self, name: &str) -> Result<(), Error> {
        self.take_out(name);
        let card = self.cards.lock().remove(name);
        card.map_or(Ok(()), |card| card.control(Control::Forget).map(drop))
    }

    pub(crate) fn control(&self, name: &str, control: Control) -> Result<Report, Error> {
        match control {
            Control::InsertInto(slot) => self.put(slot.into(), name).map(|()| Report::Done),
            Control::Forget => self.forget(name).map(|()| Report::Done),
            control => self.card(name)?.control(control),
        }
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    /// Wakes everything that waits. A write under way still completes.
    pub(crate) fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        let cards: Vec<_> = self.cards.lock().values().cloned().collect();
        cards.iter().for_each(|card| card.0.power.cut(false));
        self.bell.ring();
    }
}
