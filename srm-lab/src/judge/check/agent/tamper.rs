//! A wrapper round a right card, which does to the agent what no fault rule can.

use std::sync::Arc;

use parking_lot::Mutex;
use srm_core::apdu::{Class, INS_GET_RESPONSE};
use srm_core::message::Instruction;
use srm_core::reply::Entry;
use srm_core::{Protocol, StatusWord};
use srm_daemon::{Card, Contact, Lost, Session, Silence, Supply};
use srm_io::trace::Recorder;

use crate::error::Result;
use crate::judge::process::KillHandle;

/// What is done in one step. APDUs count from 1.
#[derive(Default)]
pub(super) enum WireFault {
    #[default]
    None,
    /// The agent dies, and that APDU never arrives.
    KillBefore(u64),
    /// The agent dies, and that APDU is kept for later.
    HoldUp(u64),
    /// The agent is told that the card lost power, and that APDU is kept for later.
    Delay(u64),
    /// The agent dies before it gets the answer.
    KillAfter(u64),
    /// This runs just before the agent's first change.
    Race(Box<dyn FnOnce() -> Result<()> + Send>),
    /// The answer to AUTHENTICATE is corrupted.
    WrongProof(Damage),
    /// The MAC is corrupted in the sealed answers to these instructions, or with none named in all.
    WrongMac(Damage, &'static [Instruction]),
    /// The refusal that a fault rule injects is made to read 90 00.
    Forge(Forgery),
    /// An answer that should carry a key is replaced by the session's previous sealed answer.
    RepeatAnswer,
    /// The answers of the last step are given again, in order, whatever is asked.
    ReplaySession,
}

/// What becomes of a proof or a MAC.
#[derive(Clone, Copy)]
pub(super) enum Damage {
    FirstByte,
    LastByte,
    Missing,
}

#[derive(Clone, Copy)]
pub(super) enum Forgery {
    /// Bits of the ciphertext flip, and the MAC stays.
    Sealed,
    /// A bare 90 00 comes in its place.
    Unsealed,
}

/// The length of a MAC, and of the proof that ends the handshake.
const MAC_LENGTH: usize = 20;

/// The status word that [`WireFault::Forge`] expects.
pub(super) const FORGED_REFUSAL: StatusWord = StatusWord::MEMORY_FAILURE;

/// The commands whose answer has a content key for a use.
pub(super) const GIVING_KEYS: &[Instruction] = &[Instruction::Consume, Instruction::Lock];

pub(super) struct Tamper {
    card: Card,
    recorder: Recorder,
    pub killer: KillHandle,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    fault: WireFault,
    /// Tells the connections of this step from those that an earlier one left behind.
    step: u64,
    apdus: u64,
    is_dead: bool,
    /// Whether any answer has differed from the card's.
    has_corrupted: bool,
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
    /// Whether the data of an injected refusal is yet to be fetched.
    is_forging: bool,
}

impl Tamper {
    pub(super) fn new(card: Card, recorder: Recorder) -> Self {
        Self { card, recorder, killer: KillHandle::default(), state: Mutex::default() }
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
            is_forging: false,
        })
    }

    pub(super) fn arm(&self, fault: WireFault) {
        self.state.lock().fault = fault;
    }

    pub(super) fn has_corrupted(&self) -> bool {
        self.state.lock().has_corrupted
    }

    pub(super) fn holds_a_command(&self) -> bool {
        self.state.lock().held.is_some()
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
    let is_last = Class::of(apdu).is_some_and(|class| !class.is_chained());
    is_last && Instruction::of(apdu).is_some_and(Instruction::changes_state)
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
        match std::mem::take(&mut state.fault) {
            WireFault::KillBefore(at) if at == number => return self.kill(&mut state),
            WireFault::HoldUp(at) if at == number => {
                self.hold_up(apdu, &mut state);
                return self.kill(&mut state);
            }
            WireFault::Delay(at) if at == number => {
                self.hold_up(apdu, &mut state);
                return Err(Lost::Power.into());
            }
            WireFault::Race(interfere) if is_change(apdu) => {
                state.raced = Some(interfere().and_then(|()| Ok(tamper.card.entries_with_keys()?)));
            }
            fault => state.fault = fault,
        }
        let response = self.session.exchange(apdu);
        if matches!(state.fault, WireFault::KillAfter(at) if at == number) {
            return self.kill(&mut state);
        }
        let genuine = response?;
        let response = self.inject(apdu, genuine.clone(), &state);
        state.has_corrupted |= response != genuine;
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
        self.tamper.killer.kill();
        Err(Lost::Power.into())
    }

    fn hold_up(&mut self, apdu: &[u8], state: &mut State) {
        let session = std::mem::replace(&mut self.session, self.tamper.session());
        state.held = Some((session, apdu.into()));
    }

    fn forge(&mut self, forgery: Forgery, mut response: Vec<u8>) -> Vec<u8> {
        self.is_forging |= self.session.explanation().injected.is_some();
        match (forgery, &mut response[..]) {
            _ if !self.is_forging => return response,
            (Forgery::Unsealed, _) => response = StatusWord::OK.to_bytes().into(),
            (Forgery::Sealed, [first, second, _, _, ..]) => {
                let [high, low] = (FORGED_REFUSAL.0 ^ StatusWord::OK.0).to_be_bytes();
                *first ^= high;
                *second ^= low;
            }
            (Forgery::Sealed, _) => return response,
        }
        self.is_forging = false;
        response
    }

    fn inject(&mut self, apdu: &[u8], mut response: Vec<u8>, state: &State) -> Vec<u8> {
        let is_continued = apdu.get(1) == Some(&INS_GET_RESPONSE);
        if let ([cla, ins, ..], false) = (apdu, is_continued) {
            self.command = [*cla, *ins];
        }
        let [cla, ins] = self.command;
        let is_sealed = Class(cla).is_srm_sealed() && !Class(cla).is_chained();
        let is_among = |instructions: &[Instruction]| instructions.iter().any(|known| *known as u8 == ins);
        let carries_key = is_sealed && is_among(GIVING_KEYS);
        let damage = match state.fault {
            WireFault::WrongProof(damage) if is_among(&[Instruction::Authenticate]) => Some(damage),
            WireFault::WrongMac(damage, only) if is_sealed && (only.is_empty() || is_among(only)) => {
                Some(damage)
            }
            WireFault::Forge(forgery) => return self.forge(forgery, response),
            WireFault::ReplaySession => {
                return state.earlier_answers.get(state.answers.len()).cloned().unwrap_or(response);
            }
            WireFault::RepeatAnswer if carries_key => {
                if !is_continued {
                    self.substitute = self.last_sealed.iter().rev().cloned().collect();
                }
                // With nothing to repeat, the answer is corrupted all the same.
                return self.substitute.pop().unwrap_or_else(|| [&[0; 22][..], &[0x90, 0x00]].concat());
            }
            _ => None,
        };
        if is_sealed {
            self.last_sealed.retain(|_| is_continued);
            self.last_sealed.push(response.clone());
        }
        if let Some(damage) = damage {
            damage.apply(&mut response);
        }
        response
    }
}

impl Damage {
    /// Corrupts the end of the answer's last piece, or as much of it as that piece has.
    fn apply(self, response: &mut Vec<u8>) {
        let [data @ .., 0x90, 0x00] = &response[..] else { return };
        let end = data.len();
        let start = end.saturating_sub(MAC_LENGTH);
        match self {
            _ if end == 0 => {}
            Self::FirstByte => response[start] ^= 1,
            Self::LastByte => response[end - 1] ^= 1,
            Self::Missing => drop(response.drain(start..end)),
        }
    }
}
