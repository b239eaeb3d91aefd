//! The agent of `srm-client` for C. It only translates; `include/vsrm.h` has the contract.
//!
//! This whole agent is built and checked by the tests:
//!
//! ```c
#![doc = include_str!("../examples/agent.c")]
//! ```

mod agent;
mod boundary;
mod device;
mod esfs;
mod grant;
mod key;
mod pointers;
mod transport;
mod using;

pub use agent::*;
pub use boundary::{Outcome, vsrm_error_message};
pub use device::*;
pub use esfs::*;
pub use grant::*;
pub use key::*;
pub use transport::*;
pub use using::*;
