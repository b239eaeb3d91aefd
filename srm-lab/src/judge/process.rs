//! Running someone else's command under `sh`, with a limit on its time.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process_group};

use crate::error::{Error, Result};
use crate::referee::{Ending, Step};

/// Only the end of a longer output is kept.
const MOST_OUTPUT: u64 = 32 << 10;
const TICK: Duration = Duration::from_millis(50);

/// Lets another thread kill the command that is running.
#[derive(Debug, Default)]
pub(crate) struct KillHandle {
    group: Mutex<Option<Pid>>,
    was_used: AtomicBool,
}

impl KillHandle {
    pub(crate) fn kill(&self) {
        if let Some(group) = *self.group.lock() {
            self.was_used.store(true, Ordering::SeqCst);
            // It fails only if all of the group has ended.
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

pub(crate) struct Supervision<'a> {
    pub timeout: Duration,
    pub cancelled: &'a AtomicBool,
    pub killer: &'a KillHandle,
}

pub(crate) fn shell(line: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", line, "sh"]).stdin(Stdio::null()).process_group(0);
    command
}

/// Fills in how `step` ended, what it wrote and how long it took.
pub(crate) fn run(mut command: Command, limits: &Supervision, step: &mut Step) -> Result<()> {
    let failed = |error: io::Error| Error::Io { action: "run sh", source: error };
    // Files, as a pipe would stay open in a child that the command leaves behind.
    let output = tempfile::tempfile().map_err(failed)?;
    let errors = tempfile::tempfile().map_err(failed)?;
    command.stdout(output.try_clone().map_err(failed)?).stderr(errors.try_clone().map_err(failed)?);

    let started = Instant::now();
    let mut group = limits.killer.group.lock();
    let mut child = command.spawn().map_err(failed)?;
    *group = Some(Pid::from_child(&child));
    drop(group);
    let (sender, ended) = mpsc::channel();
    std::thread::Builder::new().spawn(move || sender.send(child.wait())).map_err(failed)?;
    let mut is_late = false;
    let status = loop {
        match ended.recv_timeout(TICK.min(limits.timeout)) {
            Ok(status) => break status,
            Err(RecvTimeoutError::Disconnected) => break Err(io::ErrorKind::BrokenPipe.into()),
            Err(RecvTimeoutError::Timeout) => is_late = started.elapsed() >= limits.timeout,
        }
        if is_late || limits.cancelled.load(Ordering::SeqCst) {
            limits.killer.kill();
        }
    };
    *limits.killer.group.lock() = None;
    let was_killed = limits.killer.was_used.swap(false, Ordering::SeqCst);
    step.took = started.elapsed();
    if limits.cancelled.load(Ordering::SeqCst) {
        return Err(Error::Interrupted);
    }
    let status = status.map_err(failed)?;
    step.ending = Some(match status.code() {
        Some(code) => Ending::Exit(code),
        None if is_late => Ending::TimedOut,
        None if was_killed => Ending::Killed,
        None => Ending::Signal(status.signal().unwrap_or_default()),
    });
    step.output = tail(output).map_err(failed)?;
    step.errors = tail(errors).map_err(failed)?;
    Ok(())
}

fn tail(mut file: File) -> io::Result<String> {
    let length = file.metadata()?.len();
    file.seek(SeekFrom::Start(length.saturating_sub(MOST_OUTPUT)))?;
    let mut bytes = Vec::new();
    file.take(MOST_OUTPUT).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into())
}
