//! Running someone else's command under `sh`, with a limit on its time and on what is kept of its output.

mod capture;
mod session;

use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use capture::Capture;
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process_group};
pub(crate) use session::AgentSession;

use crate::error::{Error, Result};
use crate::referee::{Ending, Step};

/// How often a wait looks whether the run was cancelled.
const TICK: Duration = Duration::from_millis(50);

/// Lets another thread kill the command that is running.
#[derive(Debug, Default)]
pub(crate) struct KillHandle {
    group: Mutex<Option<Pid>>,
    was_used: AtomicBool,
}

impl KillHandle {
    /// However the command ends from now on, it counts as killed.
    pub(crate) fn mark(&self) {
        self.was_used.store(true, Ordering::SeqCst);
    }

    pub(crate) fn kill(&self) {
        self.group.lock().iter().copied().for_each(end_group);
    }
}

pub(crate) struct Supervision<'a> {
    pub timeout: Duration,
    pub cancelled: &'a AtomicBool,
    pub killer: &'a KillHandle,
    /// Whether what the command has started ends with it.
    pub ends_children: bool,
}

enum ProcessEvent {
    /// A line of a session's standard output.
    Line(String),
    Ended(io::Result<ExitStatus>),
}

pub(crate) fn shell(line: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", line, "sh"]).stdin(Stdio::null()).process_group(0);
    command
}

/// Fills in how `step` ended, what it wrote and how long it took.
pub(crate) fn run(mut command: Command, supervision: &Supervision, step: &mut Step) -> Result<()> {
    let started = Instant::now();
    let (output, output_end) = Capture::start().map_err(cannot_run)?;
    let (errors, errors_end) = Capture::start().map_err(cannot_run)?;
    command.stdout(output_end).stderr(errors_end);
    // A kill that comes at once waits for this lock.
    let mut watched = supervision.killer.group.lock();
    let child = command.spawn().map_err(cannot_run)?;
    let group = *watched.insert(Pid::from_child(&child));
    drop((watched, command));
    let (sender, events) = mpsc::sync_channel(1);
    report_end(child, sender).map_err(cannot_run)?;

    let ending = supervision.wait(&events, started, |_| None);
    step.took = started.elapsed();
    if supervision.ends_children {
        end_group(group);
    }
    step.ending = Some(ending?);
    step.output = output.take();
    step.errors = errors.take();
    Ok(())
}

impl Supervision<'_> {
    /// Waits until the process ends, or `answer` finds an ending in one of its lines.
    fn wait(
        &self,
        events: &Receiver<ProcessEvent>,
        started: Instant,
        mut answer: impl FnMut(String) -> Option<Ending>,
    ) -> Result<Ending> {
        let mut is_late = false;
        let ending = loop {
            match events.recv_timeout(TICK.min(self.timeout)) {
                Ok(ProcessEvent::Line(line)) => {
                    if let Some(ending) = answer(line) {
                        break Ok(ending);
                    }
                }
                Ok(ProcessEvent::Ended(status)) => break status.map(ending_of),
                Err(RecvTimeoutError::Disconnected) => break Err(io::ErrorKind::BrokenPipe.into()),
                Err(RecvTimeoutError::Timeout) => {}
            }
            is_late = started.elapsed() >= self.timeout;
            if is_late || self.cancelled.load(Ordering::SeqCst) {
                self.killer.kill();
            }
        };
        *self.killer.group.lock() = None;
        let was_killed = self.killer.was_used.swap(false, Ordering::SeqCst);
        if self.cancelled.load(Ordering::SeqCst) {
            return Err(Error::Interrupted);
        }
        Ok(match ending.map_err(cannot_run)? {
            _ if was_killed => Ending::Killed,
            Ending::Signal(_) if is_late => Ending::TimedOut,
            ending => ending,
        })
    }
}

fn ending_of(status: ExitStatus) -> Ending {
    status.code().map_or(Ending::Signal(status.signal().unwrap_or_default()), Ending::Exit)
}

fn report_end(mut child: Child, sender: SyncSender<ProcessEvent>) -> io::Result<()> {
    std::thread::Builder::new().spawn(move || drop(sender.send(ProcessEvent::Ended(child.wait())))).map(drop)
}

fn end_group(group: Pid) {
    // It fails only if all of the group has ended.
    let _ = kill_process_group(group, Signal::KILL);
}

fn cannot_run(source: io::Error) -> Error {
    Error::Io { action: "run sh", source }
}
