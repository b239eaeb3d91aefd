//! A CCID reader with one slot, as a state machine.
//!
//! Commands and the card's answers go in. Replies and work for the card come out.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use srm_core::{Protocol, Transmission};

use super::active_card::ActiveCard;
use super::message::{CardStatus, HEADER, Header, Outcome, SlotError, kind, stated_length};
use super::presence::Presence;
use super::t1::{Reaction, T1};
use super::{LONGEST_APDU, pps};
use crate::backend::Lost;
use crate::slot::faults::BlockFault;

/// A command that has run this long asks for more time. The default waiting times are about a second or more.
const EXTENSION_PERIOD: Duration = Duration::from_millis(500);
/// A reader of TPDUs has messages of 271 bytes.
pub(crate) const LONGEST_TPDU: usize = 261;
/// Replies that a host has not fetched. Older ones are dropped.
const MOST_REPLIES: usize = 8;

/// What a transfer carries (CCID 1.1, 3.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Level {
    /// The host does PPS and T=1.
    Tpdu,
    /// Whole APDUs, extended ones too.
    Apdu,
}

/// Work for the card. [`Reader::finish`] takes its result.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Job {
    PowerOn,
    PowerOff,
    /// `protocol` is set if the card offers both, and is yet to learn which is in use.
    Transmit {
        apdu: Vec<u8>,
        protocol: Option<Protocol>,
        is_in_blocks: bool,
    },
}

/// An ATR or a response, with the fault that its first T=1 block is to meet.
pub(crate) type Answer = Result<(Vec<u8>, Option<BlockFault>), Lost>;

pub(crate) struct Reader {
    level: Level,
    presence: Presence,
    card: Option<ActiveCard>,
    /// The command that waits for the card, and when it must next ask for time.
    pending: Option<(Header, Instant)>,
    job: Option<Job>,
    /// What the result of the last job that was handed out is for.
    awaited: Option<Awaited>,
    replies: VecDeque<Vec<u8>>,
}

#[derive(PartialEq, Eq)]
enum Awaited {
    Atr,
    Response,
}

impl Reader {
    pub(crate) fn new(level: Level) -> Self {
        Self {
            level,
            presence: Presence::default(),
            card: None,
            pending: None,
            job: None,
            awaited: None,
            replies: VecDeque::new(),
        }
    }

    /// The host has restarted, and knows nothing of what went before.
    pub(crate) fn reset(&mut self) {
        *self = Self {
            presence: self.presence.for_new_host(),
            job: Some(Job::PowerOff),
            ..Self::new(self.level)
        };
    }

    /// Takes the time, and the slot's token: zero while it is empty, and another for each stay of a card.
    pub(crate) fn update(&mut self, token: u64, now: Instant) {
        if self.presence.update(token, now) {
            let pending = self.pending;
            self.deactivate();
            pending.iter().for_each(|(header, _)| self.fail(*header, SlotError::Mute));
        }
        if let Some((header, due)) = self.pending
            && now >= due
        {
            self.extend(header, now);
        }
    }

    /// Takes one message from the host. One that is shorter than a header cannot be answered.
    pub(crate) fn receive(&mut self, message: &[u8], now: Instant) {
        let Some((header, data)) = Header::parse(message) else { return };
        let handled = if stated_length(message) != Some(HEADER + data.len()) {
            Err(SlotError::Length)
        } else if header.slot != 0 {
            Err(SlotError::Slot)
        } else {
            self.execute(header, data, now)
        };
        if let Err(error) = handled {
            self.fail(header, error);
        }
    }

    pub(crate) fn has_job(&self) -> bool {
        self.job.is_some()
    }

    /// Whether the host still wants the result of the job that is under way.
    pub(crate) fn awaits_card(&self) -> bool {
        self.awaited.is_some()
    }

    /// The host gives up its command, and whatever replies it has not fetched (5.3.1).
    pub(crate) fn abort(&mut self) {
        self.abandon();
        self.replies.clear();
    }

    /// The next is not to be taken before this one is finished.
    pub(crate) fn take_job(&mut self) -> Option<Job> {
        let job = self.job.take()?;
        self.awaited = match job {
            Job::PowerOn => Some(Awaited::Atr),
            Job::PowerOff => None,
            Job::Transmit { .. } => Some(Awaited::Response),
        };
        Some(job)
    }

    /// Takes a job's result, which is dropped if the host has given up on it.
    pub(crate) fn finish(&mut self, answer: Answer, now: Instant) {
        match self.awaited.take() {
            Some(Awaited::Atr) => self.finish_power_on(answer, now),
            Some(Awaited::Response) => self.finish_transfer(answer, now),
            None => {}
        }
    }

