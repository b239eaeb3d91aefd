//! vsrm's own card.

mod application;
pub(crate) mod backend;
mod chaining;
mod channels;
pub(crate) mod chip;
mod commands;
pub(crate) mod config;
mod error;
pub(crate) mod image;
mod operator;
mod preset_state;
mod refusals;
