//! What stands in the way of rights, besides their own constraints.

use srm_core::{Action, ContentId, RoId};

/// Why rights that exist cannot be used or put where they were asked for.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Obstacle {
    /// The rights allow the use, and nothing has the content's key.
    #[error("the rights for {0} carry no key")]
    NoKey(ContentId),
    /// No broadcast key of the named period is held.
    #[error("there are no rights for {content} with the key of period {period}")]
    NoKeyOfPeriod {
        /// The content.
        content: ContentId,
        /// The rekeying period that was named.
        period: u8,
    },
    /// A recording is longer than the rights allow.
    #[error("the rights to {action} run out before {seconds} s are recorded")]
    RunsOut {
        /// Access or save.
        action: Action,
        /// The recording's length.
        seconds: u64,
    },
    /// The stem of a derived id fits at least these two.
    #[error("{} fits both {} and {}; give the whole id", .0, .1[0], .1[1])]
    AmbiguousId(RoId, [RoId; 2]),
    /// No card takes domain rights.
    #[error("{0} are domain rights, which work on the device and which a card refuses")]
    DomainRights(RoId),
    /// A card would get a copy of the parent's state.
    #[error(
        "{child} inherits from the stateful rights {parent}, whose state a card would copy; keep both on the device"
    )]
    StatefulParent {
        /// The rights that were to go to the card.
        child: RoId,
        /// Their parent.
        parent: RoId,
    },
    /// A card needs the parent folded in, and the device lacks it.
    #[error(
        "{0} inherits from a parent that the device does not hold; install the parent with it, or first on the device"
    )]
    ParentMissing(RoId),
    /// With their parent folded in, the rights do not fit one command.
    #[error("with what it inherits, {0} has more than the 255 ESFs that a card takes; keep it on the device")]
    TooManyEsfs(RoId),
    /// An install on the card would double what the device has.
    #[error("the device already holds the rights {0}; move them to the card")]
    OnDevice(RoId),
    /// A move would split state between card and device.
    #[error(
        "{0} grants access or save, which a card cannot hold, with state shared by its other actions; it must stay on the device"
    )]
    SharedWithDeviceOnly(RoId),
}
