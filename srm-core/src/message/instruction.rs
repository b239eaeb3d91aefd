//! The instructions: their codes, their names and the parameters that they take.

use crate::StatusWord;
use crate::apdu::{CLA_SRM, Command};

macro_rules! instructions {
    ($($variant:ident = $code:literal, $name:literal, $highest_p1:expr;)*) => {
        /// The instructions of class 80.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[repr(u8)]
        #[non_exhaustive]
        pub enum Instruction {
            $(#[doc = $name] $variant = $code,)*
        }

        impl Instruction {
            /// Every instruction, in the order of their codes.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its name in the manual, such as `MOVE IN`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            fn highest_p1(self) -> u8 {
                match self {
                    $(Self::$variant => $highest_p1,)*
                }
            }
        }
    };
}

// 12 and 14 are avoided: Wireshark takes them for SIM toolkit commands and marks the packet malformed.
instructions! {
    Hello = 0x10, "HELLO", 0;
    Authenticate = 0x16, "AUTHENTICATE", 0;
    Identify = 0x18, "IDENTIFY", 0;
    Info = 0x20, "INFO", 0;
    List = 0x22, "LIST", 2;
    Read = 0x24, "READ", 0;
    Outcome = 0x26, "OUTCOME", 1;
    Damage = 0x28, "DAMAGE", 2;
    Install = 0x30, "INSTALL", SEVERAL;
    Remove = 0x32, "REMOVE", 0;
    Lock = 0x40, "LOCK", 0;
    Update = 0x42, "UPDATE", 1;
    Release = 0x44, "RELEASE", 0;
    Consume = 0x46, "CONSUME", 0;
    MoveIn = 0x50, "MOVE IN", 3;
    MoveOut = 0x52, "MOVE OUT", 0;
    MoveCommit = 0x54, "MOVE COMMIT", 0;
    MoveAbort = 0x56, "MOVE ABORT", 0;
    Confirm = 0x58, "CONFIRM", 0;
}

/// The bit in the P1 of INSTALL and MOVE IN which says that an issuer comes before the ESFs.
pub(super) const WITH_ISSUER: u8 = 0x02;
/// The P1 of an INSTALL that holds several.
pub(super) const SEVERAL: u8 = 0x04;

impl Instruction {
    /// The instruction with this INS.
    pub fn from_byte(ins: u8) -> Option<Self> {
        Self::ALL.iter().copied().find(|instruction| *instruction as u8 == ins)
    }

    /// The instruction that a header names.
    ///
    /// # Errors
    /// The status word for an unknown instruction or wrong parameters.
    pub fn from_header([_, ins, p1, p2]: [u8; 4]) -> Result<Self, StatusWord> {
        let instruction = Self::from_byte(ins).ok_or(StatusWord::UNKNOWN_INSTRUCTION)?;
        if p1 > instruction.highest_p1() || p2 != 0 {
            Err(StatusWord::WRONG_PARAMETERS)
        } else {
            Ok(instruction)
        }
    }

    /// The command of this instruction with the given P1 and data.
    pub fn command(self, p1: u8, data: Vec<u8>) -> Command {
        Command { header: [CLA_SRM, self as u8, p1, 0], data }
    }
}
