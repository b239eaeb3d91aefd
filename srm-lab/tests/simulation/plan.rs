//! What a seed stands for: a list of turns, fixed before any is played.

use srm_client::Place;
use srm_core::Random;
use srm_core::message::Instruction;
use srm_daemon::Cut;

use crate::model::CATALOGUE;

pub(crate) const DEVICES: usize = 3;
/// Secure, open and small, and secure with the id of the first.
pub(crate) const CARDS: usize = 3;

#[derive(Debug, Clone)]
pub(crate) struct Turn {
    pub deed: Deed,
    /// An index into the catalogue, and one of its ESFs.
    pub rights: usize,
    pub esf: usize,
    pub device: usize,
    pub card: usize,
    /// Takes the device or the card that has the rights in place of the above, so that most turns do something.
    pub follows: bool,
    pub faults: Vec<Fault>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Deed {
    Install(Place),
    Consume(u32),
    /// Renders for so many spans of five seconds.
    Meter(u64),
    Export,
    Move,
    Remove,
    ReplaceCard,
    /// Makes a copy of the card, and deletes it after the next turn.
    CopyCard,
    Settle,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Fault {
    Pull(Cut),
    Bounce(Cut),
    LoseReply(u64),
    /// Flips a bit in every answer to the instruction, each time at the same place.
    Garble(Instruction, usize),
    CardFull,
    /// That write of the device fails, and later ones work.
    DiskFull(u64),
    /// The device stops before or after a write: the first call of its hook is 1.
    Die(u64),
    /// Each APDU takes so many seconds.
    Slow(u64),
    /// A child process tries the same deed first, with its parent's agent.
    Fork,
}

struct Dice(Random);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        usize::from(u16::from_be_bytes(self.0.array())) % limit
    }

    fn one_to(&mut self, limit: usize) -> u64 {
        self.below(limit) as u64 + 1
    }

    fn deed(&mut self) -> Deed {
        match self.below(100) {
            0..8 => Deed::Install(Place::Card),
            8..14 => Deed::Install(Place::Device),
            14..34 => Deed::Consume(u32::from(self.0.array::<1>()[0] % 20)),
            34..50 => Deed::Meter(self.one_to(3)),
            50..52 => Deed::Export,
            52..88 => Deed::Move,
            88..89 => Deed::Remove,
            89..90 => Deed::ReplaceCard,
            90..94 => Deed::CopyCard,
            _ => Deed::Settle,
        }
    }

    fn cut(&mut self) -> Cut {
        match self.below(4) {
            0 => Cut::BeforeWrite(self.one_to(3)),
            1 => Cut::AfterWrite(self.one_to(3)),
            2 => Cut::BeforeApdu(self.one_to(8)),
            _ => Cut::AfterApdu(self.one_to(8)),
        }
    }

    fn fault(&mut self) -> Fault {
        use Instruction::{Confirm, Consume, List, Lock, MoveCommit, MoveIn, MoveOut, Outcome};
        match self.below(14) {
            0..3 => Fault::Pull(self.cut()),
            3 => Fault::Bounce(self.cut()),
            4 => Fault::LoseReply(self.one_to(8)),
            5..8 => {
                let targets =
                    [MoveOut, MoveOut, MoveOut, Lock, Confirm, Consume, List, MoveCommit, MoveIn, Outcome];
                Fault::Garble(targets[self.below(targets.len())], self.below(1000))
            }
            8 => Fault::CardFull,
            9 => Fault::DiskFull(self.one_to(4)),
            10 => Fault::Slow(self.one_to(9)),
            11 => Fault::Fork,
            _ => Fault::Die(self.one_to(8)),
        }
    }
}

pub(crate) fn turns(seed: u64, count: usize) -> Vec<Turn> {
    let mut dice = Dice(Random::insecure_seeded(seed));
    let turn = |_| {
        let rights = dice.below(CATALOGUE.len());
        Turn {
            deed: dice.deed(),
            rights,
            esf: dice.below(CATALOGUE[rights].esfs),
            device: dice.below(DEVICES),
            card: [0, 1, 1, 1, 2][dice.below(5)],
            follows: dice.below(8) > 0,
            faults: (0..[0, 0, 1, 1, 2][dice.below(5)]).map(|_| dice.fault()).collect(),
        }
    };
    (0..count).map(turn).collect()
}
