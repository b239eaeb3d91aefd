//! One case under way: its cards, and what its script can do with them.

mod step;

use srm_client::Clock;
use srm_client::link::Link;
use srm_core::message::{Change, Request};
use srm_core::pki::Crl;
use srm_core::reply::{Entry, Hold, Reply};
use srm_core::{Action, Esf, Handle, OperationId, Random, RoId, Time};
use srm_daemon::{Card, CardConfig, Control};

use super::NO_LISTS;
use super::rig::{Rig, RunContext};
use super::setting::Setting;
use super::tamper::{Inserted, StepFault};
use super::variation::{Variation, Variety};
use crate::InProcess;
use crate::check::rights::start_time;
use crate::check::story::{Story, rights_in_words};
use crate::error::Error;
use crate::judge::model::quoted;
use crate::referee::{Disturbance, Evidence, Finding, Task};

/// The handle of the first ESF on a new card.
pub(super) const FIRST: Handle = Handle(1);

/// Why a case ends before its script does.
pub(super) enum Stop {
    /// A rule is broken already, and further steps would only show what follows from that.
    Early,
    /// The agent never got to the point of the fault.
    Missed,
    Skip(String),
    Error(Error),
}

impl<E: Into<Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

pub(super) type Played<T = ()> = Result<T, Stop>;

/// Where the rights of a case are when its uses begin.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Position {
    OnCard,
    Taken,
    GivenBack,
}

pub(super) struct CaseRun<'r, 'a> {
    pub rig: &'r mut Rig<'a>,
    pub setting: Setting<'a>,
    /// DRM time.
    pub now: Time,
    pub zone: Option<String>,
    pub position: Position,
    /// Whether the case goes on past a verb that the agent lacks, or a fault that it never reaches.
    pub is_lenient: bool,
    pub evidence: Evidence,
    /// What the case has found itself, besides the referee.
    pub findings: Vec<Finding>,
    pub story: Story,
    /// The card's writes in the last step.
    pub writes: u64,
    cards: Vec<Card>,
    /// Which of them is the slot's.
    present: usize,
    /// What is done to the next step.
    next: (Disturbance, Option<StepFault>),
}

impl<'r, 'a> CaseRun<'r, 'a> {
    pub(super) fn new(rig: &'r mut Rig<'a>, name: &str, drawn: Vec<Variation>) -> Result<Self, Error> {
        rig.begin_case(name)?;
        Ok(Self {
            evidence: Evidence { other_devices: vec![rig.shared.other.id()], ..Evidence::default() },
            setting: Setting::new(rig.shared, drawn),
            findings: Vec::new(),
            rig,
            now: start_time(),
            zone: None,
            position: Position::OnCard,
            is_lenient: false,
            story: Story::default(),
            writes: 0,
            cards: Vec::new(),
            present: 0,
            next: (Disturbance::None, None),
        })
    }

    pub(super) fn shared(&self) -> &'a RunContext<'a> {
        self.rig.shared
    }

    /// Skips the case if the run does without this kind of variation.
    pub(super) fn needs(&self, variety: Variety) -> Played {
        if self.shared().suite.without.contains(&variety) {
            return Err(Stop::Skip(format!("the run does without `{}`", variety.name())));
        }
        Ok(())
    }

    /// Gives the case a variation that it is meant to test. Call it before the first card is made.
    pub(super) fn require(&mut self, variation: Variation) -> Played {
        self.needs(variation.variety())?;
        if let Some(reason) = self.shared().suite.unfit_for_device(variation) {
            return Err(Stop::Skip(reason.into()));
        }
        self.setting.require(variation);
        self.story.tell(format!("In this case {variation}."));
        Ok(())
    }

    /// The variations that were drawn, except those for a card that the case never used.
    pub(super) fn variations(&self) -> Vec<Variation> {
        let is_unused = |variation: &Variation| matches!(variation, Variation::Card(card, _) if *card >= self.cards.len());
        self.setting.drawn.iter().copied().filter(|variation| !is_unused(variation)).collect()
    }

    /// Skips the case if the device must not get a revocation list.
    pub(super) fn needs_lists(&self) -> Played {
        if self.shared().suite.provisioned.is_some() { Err(Stop::Skip(NO_LISTS.into())) } else { Ok(()) }
    }

    pub(super) fn give_list(&mut self, list: &Crl) -> Played {
        self.needs_lists()?;
        self.story.tell("The agent gets a revocation list.");
        Ok(self.rig.give_list(list.to_pem())?)
    }

    pub(super) fn card_count(&self) -> usize {
        self.cards.len()
    }

    /// Puts a sound card with these rights into the slot.
    pub(super) fn insert(&mut self, esfs: Vec<Esf>) -> Played {
        self.insert_card(self.setting.card(self.cards.len())?, esfs)
    }