    pub(crate) fn take_reply(&mut self) -> Option<Vec<u8>> {
        self.replies.pop_front()
    }

    /// RDR_to_PC_NotifySlotChange, if one is due.
    pub(crate) fn take_notification(&mut self, now: Instant) -> Option<[u8; 2]> {
        let is_present = self.presence.take_notification(now)?;
        Some([0x50, 0x02 | u8::from(is_present)])
    }

    /// The last token that the host has passed on to its programs.
    pub(crate) fn seen(&self) -> Option<u64> {
        self.presence.seen()
    }

    fn execute(&mut self, header: Header, data: &[u8], now: Instant) -> Result<(), SlotError> {
        match header.kind {
            kind::TRANSFER => return self.transfer(header, data, now),
            kind::POWER_ON => return self.power_on(header, now),
            kind::SET_PARAMETERS | kind::GET_PARAMETERS | kind::RESET_PARAMETERS => {
                return self.parameters(header, data);
            }
            kind::ESCAPE => return self.escape(header, data),
            kind::POWER_OFF => self.deactivate(),
            kind::SLOT_STATUS => self.presence.polled(now),
            kind::ABORT => self.abandon(),
            _ => return Err(SlotError::Unsupported),
        }
        self.reply(header, &Outcome::Done(&[], 0));
        Ok(())
    }

    /// The two that libccid's serial driver needs of a GemPC Twin.
    fn escape(&mut self, header: Header, data: &[u8]) -> Result<(), SlotError> {
        const GET_FIRMWARE: &[u8] = &[0x02];
        /// It comes only when the driver opens the line.
        const NO_NOTIFICATIONS: &[u8] = &[0x01, 0x01, 0x01];
        let answer: &[u8] = match (self.level, data) {
            (Level::Tpdu, GET_FIRMWARE) => b"vsrm",
            (Level::Tpdu, NO_NOTIFICATIONS) => {
                self.reset();
                &[]
            }
            _ => return Err(SlotError::Unsupported),
        };
        self.reply(header, &Outcome::Done(answer, 0));
        Ok(())
    }

    fn power_on(&mut self, header: Header, now: Instant) -> Result<(), SlotError> {
        self.deactivate();
        if !self.presence.is_present() {
            self.presence.powered_up(now);
            return Err(SlotError::Mute);
        }
        self.job = Some(Job::PowerOn);
        self.pending = Some((header, now + EXTENSION_PERIOD));
        Ok(())
    }

    fn finish_power_on(&mut self, answer: Answer, now: Instant) {
        let Some((header, _)) = self.pending.take() else { return };
        self.presence.powered_up(now);
        let Ok((atr, _)) = answer else { return self.fail(header, SlotError::Mute) };
        self.card = Some(ActiveCard::new(Transmission::of(&atr)));
        self.reply_with_data(header, &atr);
    }

    fn parameters(&mut self, header: Header, data: &[u8]) -> Result<(), SlotError> {
        let card = self.card.as_mut().ok_or(SlotError::Mute)?;
        match header.kind {
            kind::SET_PARAMETERS => card.set_parameters(self.level, header.specific[0], data)?,
            kind::RESET_PARAMETERS => card.parameters = None,
            _ => {}
        }
        let (protocol, parameters) = card.parameters();
        let number = u8::from(protocol == Protocol::T1);
        self.reply(header, &Outcome::Done(&parameters, number));
        Ok(())
    }

    fn transfer(&mut self, header: Header, data: &[u8], now: Instant) -> Result<(), SlotError> {
        if self.pending.is_some() {
            return Err(SlotError::Busy);
        }
        let card = self.card.as_mut().ok_or(SlotError::Mute)?;
        let is_first = std::mem::take(&mut card.is_fresh);
        match (self.level, card.protocol) {
            (Level::Apdu, _) => match card.join(header.specific, data)? {
                Some(apdu) => self.run(header, apdu, now),
                // The host is to go on with the APDU.
                None => self.reply(header, &Outcome::Done(&[], 0x10)),
            },
            _ if is_first && data.first() == Some(&pps::START) => {
                card.negotiate(data)?;
                self.reply_with_data(header, data);
            }
            _ if !card.understands_reader() => return Err(SlotError::Mute),
            (_, Protocol::T0) => self.run(header, data.into(), now),
            (_, Protocol::T1) => {
                let was_running = card.t1.is_running();
                let reaction = card.t1.receive(data).unwrap_or_else(|error| {
                    tracing::info!("the T=1 block {} is refused: {error}", hex::encode_upper(prologue(data)));
                    Reaction::Send(card.t1.reject(error))
                });
                if was_running && !card.t1.is_running() {
                    self.abandon();
                }
                self.react(header, reaction, now);
            }
        }
        Ok(())
    }

