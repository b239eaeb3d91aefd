//! The suite's back end: it wraps the case's card, which is a right one, and applies each step's fault.

use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};
use srm_core::Protocol;
use srm_core::apdu::get_response;
use srm_core::reply::Entry;
use srm_daemon::{Card, Contact, Control, Cut, Effect, Fault, Lost, Sensor, Session, Silence, Supply};
use srm_io::trace::Recorder;

use super::forgery::{AnswerFault, FORGED_REFUSAL, Forger, Forgery};
use super::point::{ApduPoint, PointCounter, is_change};
use crate::error::Result;

/// What is done in one step.
pub(super) enum StepFault {
    /// The card loses power at one of its writes, and stays out or not.
    Tear {
        cut: Cut,
        stay_out: bool,
    },
    At(ApduPoint, ApduFault),
    /// This runs just before the agent's first change.
    Race(Box<dyn FnOnce() -> Result<()> + Send>),
    Answers(AnswerFault),
}

/// What is done to one APDU.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum ApduFault {
    CutBefore {
        stay_out: bool,
    },
    CutAfter {
        stay_out: bool,
    },
    Reply(Effect),
    /// It is refused, and the refusal is made to read as success.
    Forged(Forgery),
    /// The agent dies, and the APDU never arrives.
    KillBefore,
    /// The agent dies before it gets the answer.
    KillAfter,
    /// The agent dies, and the APDU is kept for later.
    Overtaken,
    /// The agent is told that the card lost power, and the APDU is kept for later.
    Delayed,
}

/// Kills the agent, and says whether it is known to be dead.
pub(super) type Kill = Box<dyn FnOnce(&Supply) -> Result<bool> + Send>;

#[derive(Default)]
pub(super) struct Tamper {
    /// The slot's, so that its reader sees the card lose power.
    pub sensor: OnceLock<Sensor>,
    state: Mutex<State>,
    /// Held while the agent is being killed.
    killing: Mutex<()>,
}

#[derive(Default)]
struct State {
    /// With its name in the record.
    card: Option<(Card, String, Recorder)>,
    step: StepState,
    earlier_answers: Vec<Vec<u8>>,
    held: Option<(Session, Vec<u8>)>,
}

#[derive(Default)]
struct StepState {
    fault: Option<StepFault>,
    kill: Option<Kill>,
    points: PointCounter,
    is_dead: bool,
    answers: Vec<Vec<u8>>,
    report: StepReport,
}

/// What became of a step's fault.
#[derive(Default)]
pub(super) struct StepReport {
    pub apdus: u64,
    pub was_applied: bool,
    /// The card after a race.
    pub raced: Option<Result<Vec<Entry>>>,
    /// Whether a kill is known to have worked.
    pub kill: Option<Result<bool>>,
}

struct TamperedContact {
    tamper: Arc<Tamper>,
    session: Option<Session>,
    forger: Forger,
}

impl Tamper {
    pub(super) fn contact(self: &Arc<Self>) -> Box<dyn Contact> {
        Box::new(TamperedContact { tamper: self.clone(), session: None, forger: Forger::default() })
    }

    /// Puts a card into the slot, or with `None` empties it. Every session loses power.
    pub(super) fn put(&self, card: Option<(Card, String, Recorder)>) {
        let is_present = card.is_some();
        *self.state.lock() = State { card, ..State::default() };
        self.show(is_present);
    }

    /// Ends every session, and shows the reader the card as present or not.
    pub(super) fn show(&self, is_present: bool) {
        self.sensor.get().iter().for_each(|sensor| sensor.report(is_present));
    }

    pub(super) fn begin_step(&self, fault: Option<StepFault>, kill: Kill) {
        self.state.lock().step = StepState { fault, kill: Some(kill), ..StepState::default() };
    }

    /// Waits for an APDU or a kill that is under way.
    pub(super) fn finish_step(&self) -> StepReport {
        drop(self.killing.lock());
        let mut state = self.state.lock();
        let StepState { answers, report, .. } = std::mem::take(&mut state.step);
        state.earlier_answers = answers;
        report
    }

    pub(super) fn deliver_held_command(&self) {
        let held = self.state.lock().held.take();
        if let Some((mut session, apdu)) = held {
            let mut response = session.transmit(&apdu);
            // The rest of the answer is fetched, so that the record is whole.
            while let Ok([.., 0x61, left]) = response.as_deref() {
                response = session.transmit(&get_response(&apdu, *left));
            }
        }
    }
}

impl State {
    fn session(&self) -> std::result::Result<(Card, Session), Silence> {
        let (card, name, recorder) = self.card.as_ref().ok_or(Lost::NoCard)?;
        let mut session = card.session();
        session.record(recorder.tap(name));
        Ok((card.clone(), session))
    }

