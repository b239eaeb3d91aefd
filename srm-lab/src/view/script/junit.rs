//! The results of scripts as a JUnit report.

use std::time::Duration;

use crate::check::{Case, Verdict};

/// A JUnit report with a case for each script: its name, how long it ran, and why it failed if it did.
pub fn junit(results: &[(String, Duration, Option<String>)]) -> String {
    let case = |(name, took, failure): &(String, Duration, Option<String>)| Case {
        seconds: took.as_secs_f64(),
        ..Case::of_result(name.clone(), failure.as_deref())
    };
    Verdict::new("vsrm script", results.iter().map(case).collect()).to_junit_as("apdu-scripts")
}
