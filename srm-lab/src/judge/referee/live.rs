//! The referee over exchanges that keep coming.

use std::collections::HashSet;

use super::{Evidence, Finding, judge, rules};
use crate::trace::Record;

/// How far back it looks.
const MOST_RECORDS: usize = 2000;

/// Judges the latest exchanges, and gives each finding once.
#[derive(Debug)]
pub struct Live {
    evidence: Evidence,
    /// How many records have left the evidence.
    forgotten: usize,
    given: HashSet<(&'static str, Option<usize>)>,
}

impl Default for Live {
    fn default() -> Self {
        Self { evidence: Evidence::of_trace(Vec::new()), forgotten: 0, given: HashSet::new() }
    }
}

impl Live {
    /// The findings that these records bring. Exchanges count from the first record that was ever added.
    pub fn add(&mut self, records: Vec<Record>) -> Vec<Finding> {
        self.evidence.steps[0].records.extend(records);
        let mut findings = self.findings();
        findings.retain(|finding| {
            !is_about_the_end(finding)
                && self.given.insert((finding.rule.name, finding.exchanges.iter().max().copied()))
        });
        self.forget(self.evidence.steps[0].records.len().saturating_sub(MOST_RECORDS));
        findings
    }

    /// Starts afresh after some exchanges were missed, as the rest could look wrong without them.
    pub fn skip(&mut self) {
        self.forget(self.evidence.steps[0].records.len());
    }

    /// The locks and moves that are still open.
    pub fn finish(self) -> Vec<Finding> {
        self.findings().into_iter().filter(is_about_the_end).collect()
    }

    fn findings(&self) -> Vec<Finding> {
        let mut findings = judge(&self.evidence);
        findings
            .iter_mut()
            .flat_map(|finding| &mut finding.exchanges)
            .for_each(|number| *number += self.forgotten);
        findings
    }

    fn forget(&mut self, count: usize) {
        self.evidence.steps[0].records.drain(..count);
        self.forgotten += count;
        self.given.retain(|(_, last)| last.is_none_or(|number| number > self.forgotten));
    }
}

fn is_about_the_end(finding: &Finding) -> bool {
    [rules::LOCK_LEFT, rules::MOVE_LEFT].contains(&finding.rule)
}
