//! The end of what a process writes to a pipe.

use std::io::{self, PipeReader, PipeWriter, Read};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};

/// Only the end of a longer output is kept.
const MOST_OUTPUT: usize = 32 << 10;
/// The largest pipe that Linux gives a user, in reads of `MOST_OUTPUT`.
const READS_TO_EMPTY: usize = 32;

/// A thread empties the pipe for as long as anyone writes, so that a child which outlives its command never blocks.
pub(super) struct Capture(Arc<Pipe>);

struct Pipe {
    reader: PipeReader,
    tail: Mutex<Vec<u8>>,
}

impl Capture {
    pub(super) fn start() -> io::Result<(Self, PipeWriter)> {
        let (reader, writer) = io::pipe()?;
        rustix::io::ioctl_fionbio(&reader, true)?;
        let pipe = Arc::new(Pipe { reader, tail: Mutex::default() });
        let followed = pipe.clone();
        std::thread::Builder::new().spawn(move || {
            while followed.empty() {
                // An interrupted wait only leads to another look.
                let _ = poll(&mut [PollFd::new(&followed.reader, PollFlags::IN)], None);
            }
        })?;
        Ok((Self(pipe), writer))
    }

    /// What has been written since the last call.
    pub(super) fn take(&self) -> String {
        self.0.empty();
        String::from_utf8_lossy(&std::mem::take(&mut *self.0.tail.lock())).into()
    }
}

impl Pipe {
    /// Reads what waits, and says whether more may come.
    fn empty(&self) -> bool {
        let mut tail = self.tail.lock();
        let mut buffer = [0; MOST_OUTPUT];
        for _ in 0..READS_TO_EMPTY {
            match (&self.reader).read(&mut buffer) {
                Ok(0) => return false,
                Ok(length) => tail.extend(&buffer[..length]),
                Err(error) => {
                    return matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted);
                }
            }
            let excess = tail.len().saturating_sub(MOST_OUTPUT);
            tail.drain(..excess);
        }
        true
    }
}
