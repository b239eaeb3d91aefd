//! A wrapper round a right card, which does to the agent what no fault rule can.

use std::sync::Arc;

use parking_lot::Mutex;
use srm_core::Protocol;
use srm_core::apdu::{CLA_CHAINED, CLA_SECURE, INS_GET_RESPONSE};
use srm_core::message::Instruction;
use srm_core::reply::Entry;
use srm_daemon::{Card, Contact, Lost, Session, Silence, Supply};
use srm_io::trace::Recorder;

use crate::error::Result;
use crate::process::Switch;

/// What is done in one step. APDUs count from 1.
#[derive(Default)]
pub(super) enum Mischief {
    #[default]
    None,
    /// The agent dies, and that APDU never arrives.
    KillBefore(u64),
    /// The agent dies, and that APDU is kept for later.
    HoldUp(u64),
    /// The agent dies before it gets the answer.
    KillAfter(u64),
    /// This runs just before the agent's first change.
    Race(Box<dyn FnOnce() -> Result<()> + Send>),
    /// One bit of the proof flips.
    WrongProof,
    /// One bit of the MAC flips, in each sealed answer or only in those that carry a key.
    WrongMac { only_with_key: bool },
    /// An answer that should carry a key is replaced by the session's previous sealed answer.
    RepeatAnswer,
    /// The answers of the last step are given again, in order, whatever is asked.
    ReplaySession,
}

pub(super) struct Tamper {
    card: Card,
    recorder: Recorder,
    pub switch: Switch,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    mischief: Mischief,
    /// Tells the connections of this step from those that an earlier one left behind.
    step: u64,
    apdus: u64,
    is_dead: bool,
    answers: Vec<Vec<u8>>,
    earlier_answers: Vec<Vec<u8>>,
    held: Option<(Session, Vec<u8>)>,
    /// The card after a race.
    raced: Option<Result<Vec<Entry>>>,
}

struct Wire {
    tamper: Arc<Tamper>,
    step: u64,
    session: Session,
    /// The class and the instruction that the APDUs of late belong to.
    command: [u8; 2],
    /// The responses that made up the last sealed answer, and those that are to replace this one.
    last_sealed: Vec<Vec<u8>>,
    substitute: Vec<Vec<u8>>,
}

impl Tamper {
    pub(super) fn new(card: Card, recorder: Recorder) -> Self {
        Self { card, recorder, switch: Switch::default(), state: Mutex::default() }
    }

    pub(super) fn contact(self: &Arc<Self>) -> Box<dyn Contact> {
        let step = self.state.lock().step;
        let session = self.session();
        Box::new(Wire {
            tamper: self.clone(),
            step,
            session,
            command: [0; 2],
            last_sealed: Vec::new(),
            substitute: Vec::new(),
        })
    }

    pub(super) fn arm(&self, mischief: Mischief) {
        self.state.lock().mischief = mischief;
    }

    /// Waits for an APDU that is under way, and shuts out the step's connections. After a race, it returns the
    /// card as that left it.
    pub(super) fn finish_step(&self) -> Result<Option<Vec<Entry>>> {
        let mut state = self.state.lock();
        let State { step, answers, held, raced, .. } = std::mem::take(&mut *state);
        *state = State { step: step + 1, earlier_answers: answers, held, ..State::default() };
        raced.transpose()
    }

    pub(super) fn deliver_held_command(&self) {
        let held = self.state.lock().held.take();
        if let Some((mut session, apdu)) = held {
            let mut response = session.transmit(&apdu);
            // The rest of the answer is fetched, so that the record is whole.
            while let Ok([.., 0x61, left]) = response.as_deref() {
                response = session.transmit(&[0, INS_GET_RESPONSE, 0, 0, *left]);
            }
        }
    }

    fn session(&self) -> Session {
        let mut session = self.card.session();
        session.record(self.recorder.tap("check"));
        session
    }
}

/// Whether the APDU completes a command that changes the card.
pub(super) fn is_change(apdu: &[u8]) -> bool {
    let changes = Instruction::Install as u8..=Instruction::MoveAbort as u8;
    matches!(apdu, [0x80 | 0x84, ins, ..] if changes.contains(ins))
}

impl Contact for Wire {
    fn reset(&mut self, protocol: Option<Protocol>, _: &Supply) -> std::result::Result<Vec<u8>, Silence> {
        self.last_sealed.clear();
        self.session.reset_as(protocol)
    }

    fn transmit(&mut self, apdu: &[u8], _: &mut Supply) -> std::result::Result<Vec<u8>, Silence> {
        let tamper = self.tamper.clone();
        let mut state = tamper.state.lock();
        if state.is_dead || state.step != self.step {
            return Err(Lost::Power.into());
        }
        state.apdus += 1;
        let number = state.apdus;
        match std::mem::take(&mut state.mischief) {
            Mischief::KillBefore(at) if at == number => return self.kill(&mut state),
            Mischief::HoldUp(at) if at == number => {
                state.held = Some((std::mem::replace(&mut self.session, tamper.session()), apdu.into()));
                return self.kill(&mut state);
            }
            Mischief::Race(interfere) if is_change(apdu) => {
                state.raced = Some(interfere().and_then(|()| Ok(tamper.card.entries_with_keys()?)));
            }
            mischief => state.mischief = mischief,
        }
        let response = self.session.exchange(apdu);
        if matches!(state.mischief, Mischief::KillAfter(at) if at == number) {
            return self.kill(&mut state);
        }
        let response = self.spoil(apdu, response?, &state);
        state.answers.push(response.clone());
        Ok(response)
    }

    fn power_off(&mut self) {
        self.session.power_off();
    }
}

impl Wire {
    fn kill(&self, state: &mut State) -> std::result::Result<Vec<u8>, Silence> {
        state.is_dead = true;
        self.tamper.switch.kill();
        Err(Lost::Power.into())
    }

    fn spoil(&mut self, apdu: &[u8], mut response: Vec<u8>, state: &State) -> Vec<u8> {
        let is_continued = apdu.get(1) == Some(&INS_GET_RESPONSE);
        if let ([cla, ins, ..], false) = (apdu, is_continued) {
            self.command = [*cla, *ins];
        }
        let [cla, ins] = self.command;
        let is_sealed = cla & (CLA_SECURE | CLA_CHAINED) == CLA_SECURE;
        let carries_key =
            is_sealed && [Instruction::Consume, Instruction::Lock].iter().any(|known| *known as u8 == ins);
        let is_flipped = match state.mischief {
            Mischief::WrongProof => ins == Instruction::Authenticate as u8,
            Mischief::WrongMac { only_with_key } => carries_key || is_sealed && !only_with_key,
            Mischief::ReplaySession => {
                return state.earlier_answers.get(state.answers.len()).cloned().unwrap_or(response);
            }
            Mischief::RepeatAnswer if carries_key => {
                if !is_continued {
                    self.substitute = self.last_sealed.iter().rev().cloned().collect();
                }
                // With nothing to repeat, the answer is spoilt all the same.
                return self.substitute.pop().unwrap_or_else(|| [&[0; 22][..], &[0x90, 0x00]].concat());
            }
            _ => false,
        };
        if is_sealed {
            self.last_sealed.retain(|_| is_continued);
            self.last_sealed.push(response.clone());
        }
        if let ([.., last, 0x90, 0x00], true) = (&mut response[..], is_flipped) {
            *last ^= 1;
        }
        response
    }
}
