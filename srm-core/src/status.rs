//! The card's status words.

use std::fmt;

use crate::Denial;
use crate::rules::Widening;

/// SW1 and SW2 of a response APDU.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct StatusWord(pub u16);

macro_rules! status_words {
    ($($name:ident = $code:literal, $meaning:literal;)*) => {
        impl StatusWord {
            $(#[doc = $meaning] pub const $name: Self = Self($code);)*

            /// Every status word of the card, except the families 61xx and 6Cxx.
            pub const ALL: &[Self] = &[$(Self::$name),*];

            /// What it means on vsrm's card, in a few words.
            pub fn meaning(self) -> &'static str {
                match self.0 {
                    $($code => $meaning,)*
                    0x6100..=0x61FF => "more data waits for GET RESPONSE",
                    0x6C00..=0x6CFF => "wrong Le; SW2 is the right one",
                    _ => "not a status of this card",
                }
            }
        }
    };
}

status_words! {
    OK = 0x9000, "done";
    AUTHENTICATION_FAILED = 0x6300, "authentication failed";
    MEMORY_FAILURE = 0x6581, "the card's store failed";
    WRONG_LENGTH = 0x6700, "wrong length";
    NO_LOGICAL_CHANNELS = 0x6881, "logical channels are not supported, or this one is not open";
    NO_SECURE_MESSAGING = 0x6882, "secure messaging does not apply here";
    CHAIN_BROKEN = 0x6883, "the command does not continue the chain";
    NO_CHAINING = 0x6884, "this command cannot be chained";
    NOT_AUTHENTICATED = 0x6982, "the command needs the secure channel";
    OUT_OF_ORDER = 0x6985, "the command is out of order";
    CHANNEL_BROKEN = 0x6988, "wrong MAC; the secure channel has ended";
    WRONG_DATA = 0x6A80, "malformed command data";
    NO_FREE_CHANNEL = 0x6A81, "no logical channel is free";
    NO_SUCH_APPLICATION = 0x6A82, "no such application";
    FULL = 0x6A84, "the card is full";
    WRONG_PARAMETERS = 0x6A86, "wrong P1 or P2";
    NOT_FOUND = 0x6A88, "no such rights";
    ALREADY_HELD = 0x6A89, "the card already holds rights of this id";
    UNKNOWN_INSTRUCTION = 0x6D00, "unknown instruction";
    UNKNOWN_CLASS = 0x6E00, "unknown class";
    NOT_GRANTED = 0x9801, "the rights do not grant this action";
    OTHER_CONTENT = 0x9802, "the rights do not cover this content";
    COUNT_SPENT = 0x9810, "count: no uses are left";
    TIMED_COUNT_SPENT = 0x9820, "timed-count: no uses are left";
    NOT_YET = 0x9830, "datetime: not valid yet";
    EXPIRED = 0x9831, "datetime: expired";
    INTERVAL_OVER = 0x9840, "interval: over";
    ACCUMULATED_SPENT = 0x9850, "accumulated: no rendering time is left";
    OTHER_INDIVIDUAL = 0x9860, "individual: no identity matches";
    OTHER_SYSTEM = 0x9870, "system: no system matches";
    EXPORT_NEEDS_SYSTEM = 0x9871, "system: an export needs one";
    LOCKED = 0x9880, "the rights are locked";
    NOT_HOLDER = 0x9881, "this device does not hold that lock or move";
    MOVING = 0x9882, "the rights are being moved";
    WOULD_REFILL = 0x9883, "the card has held these stateful rights before";
    DOMAIN_RIGHTS = 0x9884, "the card does not take domain rights";
    OPERATION_REUSED = 0x9885, "the operation id was used for another command";
    OPERATION_CANCELLED = 0x9886, "the operation was cancelled";
    ALTERS_IDENTIFICATION = 0x9890, "the new state alters the identification";
    ALTERS_ASSET = 0x9891, "the new state alters an asset";
    ALTERS_KEY = 0x9892, "the new state alters a key";
    ALTERS_TERMS = 0x9893, "the new state alters a permission or a fixed constraint";
    RAISES_COUNT = 0x9894, "the new state raises a count";
    LENGTHENS_DURATION = 0x9895, "the new state lengthens remaining time";
    RESTARTS_INTERVAL = 0x9896, "the new state moves a started interval";
    UNTRUSTED = 0x98A0, "the card does not trust the device's certificate";
    REVOKED = 0x98A1, "the device's certificate is revoked";
}

impl StatusWord {
    /// SW1, then SW2.
    pub fn to_bytes(self) -> [u8; 2] {
        self.0.to_be_bytes()
    }

    /// Whether it says that the rights do not allow a use.
    pub fn is_denial(self) -> bool {
        (0x9801..0x9880).contains(&self.0)
    }
}

impl From<Denial> for StatusWord {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::OtherContent => Self::OTHER_CONTENT,
            Denial::NotGranted { .. }
            | Denial::SaveNeedsSecureTime
            | Denial::SaveNeedsBroadcast
            | Denial::SaveNeedsAccess => Self::NOT_GRANTED,
            Denial::CountSpent => Self::COUNT_SPENT,
            Denial::TimedCountSpent => Self::TIMED_COUNT_SPENT,
            Denial::NotYet { .. } => Self::NOT_YET,
            Denial::Expired { .. } => Self::EXPIRED,
            Denial::IntervalOver { .. } => Self::INTERVAL_OVER,
            Denial::AccumulatedSpent => Self::ACCUMULATED_SPENT,
            Denial::OtherIndividual => Self::OTHER_INDIVIDUAL,
            Denial::OtherSystem => Self::OTHER_SYSTEM,
            Denial::ExportNeedsSystem => Self::EXPORT_NEEDS_SYSTEM,
        }
    }
}

impl From<Widening> for StatusWord {
    fn from(widening: Widening) -> Self {
        match widening {
            Widening::Identification => Self::ALTERS_IDENTIFICATION,
            Widening::Asset => Self::ALTERS_ASSET,
            Widening::Key => Self::ALTERS_KEY,
            Widening::Terms => Self::ALTERS_TERMS,
            Widening::Count => Self::RAISES_COUNT,
            Widening::Duration => Self::LENGTHENS_DURATION,
            Widening::Interval => Self::RESTARTS_INTERVAL,
        }
    }
}

impl fmt::Display for StatusWord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [sw1, sw2] = self.to_bytes();
        write!(f, "{sw1:02X} {sw2:02X} ({})", self.meaning())
    }
}

impl fmt::Debug for StatusWord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
