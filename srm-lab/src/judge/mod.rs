//! Judging agents and cards: the referee, the suites and the power-cut sweep.

pub mod check;
mod model;
mod pool;
mod process;
pub mod referee;
pub mod sweep;
