//! What the random histories of agents and of cards share: values from the edges, and shrinking a failure.

mod draw;
mod shrink;

pub(crate) use draw::Dice;
pub(crate) use shrink::{shrink, simpler_rights};
