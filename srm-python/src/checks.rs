//! The suites and the referee. Verdicts cross as JSON.

use std::io::BufReader;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pyo3::prelude::*;
use srm_client::transport::{Socket, Transport};
use srm_daemon::{DaemonConfig, SharedSocket, Vpcd};
use srm_lab::check::{AgentSuite, CardSuite, Case, Credentials, Selection, Verdict};
use srm_lab::referee::Evidence;

use crate::agent::Where;
use crate::device::Device;
use crate::errors::{BadInput, Result, bad_value};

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

/// The keywords that choose cases.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct Choice {
    cases: Vec<String>,
    skip: Vec<String>,
    shard: Option<(usize, usize)>,
    known: Vec<String>,
    fail_fast: bool,
    histories: Option<usize>,
    seed: u64,
}

/// The keywords that say how the agent is run and reached.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct Rig {
    open: bool,
    timeout: Option<Duration>,
    jobs: Option<usize>,
    session: bool,
    setup: Option<String>,
    kill: Option<String>,
    listen: Vec<String>,
    pcscd_socket: Option<PathBuf>,
    pcscd_users: Vec<u32>,
    vpcd: Option<String>,
}

impl Choice {
    fn split(self) -> Result<(Vec<String>, Selection)> {
        if self.shard.is_some_and(|(number, count)| !(1..=count).contains(&number)) {
            return Err(bad_value("shard is (I, N), with I from 1 to N"));
        }
        let mut selection = Selection::default();
        selection.skip = self.skip;
        selection.shard = self.shard;
        selection.known = self.known;
        selection.fail_fast = self.fail_fast;
        selection.histories = self.histories;
        selection.seed = self.seed;
        Ok((self.cases, selection))
    }
}

impl Rig {
    fn front_ends(&self) -> Result<Option<DaemonConfig>> {
        if self.listen.is_empty() && self.pcscd_socket.is_none() && self.vpcd.is_none() {
            return Ok(None);
        }
        let mut config = DaemonConfig::default();
        for address in &self.listen {
            config.listen.push(address.parse().map_err(|cause: String| bad_value(cause))?);
        }
        config.shared =
            self.pcscd_socket.clone().map(|path| SharedSocket { path, users: self.pcscd_users.clone() });
        config.vpcd = self.vpcd.clone().map(Vpcd::Dial);
        Ok(Some(config))
    }
}

#[pyfunction]
pub(crate) fn check_agent(py: Python, command: &str, rig: Rig, choice: Choice) -> Result<String> {
    let mut suite = AgentSuite::new(command);
    (suite.cases, suite.selection) = choice.split()?;
    suite.front_ends = rig.front_ends()?;
    if rig.jobs.is_some_and(|jobs| jobs == 0 || jobs > 1 && suite.front_ends.is_some()) {
        return Err(bad_value("jobs is at least 1, and with a front end just 1"));
    }
    suite.open = rig.open;
    suite.timeout = rig.timeout.unwrap_or(suite.timeout);
    suite.jobs = rig.jobs;
    suite.session = rig.session;
    suite.setup = rig.setup;
    suite.kill = rig.kill;
    interruptibly(py, &suite.cancelled, || suite.run(|_, _, _| {}))
}

#[pyfunction]
pub(crate) fn check_card(
    py: Python,
    address: Where,
    device: Option<&Device>,
    choice: Choice,
) -> Result<String> {
    let address = address.address()?;
    let connect = move || Ok(Box::new(Socket::new(address.clone(), None)) as Box<dyn Transport>);
    let mut suite = CardSuite::default();
    (suite.cases, suite.selection) = choice.split()?;
    let credentials = || {
        let device = device.ok_or_else(|| {
            srm_lab::Error::UnfitState("a secure card needs a device that it trusts".into())
        })?;
        let settings = device.0.settings()?;
        Ok(Credentials { identity: settings.identity, trust: settings.trust, authority: None })
    };
    interruptibly(py, &suite.cancelled, || suite.run_connecting(connect, credentials, |_, _, _| {}))
}

#[pyfunction]
pub(crate) fn check_trace(py: Python, path: PathBuf) -> Result<String> {
    py.detach(|| {
        let records = srm_lab::trace::read(BufReader::new(crate::rights::open(&path)?));
        let records = records.map_err(|error| BadInput::new_err(format!("{}: {error}", path.display())))?;
        Ok(serde_json::to_string(&[Case::judged(path.to_string_lossy(), &Evidence::of_trace(records))])?)
    })
}
