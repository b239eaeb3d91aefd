use std::time::Duration;

use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

/// A JUnit report with a case for each script: its name, how long it ran, and why it failed if it did.
pub fn junit(results: &[(String, Duration, Option<String>)]) -> String {
    let mut suite = TestSuite::new("apdu-scripts");
    for (name, time, failure) in results {
        let status = failure.as_ref().map_or_else(TestCaseStatus::success, |failure| {
            let mut status = TestCaseStatus::non_success(NonSuccessKind::Failure);
            status.set_message(failure.lines().next().unwrap_or_default()).set_description(failure.as_str());
            status
        });
        let mut case = TestCase::new(name.as_str(), status);
        case.set_classname("vsrm.script").set_time(*time);
        suite.add_test_case(case);
    }
    let mut report = Report::new("vsrm script");
    report.add_test_suite(suite);
    report.to_string().expect("a report in memory can be written")
}
