//! Traces and scripts, and the formats that results are shown in.

pub(crate) mod html;
pub(crate) mod names;
pub mod script;
pub mod trace;
