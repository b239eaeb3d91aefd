use std::time::{Duration, Instant};

use srm_core::apdu::{Apdu, CLA_ISO, Command, INS_GET_CHALLENGE, INS_GET_RESPONSE, INS_SELECT, Response};
use srm_core::{Protocol, Random, StatusWord};
use srm_io::trace::Tap;

use crate::card::application::{Application, Context};
use crate::card::chaining::{Chaining, bare_le, check_class};
use crate::slot::faults::Effect;
use crate::slot::own::Card;

/// Why no response came.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Lost {
    #[error("the card is not in the reader")]
    NoCard,
    /// The command may or may not have run. Reset the card, then ask for the operation's outcome.
    #[error("the card lost power")]
    Power,
    #[error("the card did not answer")]
    Reply,
}

/// One reader's contact with a card: a function from command APDUs to response APDUs.
pub struct Session {
    card: Card,
    /// The card's power epoch at the last reset; `None` once switched off.
    epoch: Option<u64>,
    chaining: Chaining,
    application: Application,
    random: Option<Random>,
    tap: Option<Tap>,
    clear: Option<(Command, Option<Response>)>,
}

impl Session {
    pub(crate) fn new(card: Card) -> Self {
        let (epoch, chaining) = (Some(card.0.power.epoch()), Chaining::new(card.protocol(), usize::MAX));
        Self {
            card,
            epoch,
            chaining,
            application: Application::default(),
            random: None,
            tap: None,
            clear: None,
        }
    }

    /// Records everything from now on, with the inside of secure messages.
    pub fn record(&mut self, tap: Tap) {
        self.tap = Some(tap);
    }

    pub(crate) fn card(&self) -> &Card {
        &self.card
    }

    pub(crate) fn is_off(&self) -> bool {
        self.epoch.is_none()
    }

    pub(crate) fn limit_responses(&mut self, room: usize) {
        self.chaining.room = room;
    }

    /// Powers the card, forgets all that is volatile, and returns the ATR.
    ///
    /// # Errors
    /// While the card is ejected.
    pub fn reset(&mut self) -> Result<Vec<u8>, Lost> {
        self.power_off();
        let epoch = self.card.0.power.epoch();
        let atr = self.card.0.power.check(epoch).map(|()| self.card.atr().as_bytes().to_vec());
        self.epoch = atr.is_ok().then_some(epoch);
        if let Some(tap) = &mut self.tap {
            tap.reset(atr.as_deref().map_err(Lost::to_string), Instant::now());
        }
        atr
    }

    pub fn power_off(&mut self) {
        self.chaining = Chaining::new(self.card.protocol(), self.chaining.room);
        (self.epoch, self.application, self.random) = (None, Application::default(), None);
    }

    /// Speaks `protocol` until the next reset. Returns false if the ATR does not offer it.
    pub fn choose_protocol(&mut self, protocol: Protocol) -> bool {
        let offered = self.card.atr().offers(protocol);
        if offered {
            self.chaining.protocol = protocol;
        }
        offered
    }

    /// Answers a command APDU with response data and a status word.
    ///
    /// # Errors
    /// Only where a real reader would get no answer: the card is out, off, torn or told to stay mute.
    pub fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, Lost> {
        let started = self.tap.is_some().then(Instant::now);
        let response = self.transmit_with_faults(apdu);
        if let (Some(tap), Some(started)) = (&mut self.tap, started) {
            tap.apdu(apdu, response.as_deref().map_err(Lost::to_string), started, self.clear.take());
        }
        if matches!(response, Err(Lost::Power | Lost::NoCard)) {
            self.power_off();
        }
        response
    }

    fn transmit_with_faults(&mut self, apdu: &[u8]) -> Result<Vec<u8>, Lost> {
        let epoch = self.epoch.unwrap_or(u64::MAX);
        self.card.0.power.check(epoch)?;
        let (number, effect) = self.card.0.faults.before_apdu(apdu, &self.card.0.power)?;
        let forced = match effect {
            Some(Effect::Status(status)) => Some(StatusWord(status)),
            Some(Effect::Full) => Some(StatusWord::FULL),
            _ => None,
        };
        let mut response = match self.process(apdu, epoch, forced) {
            Ok(response) => response?.into_bytes(),
            Err(status) => {
                // It may be a secure message that was altered past recognition.
                self.chaining.abandon();
                self.application.end_channel();
                status.to_bytes().into()
            }
        };
        self.card.0.faults.after_apdu(number, &self.card.0.power)?;
        match effect {
            Some(Effect::DropReply) => return Err(Lost::Reply),
            Some(Effect::Delay(millis)) => self.card.0.power.wait(epoch, Duration::from_millis(millis))?,
            Some(Effect::Truncate(length)) => response.truncate(length),
            Some(Effect::Corrupt) => {
                let middle = response.len() / 2;
                response[middle] ^= 1;
            }
            _ => {}
        }
        Ok(response)
    }

    /// The outer error is an APDU that never reached a command.
    fn process(
        &mut self,
        bytes: &[u8],
        epoch: u64,
        forced: Option<StatusWord>,
    ) -> Result<Result<Response, Lost>, StatusWord> {
        let profile = self.card.0.settings.profile(self.chaining.protocol);
        let apdu = Apdu::parse(bytes)
            .filter(|apdu| profile.extended_apdus || !apdu.extended)
            .ok_or(StatusWord::WRONG_LENGTH)?;
        let [cla, ins, ..] = apdu.header;
        check_class(cla)?;
        let clear = self.tap.is_some().then_some(&mut self.clear);
        let mut cx = Context { card: &self.card, epoch, profile, random: &mut self.random, forced, clear };
        if let Some(status) = forced.filter(|_| cla == CLA_ISO) {
            return Ok(Ok(status.into()));
        }
        Ok(Ok(match (cla, ins) {
            (CLA_ISO, INS_GET_CHALLENGE) => match challenge(&apdu, cx.random()) {
                Ok(response) if response.data.len() > self.chaining.room => {
                    self.chaining.send(response, &apdu, false)
                }
                response => response.unwrap_or_else(Response::from),
            },
            // Hosts differ on the class of GET RESPONSE; some repeat the command's.
            (0x00 | 0x80 | 0x84, INS_GET_RESPONSE) => {
                self.chaining.get_response(&apdu).unwrap_or_else(Response::from)
            }
            (CLA_ISO, INS_SELECT) => {
                self.chaining.abandon();
                let fci = self.application.select(apdu.header, apdu.data, profile)?;
                self.chaining.send(Response::ok(fci), &apdu, true)
            }
            (CLA_ISO, _) => return Err(StatusWord::UNKNOWN_INSTRUCTION),
            _ => match self.chaining.receive(&apdu)? {
                None => StatusWord::OK.into(),
                Some(command) => {
                    let had_data = !command.data.is_empty();
                    return Ok(self
                        .application
                        .handle(command, cx)
                        .map(|response| self.chaining.send(response, &apdu, had_data)));
                }
            },
        }))
    }
}

fn challenge(apdu: &Apdu, random: &mut Random) -> Result<Response, StatusWord> {
    let length = bare_le(apdu)?;
    let mut data = Vec::with_capacity(length + 2);
    data.resize(length, 0);
    random.fill(&mut data);
    Ok(Response::ok(data))
}

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Session({:?})", self.card)
    }
}
