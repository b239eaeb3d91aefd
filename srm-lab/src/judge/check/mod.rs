//! Suites that give a verdict on someone else's agent or card. `docs/check.md` has the contract and the cases.

mod agent;
mod card;
mod edges;
pub(crate) mod page;
mod rights;
mod verdict;

pub use agent::AgentSuite;
pub use card::{CardSuite, Credentials};
pub use verdict::{Case, Outcome, Phase, Verdict};

/// Whether `wanted` is empty, or names the case or a group above it.
fn is_wanted(wanted: &[String], name: &str) -> bool {
    wanted.is_empty() || wanted.iter().any(|wanted| is_within(name, wanted))
}

fn is_within(name: &str, group: &str) -> bool {
    name.strip_prefix(group.trim_end_matches('/'))
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
