//! The test tools themselves.

use std::time::Instant;

use srm_lab::check::AgentSuite;

use crate::measure::{VSRM, compare};

pub(crate) fn agent_suite() {
    let started = Instant::now();
    let verdict = AgentSuite::new(format!("'{VSRM}' agent")).run(|_, _, _| {}).unwrap();
    let took = started.elapsed().as_secs_f64();
    let agent: f64 = verdict.cases.iter().map(|case| case.agent_seconds).sum();
    let cores = std::thread::available_parallelism().unwrap().get() as f64;
    compare(
        "`check agent` on our own agent",
        "the agent's processes, divided by the cores",
        [took, agent / cores],
        1.25,
    );
}
