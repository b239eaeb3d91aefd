//! vsrm's own card.

pub(crate) mod application;
pub(crate) mod chaining;
pub(crate) mod commands;
pub(crate) mod config;
pub(crate) mod image;
