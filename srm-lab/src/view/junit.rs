//! JUnit reports, in which any text stays well-formed.

use std::time::Duration;

use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};
use srm_core::Printable;

pub(crate) enum Status {
    Passed,
    /// The first line is the message.
    Failed(String),
    Skipped(String),
}

pub(crate) struct Entry {
    pub name: String,
    pub took: Duration,
    pub status: Status,
}

/// `title` is the command, such as `vsrm script`.
pub(crate) fn report(title: &str, suite: &str, entries: impl Iterator<Item = Entry>) -> String {
    let mut suite = TestSuite::new(suite);
    for entry in entries {
        let (mut status, text) = match &entry.status {
            Status::Passed => (TestCaseStatus::success(), ""),
            Status::Failed(text) => (TestCaseStatus::non_success(NonSuccessKind::Failure), text.as_str()),
            Status::Skipped(text) => (TestCaseStatus::skipped(), text.as_str()),
        };
        let lines: Vec<_> = text.lines().map(|line| Printable(line).to_string()).collect();
        if let Some(first) = lines.first() {
            status.set_message(first.as_str()).set_description(lines.join("\n"));
        }
        let mut case = TestCase::new(Printable(&entry.name).to_string(), status);
        case.set_classname(title.replace(' ', ".")).set_time(entry.took);
        suite.add_test_case(case);
    }
    let mut report = Report::new(title);
    report.add_test_suite(suite);
    report.to_string().expect("a report in memory can be written")
}
