//! The caller's own path to the card.

use std::ffi::{c_int, c_void};

use srm_client::transport::{Transport, TransportError};
use zeroize::Zeroize;

use crate::boundary::{Result, bad_argument};

/// A callback's answer: done.
pub const VSRM_IO_DONE: c_int = 0;
/// A callback's answer: the card is not in the reader.
pub const VSRM_IO_NO_CARD: c_int = 1;
/// A callback's answer: no response came. The command may have run; the library finds out.
pub const VSRM_IO_LOST: c_int = 2;

/// The longest response, with its status word.
const CAPACITY: usize = 65_538;

type Transmit = unsafe extern "C" fn(*mut c_void, *const u8, usize, *mut u8, usize, *mut usize) -> c_int;
type Reset = unsafe extern "C" fn(*mut c_void) -> c_int;

/// Your own path to a card. During a use on the system's clock, a thread of the library calls it too; never two
/// at once.
#[repr(C)]
pub struct Callbacks {
    /// Goes to each callback. It must last until the agent and its use are freed, or the agent connects anew or
    /// disconnects; also if the connection fails.
    pub context: *mut c_void,
    /// Sends one APDU, once, and stores the response with its status word. Returns a VSRM_IO_ value.
    pub transmit: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            apdu: *const u8,
            apdu_length: usize,
            response: *mut u8,
            capacity: usize,
            response_length: *mut usize,
        ) -> c_int,
    >,
    /// Gets back to a freshly reset card after a failure. Returns a VSRM_IO_ value.
    pub reset: Option<unsafe extern "C" fn(context: *mut c_void) -> c_int>,
    /// Whether extended APDUs get through.
    pub extended_apdus: bool,
}

/// A callback's context.
#[derive(Clone, Copy)]
pub(crate) struct Context(pub *mut c_void);

// SAFETY: the header says from which threads the callbacks are called.
unsafe impl Send for Context {}
// SAFETY: the same.
unsafe impl Sync for Context {}

pub(crate) struct Foreign {
    context: Context,
    transmit: Transmit,
    reset: Reset,
    extended_apdus: bool,
    buffer: Vec<u8>,
}

impl Foreign {
    pub(crate) fn new(callbacks: &Callbacks) -> Result<Self> {
        Ok(Self {
            context: Context(callbacks.context),
            transmit: callbacks.transmit.ok_or_else(|| bad_argument("transmit is null"))?,
            reset: callbacks.reset.ok_or_else(|| bad_argument("reset is null"))?,
            extended_apdus: callbacks.extended_apdus,
            buffer: vec![0; CAPACITY],
        })
    }
}

fn answered(code: c_int) -> std::result::Result<(), TransportError> {
    match code {
        VSRM_IO_DONE => Ok(()),
        VSRM_IO_NO_CARD => Err(TransportError::NoCard),
        _ => Err(TransportError::Interrupted("the transport got no answer from the card".into())),
    }
}

impl Transport for Foreign {
    fn transmit(&mut self, apdu: &[u8]) -> std::result::Result<Vec<u8>, TransportError> {
        let mut length = 0;
        // SAFETY: the pointers are good for the lengths given, and the header's contract covers the callback.
        let code = unsafe {
            (self.transmit)(
                self.context.0,
                apdu.as_ptr(),
                apdu.len(),
                self.buffer.as_mut_ptr(),
                CAPACITY,
                &mut length,
            )
        };
        let response = self.buffer.get(..length).map(<[u8]>::to_vec);
        // An open card's answers hold keys.
        self.buffer[..length.min(CAPACITY)].zeroize();
        answered(code)?;
        response.ok_or_else(|| {
            TransportError::Unreachable("the transport gave a length beyond the buffer".into())
        })
    }

    fn reset(&mut self) -> std::result::Result<Vec<u8>, TransportError> {
        // SAFETY: the header's contract.
        answered(unsafe { (self.reset)(self.context.0) }).map(|()| Vec::new())
    }

    fn carries_extended_apdus(&self) -> bool {
        self.extended_apdus
    }
}
