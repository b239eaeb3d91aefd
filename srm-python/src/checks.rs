//! The suites and the referee. Verdicts cross as JSON.

use std::io::BufReader;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pyo3::prelude::*;
use srm_lab::check::{AgentSuite, CardSuite, Case, Credentials, Verdict};
use srm_lab::referee::Evidence;

use crate::agent::Where;
use crate::device::Device;
use crate::errors::{BadInput, Result};

const TICK: Duration = Duration::from_millis(100);

/// Runs a suite on another thread, so that this one can take a signal such as Ctrl-C.
fn interruptibly(
    py: Python,
    cancelled: &AtomicBool,
    run: impl FnOnce() -> std::result::Result<Verdict, srm_lab::Error> + Send,
) -> Result<String> {
    let caller = std::thread::current();
    let mut signalled = Ok(());
    let verdict = py.detach(|| {
        std::thread::scope(|scope| {
            let worker = scope.spawn(|| {
                let verdict = run();
                caller.unpark();
                verdict
            });
            while !worker.is_finished() && signalled.is_ok() {
                std::thread::park_timeout(TICK);
                signalled = Python::attach(|py| py.check_signals());
            }
            cancelled.store(signalled.is_err(), Ordering::SeqCst);
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    });
    signalled?;
    Ok(serde_json::to_string(&verdict?.cases)?)
}

#[pyfunction]
pub(crate) fn check_agent(
    py: Python,
    command: &str,
    open: bool,
    cases: Vec<String>,
    timeout: Option<Duration>,
) -> Result<String> {
    let mut suite = AgentSuite::new(command);
    suite.open = open;
    suite.cases = cases;
    suite.timeout = timeout.unwrap_or(suite.timeout);
    interruptibly(py, &suite.cancelled, || suite.run(|_, _, _| {}))
}

#[pyfunction]
pub(crate) fn check_card(
    py: Python,
    address: Where,
    device: Option<&Device>,
    cases: Vec<String>,
) -> Result<String> {
    let socket = address.socket(None)?;
    let mut suite = CardSuite::default();
    suite.cases = cases;
    let credentials = || {
        let device = device.ok_or_else(|| {
            srm_lab::Error::UnfitState("a secure card needs a device that it trusts".into())
        })?;
        let settings = device.0.settings()?;
        Ok(Credentials { identity: settings.identity, trust: settings.trust, authority: None })
    };
    interruptibly(py, &suite.cancelled, || suite.run(socket, credentials, |_, _, _| {}))
}

#[pyfunction]
pub(crate) fn check_trace(py: Python, path: PathBuf) -> Result<String> {
    py.detach(|| {
        let records = srm_lab::trace::read(BufReader::new(crate::rights::open(&path)?));
        let records = records.map_err(|error| BadInput::new_err(format!("{}: {error}", path.display())))?;
        Ok(serde_json::to_string(&[Case::judged(path.to_string_lossy(), &Evidence::of_trace(records))])?)
    })
}
