//! What a reader knows of a powered card, and forgets with the power.

use srm_core::{Protocol, Transmission};

use super::message::SlotError;
use super::t1::T1;
use super::{LONGEST_APDU, Level, pps};
use crate::slot::faults::BlockFault;

pub(super) struct ActiveCard {
    pub transmission: Transmission,
    pub protocol: Protocol,
    /// The protocol that the card has been told of.
    chosen: Option<Protocol>,
    /// abProtocolDataStructure, if the host has set it. No link of ours has a speed or a guard time.
    pub parameters: Option<Vec<u8>>,
    /// Whether nothing has been sent since the ATR, so that PPS may come.
    pub is_fresh: bool,
    pub t1: T1,
    /// What the card's next block is to meet.
    pub fault: Option<BlockFault>,
    /// The part of an extended APDU that has come.
    chain: Option<Vec<u8>>,
}

impl ActiveCard {
    pub(super) fn new(transmission: Transmission) -> Self {
        Self {
            transmission,
            protocol: transmission.initial(),
            chosen: None,
            parameters: None,
            is_fresh: true,
            t1: T1::new(&transmission),
            fault: None,
            chain: None,
        }
    }

    pub(super) fn speaks_blocks(&self, level: Level) -> bool {
        level == Level::Tpdu && self.protocol == Protocol::T1
    }

    /// The protocol in use, if the card offers both and has not been told.
    pub(super) fn take_choice(&mut self) -> Option<Protocol> {
        let has_choice = self.transmission.allows(Protocol::T0) && self.transmission.allows(Protocol::T1);
        let is_news = self.chosen.replace(self.protocol) != Some(self.protocol);
        (has_choice && is_news).then_some(self.protocol)
    }

    /// CCID 1.1, 6.1.7.
    pub(super) fn set_parameters(&mut self, number: u8, data: &[u8]) -> Result<(), SlotError> {
        let allowed = pps::protocol(number).filter(|protocol| self.transmission.allows(*protocol));
        let protocol = allowed.ok_or(SlotError::Protocol)?;
        if data.len() != self.default_parameters(protocol).len() {
            return Err(SlotError::Length);
        }
        self.protocol = protocol;
        self.parameters = Some(data.into());
        Ok(())
    }

    pub(super) fn parameters(&self) -> Vec<u8> {
        self.parameters.clone().unwrap_or_else(|| self.default_parameters(self.protocol))
    }

    fn default_parameters(&self, protocol: Protocol) -> Vec<u8> {
        let Transmission { block_size, has_crc, .. } = self.transmission;
        match protocol {
            Protocol::T0 => vec![0x11, 0x00, 0, 0x0A, 0],
            Protocol::T1 => vec![0x11, 0x10 | u8::from(has_crc), 0, 0x4D, 0, block_size, 0],
        }
    }

    /// Adds a transfer to an APDU by its wLevelParameter (6.1.4), and returns the APDU once it is whole.
    pub(super) fn join(
        &mut self,
        [_, level @ ..]: [u8; 3],
        data: &[u8],
    ) -> Result<Option<Vec<u8>>, SlotError> {
        let (mut apdu, has_more) = match (u16::from_le_bytes(level), self.chain.take()) {
            (level @ (0 | 1), _) => (Vec::new(), level == 1),
            (level @ (2 | 3), Some(start)) => (start, level == 3),
            _ => return Err(SlotError::Level),
        };
        if apdu.len() + data.len() > LONGEST_APDU {
            return Err(SlotError::Length);
        }
        apdu.extend(data);
        if has_more {
            self.chain = Some(apdu);
            return Ok(None);
        }
        Ok(Some(apdu))
    }
}
