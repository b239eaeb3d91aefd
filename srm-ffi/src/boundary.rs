//! Errors and panics end here.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

use srm_client::core::pki::PkiError;
use srm_client::core::{DecodeError, TooLarge};
use srm_client::{Error, ErrorKind};

/// How a call ended. Later versions may add values; take those for failures.
#[repr(C)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// Done.
    Ok = 0,
    /// The rights do not allow it, or there are none. Nothing has failed.
    Denied = 1,
    /// A document, a key or a certificate is malformed or fails verification.
    BadInput = 2,
    /// A pointer is null, or a value is out of range.
    BadArgument = 3,
    /// Another use has the rights or the agent. A later try may succeed.
    Locked = 4,
    /// The card is out of reach. The next connection settles what is left open.
    Unreachable = 5,
    /// The store, the card or the handshake failed.
    Failed = 6,
    /// A fault in the library. Free the handles that the call was given.
    Internal = 7,
}

pub(crate) struct Fault(Outcome, String);

pub(crate) type Result<T = ()> = std::result::Result<T, Fault>;

pub(crate) fn bad_argument(message: impl ToString) -> Fault {
    Fault(Outcome::BadArgument, message.to_string())
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        let outcome = match error.kind() {
            ErrorKind::Denied => Outcome::Denied,
            ErrorKind::BadInput => Outcome::BadInput,
            ErrorKind::Locked => Outcome::Locked,
            ErrorKind::Transport => Outcome::Unreachable,
            _ => Outcome::Failed,
        };
        Self(outcome, error.to_string())
    }
}

macro_rules! bad_input {
    ($($source:ty),*) => {$(
        impl From<$source> for Fault {
            fn from(error: $source) -> Self {
                Self(Outcome::BadInput, error.to_string())
            }
        }
    )*};
}

bad_input!(PkiError, DecodeError, TooLarge);

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
}

/// C cannot hold a zero byte in text, so it is spelt out.
pub(crate) fn c_text(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

pub(crate) fn guard(work: impl FnOnce() -> Result) -> Outcome {
    let result = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let cause = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Err(Fault(Outcome::Internal, format!("a fault in vsrm: {}", cause.unwrap_or("unknown"))))
    });
    let Err(Fault(outcome, message)) = result else { return Outcome::Ok };
    // It fails only while the thread ends.
    let _ = MESSAGE.try_with(|held| held.replace(c_text(&message)));
    outcome
}

/// Why this thread's last failed call failed. The text lasts until its next one fails.
#[unsafe(no_mangle)]
pub extern "C" fn vsrm_error_message() -> *const c_char {
    MESSAGE.try_with(|held| held.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_a_result_with_a_message() {
        assert_eq!(guard(|| panic!("planted")), Outcome::Internal);
        assert_eq!(MESSAGE.with_borrow(CString::clone), c"a fault in vsrm: planted");
    }
}
