//! A use whose length is not known beforehand.

use std::ffi::c_char;
use std::fs::File;
use std::io::{BufRead, Seek, SeekFrom};

use srm_client::formats::dcf::Content;
use srm_client::{Error, Use};

use crate::agent::AgentHandle;
use crate::boundary::{Outcome, Result, bad_argument, guard};
use crate::grant::VSRM_UNLIMITED;
use crate::key::Key;
use crate::pointers::{self, borrowed, create, exclusive, free, output, text};

/// A use under way. Until it is finished, other calls on its agent give VSRM_LOCKED.
pub struct UseHandle {
    /// `None` for content that needs no rights.
    using: Option<Use<'static>>,
    content: Option<Content<File>>,
    is_finished: bool,
}

unsafe fn live<'a>(handle: *mut UseHandle) -> Result<&'a mut UseHandle> {
    // SAFETY: the header's contract.
    let handle = unsafe { exclusive(handle, "use") }?;
    if handle.is_finished { Err(bad_argument("the use is finished")) } else { Ok(handle) }
}

unsafe fn content<'a>(handle: *mut UseHandle) -> Result<&'a mut Content<File>> {
    // SAFETY: the header's contract.
    unsafe { live(handle) }?.content.as_mut().ok_or_else(|| bad_argument("the use was not begun on a file"))
}

/// Begins a metered use. Counts are charged now, and rendering time as it passes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_agent_begin(
    agent: *const AgentHandle,
    content_id: *const c_char,
    action: *const c_char,
    handle: *mut *mut UseHandle,
) -> Outcome {
    // SAFETY: the header's contract.
    unsafe {
        create(handle, || {
            let using = borrowed(agent, "agent")?
                .agent
                .begin(&text(content_id, "content_id")?.into(), pointers::action(action)?)?;
            Ok(UseHandle { using: Some(using), content: None, is_finished: false })
        })
    }
}

/// Begins a metered use of the DCF file at `path`, for vsrm_use_read().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_agent_play(
    agent: *const AgentHandle,
    path: *const c_char,
    action: *const c_char,
    handle: *mut *mut UseHandle,
) -> Outcome {
    // SAFETY: the header's contract.
    unsafe {
        create(handle, || {
            let (using, content) =
                borrowed(agent, "agent")?.agent.play(pointers::path(path)?, pointers::action(action)?)?;
            Ok(UseHandle { using, content: Some(content), is_finished: false })
        })
    }
}

/// The key of the rights that pay.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_use_key(handle: *mut UseHandle, key: *mut Key) -> Outcome {
    // SAFETY: the header's contract.
    guard(|| unsafe {
        output(key, Key::default(), "key")?.set(live(handle)?.using.as_ref().and_then(Use::key));
        Ok(())
    })
}

/// The milliseconds that rendering may go on from now, or VSRM_UNLIMITED. At zero it must stop.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_use_remaining(handle: *mut UseHandle, milliseconds: *mut u64) -> Outcome {
    // SAFETY: the header's contract.
    guard(|| unsafe {
        let milliseconds = output(milliseconds, 0, "milliseconds")?;
        let left = live(handle)?.using.as_ref().and_then(Use::remaining);
        *milliseconds = left.and_then(|left| left.as_millis().try_into().ok()).unwrap_or(VSRM_UNLIMITED);
        Ok(())
    })
}

/// Stops the meter, or starts it again.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_use_pause(handle: *mut UseHandle, paused: bool) -> Outcome {
    guard(|| {
        // SAFETY: the header's contract.
        unsafe { live(handle) }?.using.iter_mut().for_each(if paused { Use::pause } else { Use::resume });
        Ok(())
    })
}

/// Charges the rendering time so far.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_use_checkpoint(handle: *mut UseHandle) -> Outcome {
    // SAFETY: the header's contract.
    guard(|| Ok(unsafe { live(handle) }?.using.iter_mut().try_for_each(Use::checkpoint)?))
}

/// Reads up to `capacity` bytes of decrypted content; `length` gets 0 at its end. It pays for the time so far first,
/// and gives VSRM_DENIED once the rights have run out.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_use_read(
    handle: *mut UseHandle,
    buffer: *mut u8,
    capacity: usize,
    length: *mut usize,
) -> Outcome {
    // SAFETY: the header's contract. The buffer need not be initialised, so it is only written to.
    guard(|| unsafe {
        let length = output(length, 0, "length")?;
        if buffer.is_null() {
            return Err(bad_argument("buffer is null"));
        }
        let content = content(handle)?;
        let ready = content.fill_buf().map_err(Error::of_read)?;
        *length = ready.len().min(capacity);
        buffer.copy_from_nonoverlapping(ready.as_ptr(), *length);
        content.consume(*length);
        Ok(())
    })
}

/// Has the next read start at this byte of the content.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_use_seek(handle: *mut UseHandle, offset: u64) -> Outcome {
    guard(|| {
        // SAFETY: the header's contract.
        Ok(unsafe { content(handle) }?.seek(SeekFrom::Start(offset)).map(drop).map_err(Error::of_read)?)
    })
}

/// Charges the rest and frees the rights; `rendered` gets the seconds charged. If the card has gone, the next
/// connection pays. The handle must still be freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_use_finish(handle: *mut UseHandle, rendered: *mut u64) -> Outcome {
    // SAFETY: the header's contract.
    guard(|| unsafe {
        let rendered = output(rendered, 0, "rendered")?;
        let handle = live(handle)?;
        handle.is_finished = true;
        handle.content = None;
        if let Some(using) = handle.using.take() {
            *rendered = using.finish()?.rendered;
        }
        Ok(())
    })
}

/// Frees a use. One that is not finished is finished first, and an error in that is lost.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_use_free(handle: *mut UseHandle) {
    // SAFETY: the header's contract.
    unsafe { free(handle) }
}
