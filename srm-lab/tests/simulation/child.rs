//! Running a check in a child process.

use std::io::{Read, Write};

use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, waitpid};

/// What `work` says in the child of a fork.
pub(crate) fn ask(work: impl FnOnce() -> bool) -> bool {
    let (mut answers, mut answer) = std::io::pipe().unwrap();
    match fork::fork().unwrap() {
        fork::Fork::Child => {
            let said = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or(false);
            drop(answer.write_all(&[said.into()]));
            // Nothing of the test harness may run here.
            kill_process(getpid(), Signal::KILL).unwrap();
            unreachable!()
        }
        fork::Fork::Parent(child) => {
            drop(answer);
            let mut said = [0];
            answers.read_exact(&mut said).unwrap();
            waitpid(Pid::from_raw(child), WaitOptions::empty()).unwrap();
            said == [1]
        }
    }
}
