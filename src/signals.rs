//! What a signal does to a command.
//!
//! Most commands end at once, and leave no temporary file. One that has to clean up asks to be told instead. Even that
//! one is ended if its output is stuck, as it would never get to look.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{OnceLock, mpsc};
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::{Handle, Signals};

use crate::context::Context;
use crate::error::{CliResult, Exit};
use crate::output;

const STOPS: [i32; 3] = [SIGINT, SIGTERM, SIGHUP];
/// How long one write of output may block after a signal.
const OUTPUT_GRACE: Duration = Duration::from_secs(2);
/// How long a daemon has to stop, as a card that is elsewhere may never answer.
const DAEMON_GRACE: Duration = Duration::from_secs(5);

static SIGNALS: OnceLock<Handle> = OnceLock::new();
/// Set once the command has asked to be told.
static LISTENER: OnceLock<mpsc::Sender<()>> = OnceLock::new();

/// A command's end of [`catch`].
pub(crate) struct Stop(mpsc::Receiver<()>);

/// Comes before the command makes any file.
pub(crate) fn start() -> CliResult {
    srm_io::temporary::start_tracking();
    let ignored = ignored_signals();
    let mut signals =
        Signals::new(STOPS.into_iter().chain([SIGQUIT]).filter(|signal| ignored >> (signal - 1) & 1 == 0))?;
    SIGNALS.get_or_init(|| signals.handle());
    std::thread::Builder::new().spawn(move || signals.forever().for_each(react))?;
    Ok(())
}

/// From now on a signal sets `cx.cancelled`, and the command ends by itself.
pub(crate) fn catch(cx: &Context) -> CliResult<Stop> {
    let (sender, receiver) = mpsc::channel();
    LISTENER.get_or_init(|| sender);
    for signal in STOPS {
        signal_hook::flag::register(signal, cx.cancelled.clone())?;
        SIGNALS.get().map_or(Ok(()), |signals| signals.add_signal(signal))?;
    }
    Ok(Stop(receiver))
}

impl Stop {
    /// Waits for a signal. The caller then has a few seconds to stop.
    pub(crate) fn wait(self) {
        let _ = self.0.recv();
        std::thread::spawn(|| {
            std::thread::sleep(DAEMON_GRACE);
            warn!("stopping with a command still under way");
            exit(0);
        });
    }
}

fn react(signal: i32) {
    static IS_WATCHING_OUTPUT: AtomicBool = AtomicBool::new(false);
    let Some(listener) = LISTENER.get().filter(|_| signal != SIGQUIT) else {
        srm_io::temporary::remove_all_for_good();
        let _ = signal_hook::low_level::emulate_default_handler(signal);
        std::process::exit(128 + signal);
    };
    let _ = listener.send(());
    if !IS_WATCHING_OUTPUT.swap(true, SeqCst) {
        std::thread::spawn(|| {
            while !output::is_stuck_for(OUTPUT_GRACE) {}
            exit(Exit::Failed as i32);
        });
    }
}

fn exit(code: i32) -> ! {
    srm_io::temporary::remove_all_for_good();
    std::process::exit(code)
}

/// A bit for each signal that the process was started to ignore, as by nohup.
fn ignored_signals() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0)
}
