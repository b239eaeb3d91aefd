//! vsrm's own card.

mod application;
mod chaining;
pub(crate) mod chip;
mod commands;
pub(crate) mod config;
pub(crate) mod contact;
mod failure;
pub(crate) mod image;
mod operator;
mod reasons;
mod staging;
