use std::time::Duration;

use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};
use srm_core::Printable;

/// A JUnit report with a case for each script: its name, how long it ran, and why it failed if it did.
pub fn junit(results: &[(String, Duration, Option<String>)]) -> String {
    let mut suite = TestSuite::new("apdu-scripts");
    for (name, time, failure) in results {
        let status = failure.as_ref().map_or_else(TestCaseStatus::success, |failure| {
            let mut status = TestCaseStatus::non_success(NonSuccessKind::Failure);
            let lines: Vec<_> = failure.lines().map(|line| Printable(line).to_string()).collect();
            status.set_message(lines.first().cloned().unwrap_or_default()).set_description(lines.join("\n"));
            status
        });
        let mut case = TestCase::new(Printable(name).to_string(), status);
        case.set_classname("vsrm.script").set_time(*time);
        suite.add_test_case(case);
    }
    let mut report = Report::new("vsrm script");
    report.add_test_suite(suite);
    report.to_string().expect("a report in memory can be written")
}
