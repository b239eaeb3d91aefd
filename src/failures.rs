//! Reporting each failure of a command that takes several inputs.

use serde::Serialize;

use crate::failure::{Failure, Outcome};

/// The failures of a command that goes on after each.
#[derive(Default, Serialize)]
pub(crate) struct Failures(Vec<Failure>);

impl Failures {
    pub(crate) fn report<T>(&mut self, outcome: Outcome<T>) -> Option<T> {
        outcome
            .inspect_err(|failure| crate::output::aside(&failure.message))
            .map_err(|failure| self.0.push(failure))
            .ok()
    }

    /// The highest exit code among them.
    pub(crate) fn outcome(&self) -> Outcome {
        self.0.iter().map(|failure| failure.exit).max().map_or(Ok(()), |exit| Err(Failure::new(exit, "")))
    }
}
