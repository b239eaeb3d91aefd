//! Where vsrm's card keeps its state.

pub(crate) mod file;
pub(crate) mod pool;
pub(crate) mod schema;
pub(crate) mod settings;
pub(crate) mod tables;