    /// The fault that hits this APDU, if one does. A race is run here.
    fn fault_for(&mut self, apdu: &[u8], card: &Card) -> Option<ApduFault> {
        let step = &mut self.step;
        step.report.apdus += 1;
        let points = step.points.next(apdu);
        let is_due = |fault: &mut StepFault| match fault {
            StepFault::At(point, _) => points.contains(point),
            StepFault::Race(_) => is_change(apdu),
            StepFault::Tear { .. } | StepFault::Answers(_) => false,
        };
        let due = step.fault.take_if(is_due)?;
        step.report.was_applied = true;
        match due {
            StepFault::At(_, fault) => return Some(fault),
            StepFault::Race(interfere) => {
                step.report.raced = Some(interfere().and_then(|()| Ok(card.entries_with_keys()?)));
            }
            StepFault::Tear { .. } | StepFault::Answers(_) => {}
        }
        None
    }
}

impl Contact for TamperedContact {
    fn reset(&mut self, protocol: Option<Protocol>, _: &Supply) -> std::result::Result<Vec<u8>, Silence> {
        self.forger = Forger::default();
        let (_, session) = self.tamper.state.lock().session()?;
        self.session.insert(session).reset_as(protocol)
    }

    fn transmit(&mut self, apdu: &[u8], supply: &mut Supply) -> std::result::Result<Vec<u8>, Silence> {
        let tamper = self.tamper.clone();
        let mut state = tamper.state.lock();
        // The card may have been swapped while this APDU waited.
        supply.check()?;
        if state.step.is_dead {
            return Err(Lost::Power.into());
        }
        let card = state.card.as_ref().ok_or(Lost::NoCard)?.0.clone();
        let mut session = match self.session.take() {
            Some(session) => session,
            None => state.session()?.1,
        };
        session.limit_responses(supply.room());

        let fault = state.fault_for(apdu, &card);
        match fault {
            Some(ApduFault::KillBefore) => return self.kill(state, supply),
            Some(ApduFault::Overtaken) => {
                state.held = Some((session, apdu.into()));
                return self.kill(state, supply);
            }
            Some(ApduFault::Delayed) => {
                state.held = Some((session, apdu.into()));
                tamper.show(true);
                return Err(Lost::Power.into());
            }
            Some(ApduFault::Forged(forgery)) => {
                state.step.fault = Some(StepFault::Answers(AnswerFault::Forge(forgery)));
                self.forger.is_forging = true;
            }
            _ => {}
        }
        if let Some(control) = fault.and_then(ApduFault::control) {
            card.control(control).map_err(|error| Silence::because(Lost::Refused, error.to_string()))?;
        }
        let response = self.session.insert(session).exchange(apdu);
        if fault == Some(ApduFault::KillAfter) {
            return self.kill(state, supply);
        }
        if response.as_ref().is_err_and(|silence| matches!(silence.lost, Lost::Power | Lost::NoCard)) {
            tamper.show(card.status().is_ok_and(|status| status.inserted));
        }
        Ok(self.answer(apdu, response?, &mut state))
    }

    fn power_off(&mut self) {
        self.session = None;
    }
}

impl TamperedContact {
    fn answer(&mut self, apdu: &[u8], genuine: Vec<u8>, state: &mut State) -> Vec<u8> {
        let fault = if let Some(StepFault::Answers(fault)) = state.step.fault { Some(fault) } else { None };
        let replayed = state.earlier_answers.get(state.step.answers.len());
        let response = self.forger.answer(apdu, genuine.clone(), fault, replayed);
        state.step.report.was_applied |= response != genuine;
        state.step.answers.push(response.clone());
        response
    }

    /// The agent gets no answer until it is dead. The state is not held meanwhile, as a kill may restart a service.
    fn kill(&self, mut state: MutexGuard<State>, supply: &Supply) -> std::result::Result<Vec<u8>, Silence> {
        let _killing = self.tamper.killing.lock();
        state.step.is_dead = true;
        let kill = state.step.kill.take();
        state.step.report.kill = MutexGuard::unlocked(&mut state, || kill.map(|kill| kill(supply)));
        self.tamper.show(true);
        Err(Lost::Power.into())
    }
}

impl ApduFault {
    /// What the card itself is told to do to the next APDU.
    fn control(self) -> Option<Control> {
        let once = |effect| {
            let mut fault = Fault::new(effect);
            fault.occurrence = Some(1);
            Some(Control::Fault(fault))
        };
        match self {
            Self::CutBefore { stay_out } => Some(Control::Tear { cut: Cut::BeforeApdu(1), stay_out }),
            Self::CutAfter { stay_out } => Some(Control::Tear { cut: Cut::AfterApdu(1), stay_out }),
            Self::Reply(effect) => once(effect),
            Self::Forged(_) => once(Effect::Status(FORGED_REFUSAL.0)),
            Self::KillBefore | Self::KillAfter | Self::Overtaken | Self::Delayed => None,
        }
    }
}