    fn run(&mut self, header: Header, apdu: Vec<u8>, now: Instant) {
        let is_in_blocks = self.t1().is_some();
        let protocol = self.card.as_mut().and_then(ActiveCard::take_choice);
        self.job = Some(Job::Transmit { apdu, protocol, is_in_blocks });
        self.pending = Some((header, now + EXTENSION_PERIOD));
    }

    fn finish_transfer(&mut self, answer: Answer, now: Instant) {
        if matches!(answer, Err(Lost::Power | Lost::NoCard)) {
            self.card = None;
        }
        // It is `None` while the host is yet to grant a request for time.
        let header = self.pending.take().map(|(header, _)| header);
        let Some(card) = self.card.as_mut().filter(|card| card.speaks_blocks(self.level)) else {
            match (header, answer) {
                (Some(header), Ok((response, _))) => self.reply_with_data(header, &response),
                (Some(header), Err(_)) => self.fail(header, SlotError::Mute),
                (None, _) => {}
            }
            return;
        };
        match answer {
            Ok((response, Some(BlockFault::Wtx(requests)))) => card.t1.answer(response, requests),
            Ok((response, fault)) => {
                card.fault = fault;
                card.t1.answer(response, 0);
            }
            Err(_) => card.t1.stay_mute(),
        }
        if let Some(header) = header {
            let reaction = card.t1.proceed();
            self.react(header, reaction, now);
        }
    }

    fn react(&mut self, header: Header, reaction: Reaction, now: Instant) {
        match reaction {
            Reaction::Run(apdu) => self.run(header, apdu, now),
            Reaction::Wait => self.pending = Some((header, now + EXTENSION_PERIOD)),
            Reaction::Mute => self.fail(header, SlotError::Mute),
            Reaction::Send(mut block) => {
                match (self.card.as_mut().and_then(|card| card.fault.take()), block.last_mut()) {
                    (Some(BlockFault::Lose), _) => return self.fail(header, SlotError::Mute),
                    (Some(BlockFault::Corrupt), Some(check)) => *check ^= 1,
                    _ => {}
                }
                self.reply_with_data(header, &block);
            }
        }
    }

    /// Under T=1 the card asks for time with a block. Otherwise the reader does.
    fn extend(&mut self, header: Header, now: Instant) {
        if let Some(request) = self.t1().map(T1::extend) {
            self.pending = None;
            return self.reply_with_data(header, &request);
        }
        self.pending = Some((header, now + EXTENSION_PERIOD));
        if self.replies.is_empty() {
            self.reply(header, &Outcome::MoreTime);
        }
    }

    fn t1(&mut self) -> Option<&mut T1> {
        let card = self.card.as_mut().filter(|card| card.speaks_blocks(self.level))?;
        Some(&mut card.t1)
    }

    /// Nobody waits for the card any more.
    fn abandon(&mut self) {
        self.pending = None;
        self.awaited = None;
        self.job.take_if(|job| *job != Job::PowerOff);
        if let Some(t1) = self.t1().filter(|t1| t1.is_running()) {
            t1.stay_mute();
        }
    }

    fn deactivate(&mut self) {
        self.abandon();
        self.card = None;
        self.job = Some(Job::PowerOff);
    }

    fn reply_with_data(&mut self, header: Header, data: &[u8]) {
        let room = if self.level == Level::Tpdu { LONGEST_TPDU } else { LONGEST_APDU };
        if data.len() > room {
            return self.fail(header, SlotError::Overrun);
        }
        self.reply(header, &Outcome::Done(data, 0));
    }

    fn fail(&mut self, header: Header, error: SlotError) {
        self.reply(header, &Outcome::Failed(error));
    }

    fn reply(&mut self, header: Header, outcome: &Outcome) {
        let status = match self.card {
            _ if header.slot != 0 || !self.presence.is_present() => CardStatus::Absent,
            Some(_) => CardStatus::Active,
            None => CardStatus::Inactive,
        };
        if self.replies.len() == MOST_REPLIES {
            self.replies.pop_front();
        }
        self.replies.push_back(header.reply(status, outcome));
    }
}

/// NAD, PCB and LEN. What follows may be a key.
fn prologue(block: &[u8]) -> &[u8] {
    &block[..block.len().min(3)]
}

#[cfg(test)]
mod tests;
