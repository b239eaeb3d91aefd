//! The card suite's cases for logical channels, against cards with planted faults.

use srm_client::transport::{Transport, TransportError};
use srm_core::apdu::{Class, INS_MANAGE_CHANNEL};
use srm_lab::check::{CardSuite, Outcome};

use super::*;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Planted {
    Nothing,
    OneSession,
    CloseIsIgnored,
    ChannelsOutliveReset,
    OneChain,
    CloseFreesLocks,
}

struct WrongCard {
    card: Card,
    right: InProcess,
    planted: Planted,
    /// The channel whose chain is open.
    chain: Option<u8>,
}

impl Transport for WrongCard {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        let class = Class(apdu[0]);
        let closes = apdu[1..3] == [INS_MANAGE_CHANNEL, 0x80];
        let is_interrupting = self.chain.is_some_and(|channel| channel != class.channel());
        self.chain = class.is_chained().then_some(class.channel());
        match self.planted {
            Planted::OneSession if class.is_srm() => {
                return self.right.transmit(&[&[class.on_basic_channel().0], &apdu[1..]].concat());
            }
            Planted::CloseIsIgnored if closes => return Ok(vec![0x90, 0]),
            Planted::OneChain if is_interrupting => drop(self.right.transmit(&[0x01, 0xFF, 0, 0])),
            Planted::CloseFreesLocks if closes => drop(self.card.control(Control::Unlock(None))),
            _ => {}
        }
        self.right.transmit(apdu)
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        let was_open = self.right.transmit(&[0x01, 0x84, 0, 0, 1])?.len() == 3;
        let atr = self.right.reset()?;
        if self.planted == Planted::ChannelsOutliveReset && was_open {
            self.right.transmit(&[0, INS_MANAGE_CHANNEL, 0, 1])?;
        }
        Ok(atr)
    }
}

#[test]
fn each_planted_fault_fails_the_case_that_is_for_it() {
    let known = [
        (Planted::OneSession, "channels-own-sessions"),
        (Planted::CloseIsIgnored, "channels-managed"),
        (Planted::ChannelsOutliveReset, "channels-managed"),
        (Planted::OneChain, "channels-interleaved"),
        (Planted::CloseFreesLocks, "channels-holds"),
    ];
    for (fault, case) in known {
        for (planted, expected) in [(Planted::Nothing, Outcome::Passed), (fault, Outcome::Failed)] {
            let card = Card::in_memory(CardConfig::open().channels(4)).unwrap();
            let wrong = WrongCard { right: InProcess::new(&card), card, planted, chain: None };
            let mut suite = CardSuite::default();
            suite.cases = vec![case.into()];
            let verdict = suite.run(wrong, || unreachable!(), |_, _, _| {}).unwrap();
            assert_eq!(verdict.cases[0].outcome, expected, "{planted:?}");
        }
    }
}
