//! Errors go to pcscd's own log, wherever that is.

use std::ffi::{CString, c_char, c_int};

/// pcsc-lite's `PCSC_LOG_ERROR`, which shows without `--debug`.
const ERROR: c_int = 2;

type LogMessage = unsafe extern "C" fn(priority: c_int, format: *const c_char, ...);

pub(crate) fn error(message: &str) {
    let Ok(message) = CString::new(format!("vsrm: {message}")) else { return };
    // It is looked up, not linked, so that the library also loads outside pcscd.
    // SAFETY: the name is a C string.
    let found = unsafe { libc::dlsym(libc::RTLD_DEFAULT, c"log_msg".as_ptr()) };
    if found.is_null() {
        return eprintln!("{}", message.to_string_lossy());
    }
    // SAFETY: pcscd exports `log_msg` to its drivers with this signature, and `%s` gets a C string.
    unsafe {
        std::mem::transmute::<*mut libc::c_void, LogMessage>(found)(ERROR, c"%s".as_ptr(), message.as_ptr())
    }
}
