//! OMA's Rights Expression Language, versions 1.0, 2.0 and 2.1. [`crate::convert`] reads it.

mod permission;
mod read;
mod write;

pub(crate) use read::{Setting, read};
pub use write::Offer;
