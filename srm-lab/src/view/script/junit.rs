//! The results of scripts as a JUnit report.

use std::time::Duration;

use crate::view::junit::{Entry, Status, report};

/// A JUnit report with a case for each script: its name, how long it ran, and why it failed if it did.
pub fn junit(results: &[(String, Duration, Option<String>)]) -> String {
    let entry = |(name, took, failure): &(String, Duration, Option<String>)| Entry {
        name: name.clone(),
        took: *took,
        status: failure.clone().map_or(Status::Passed, Status::Failed),
    };
    report("vsrm script", "apdu-scripts", results.iter().map(entry))
}