    pub(super) fn insert_card(&mut self, config: CardConfig, esfs: Vec<Esf>) -> Played {
        self.cards.push(Card::in_memory(config)?);
        self.swap_to(self.cards.len() - 1)?;
        self.install(&esfs)?;
        let ids: Vec<_> =
            esfs.chunk_by(|first, second| first.id == second.id).map(|rights| &rights[0].id).collect();
        if self.position != Position::OnCard {
            ids.iter().try_for_each(|id| self.run(Task::Take((*id).clone())))?;
        }
        if self.position == Position::GivenBack {
            ids.iter().try_for_each(|id| self.run(Task::Give((*id).clone())))?;
        }
        Ok(())
    }

    /// Puts the card of this number into the slot. It is made if it is the next new one.
    pub(super) fn swap_to(&mut self, number: usize) -> Played {
        while self.cards.len() <= number {
            self.cards.push(Card::in_memory(self.setting.card(self.cards.len())?)?);
        }
        if number != self.present {
            self.story.tell(format!("Card {} takes the place of card {}.", number + 1, self.present + 1));
        }
        self.present = number;
        self.card().control(Control::Insert)?;
        self.rig.tamper.put(Some(Inserted {
            card: self.card().clone(),
            name: format!("card-{}", number + 1),
            lacks: self.setting.parts_lacking_in(number),
            answers_in_pieces: self.setting.has(Variation::Pieces),
        }));
        Ok(())
    }

    pub(super) fn present(&self) -> usize {
        self.present
    }

    pub(super) fn install(&mut self, esfs: &[Esf]) -> Played {
        for rights in self.setting.padded(esfs).chunk_by(|first, second| first.id == second.id) {
            self.card().control(Control::Place(rights.into()))?;
        }
        if !esfs.is_empty() {
            self.story.tell(format!("The card gets {}.", rights_in_words(esfs)));
        }
        Ok(())
    }

    pub(super) fn card(&self) -> &Card {
        &self.cards[self.present]
    }

    /// The other device's link to the card.
    pub(super) fn other(&self) -> Link {
        let RunContext { other, fixture, .. } = self.shared();
        Link::new(InProcess::new(self.card()), other.clone(), fixture.trust(), Clock::fixed(self.now))
    }

    pub(super) fn other_does(&mut self, change: Change) -> Played<Reply> {
        self.story.tell(match &change {
            Change::Remove(id) => format!("Another device takes {} away from the card.", quoted(id.as_str())),
            Change::Install(bundle) => format!("Another device installs {}.", rights_in_words(&bundle.esfs)),
            Change::InstallIssued(_, bundle) => {
                format!("Another device installs {}, with an issuer.", rights_in_words(&bundle.esfs))
            }
            _ => format!("Another device sends {}.", change.instruction().name()),
        });
        Ok(self.other().request(&Request::Change(OperationId(Random::system().array()), change))?)
    }

    pub(super) fn entries(&self) -> Played<Vec<Entry>> {
        Ok(self.card().entries_with_keys()?)
    }

    /// Has the rights leave the card, as if with another device, if they are there and free.
    pub(super) fn withdraw(&mut self, id: &RoId) -> Played {
        let mut entries = self.entries()?;
        entries.retain(|entry| entry.esf.id == *id);
        if !entries.is_empty() && entries.iter().all(|entry| entry.hold == Hold::Free) {
            self.other_does(Change::Remove(id.clone()))?;
        }
        Ok(())
    }

    /// Sets up what is done to the next step.
    pub(super) fn disturb(&mut self, disturbance: Disturbance, fault: Option<StepFault>) {
        self.next = (disturbance, fault);
    }

    pub(super) fn using(&self, content: &str, action: Action, seconds: u32) -> Task {
        Task::Use { content: content.into(), action, seconds, at: self.now }
    }

    pub(super) fn play(&mut self, content: &str, seconds: u32) -> Played {
        self.run(self.using(content, Action::Play, seconds))
    }

    /// Runs `recover`, and goes on only if nothing is held then.
    pub(super) fn recover(&mut self) -> Played {
        self.run(Task::Recover)?;
        if self.entries()?.iter().any(|entry| entry.hold != Hold::Free) {
            return Err(Stop::Early);
        }
        Ok(())
    }

    /// Runs `give` for the rights that a `use` has taken from the card, or with [`Position::Taken`] for all the rights
    /// that have left it. That is the only way to see their state on the device.
    pub(super) fn conclude(&mut self) -> Played {
        let mut ids = Vec::new();
        for step in self.evidence.steps.iter().filter(|step| step.card == self.present) {
            if self.position == Position::Taken || matches!(step.task, Task::Use { .. }) {
                let has_left = |id: &&RoId| !step.after.iter().flatten().any(|entry| entry.esf.id == **id);
                if step.before.as_ref().map(Vec::len) != step.after.as_ref().map(Vec::len) {
                    ids.extend(
                        step.before.iter().flatten().map(|entry| &entry.esf.id).filter(has_left).cloned(),
                    );
                }
            }
        }
        ids.dedup();
        self.is_lenient = true;
        for id in ids {
            if !self.entries()?.iter().any(|entry| entry.esf.id == id) {
                self.run(Task::Give(id))?;
            }
        }
        Ok(())
    }
}
