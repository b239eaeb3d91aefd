//! The line between a device and a card, with a turn's faults and the planted bugs on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use srm_client::transport::{Transport, TransportError};
use srm_core::apdu::Apdu;
use srm_core::message::Instruction;
use srm_lab::InProcess;

use crate::plan::Fault;

/// A bug that the simulation must find. They act on commands in the clear, so on the open card.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Plant {
    FenceAlwaysCancels,
    CommitAborts,
    ConfirmsNothing,
    ConsumesTwice,
    UpdateOnlyReleases,
    MoveInIsDropped,
    /// This one is in the world, not on the line.
    SettlesWithCopy,
}

pub(crate) struct Wire {
    pub card: InProcess,
    pub faults: Vec<Fault>,
    pub plant: Option<Plant>,
    pub is_dead: Arc<AtomicBool>,
    pub clock: srm_client::Clock,
    pub sent: u64,
}

impl Wire {
    fn planted(&mut self, bytes: &[u8]) -> Result<Vec<u8>, TransportError> {
        let apdu = Apdu::parse(bytes).unwrap();
        let instruction = Instruction::from_byte(apdu.header[1]).filter(|_| apdu.header[0] == 0x80);
        let other = |instruction: Instruction, data: &[u8]| {
            instruction.command(0, data.into()).to_apdus(true).remove(0)
        };
        match self.plant.zip(instruction) {
            Some((Plant::FenceAlwaysCancels, Instruction::Outcome)) if apdu.header[2] == 1 => {
                self.card.transmit(bytes).map(|_| vec![2, 0, 0x90, 0])
            }
            Some((Plant::CommitAborts, Instruction::MoveCommit)) => {
                self.card.transmit(&other(Instruction::MoveAbort, apdu.data))
            }
            Some((Plant::ConfirmsNothing, Instruction::Confirm)) => Ok(vec![0x6D, 0]),
            Some((Plant::ConsumesTwice, Instruction::Consume)) => {
                let mut data = apdu.data.to_vec();
                data[0] ^= 0x80;
                self.card.transmit(&other(Instruction::Consume, &data))?;
                self.card.transmit(bytes)
            }
            Some((Plant::UpdateOnlyReleases, Instruction::Update)) => match apdu.header[2] {
                1 => self.card.transmit(&other(Instruction::Release, &apdu.data[..20])),
                _ => Ok(vec![0x90, 0]),
            },
            Some((Plant::MoveInIsDropped, Instruction::MoveIn)) => Ok(vec![0, 0x90, 0]),
            _ => self.card.transmit(bytes),
        }
    }

    fn require_alive(&self) -> Result<(), TransportError> {
        if self.is_dead.load(SeqCst) {
            Err(TransportError::Unreachable("the device is dead".into()))
        } else {
            Ok(())
        }
    }
}

impl Transport for Wire {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        self.require_alive()?;
        self.sent += 1;
        let mut response = self.planted(apdu)?;
        for fault in &self.faults {
            match *fault {
                Fault::LoseReply(number) if number == self.sent => {
                    return Err(TransportError::Interrupted("the reply is lost".into()));
                }
                Fault::Slow(seconds) => self.clock.advance(std::time::Duration::from_secs(seconds)),
                Fault::Garble(instruction, place) if apdu[1] == instruction as u8 => {
                    let index = place % response.len();
                    response[index] ^= 1;
                }
                _ => {}
            }
        }
        Ok(response)
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        self.require_alive()?;
        self.card.reset()
    }
}
