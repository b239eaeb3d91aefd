//! A verdict as one page, which opens at its first failure.

use super::{Case, Outcome, Phase, Verdict};
use crate::referee::Finding;
use crate::trace::{Section, diagram};
use crate::view::html::{escape, escape_lines, page};

/// A suite can fail hundreds of cases for one bug. The page stays small.
const MOST_DIAGRAMS: usize = 40;

impl Verdict {
    /// One self-contained page.
    pub fn to_html(&self) -> String {
        let (mut notable, quiet): (Vec<_>, Vec<_>) =
            self.cases.iter().partition(|case| !case.findings.is_empty());
        notable.sort_by_key(|case| case.outcome != Outcome::Failed);
        let mut body: String = notable.iter().enumerate().map(|(index, case)| details(case, index)).collect();
        let row = |case: &&Case| match &case.skipped {
            Some(reason) => format!("<tr><td>skipped<td>{}<td>{}", escape(&case.name), escape(reason)),
            None => format!("<tr><td class=\"good\">ok<td>{}<td>", escape(&case.name)),
        };
        let rows: String = quiet.iter().map(row).collect();
        let open = if notable.is_empty() { " open" } else { "" };
        body += &format!(
            "<details class=\"case\"{open}><summary>{} cases with no finding</summary><table>{rows}</table></details>",
            quiet.len()
        );
        page(&self.title, &self.summary(), &format!("<main class=\"narrow\">{body}</main>"))
    }
}

fn details(case: &Case, index: usize) -> String {
    let (class, word) = if case.outcome == Outcome::Failed { ("bad", "FAILED") } else { ("note", "advice") };
    let rerun = case.rerun.as_ref().map(|line| format!("<pre>{}</pre>", escape(line))).unwrap_or_default();
    let steps = if index < MOST_DIAGRAMS { &case.steps[..] } else { &[] };
    format!(
        "<details class=\"case\"{}><summary><b class=\"{class}\">{word}</b> <code>{}</code> {}</summary>{}{rerun}{}</details>\n",
        if index == 0 { " open" } else { "" },
        escape(&case.name),
        case.findings[0].rule.name,
        findings(&case.findings),
        if steps.is_empty() { String::new() } else { exchanges(steps, &case.findings) },
    )
}

pub(crate) fn findings(findings: &[Finding]) -> String {
    let one = |finding: &Finding| {
        format!(
            "<dl class=\"finding{}\"><dt>{}<dd>{}<dt>Should<dd>{}<dt>Fix<dd>{}</dl>",
            if finding.is_advice { " advice" } else { "" },
            finding.rule.name,
            escape_lines(&finding.happened),
            escape(finding.rule.expected),
            escape(finding.rule.remedy),
        )
    };
    findings.iter().map(one).collect()
}

pub(crate) fn exchanges(steps: &[Phase], findings: &[Finding]) -> String {
    let sections: Vec<_> = steps
        .iter()
        .map(|step| Section {
            heading: step.heading.clone(),
            exchanges: &step.exchanges,
            output: &step.output,
        })
        .collect();
    let marked: Vec<_> = findings.iter().flat_map(|finding| finding.exchanges.clone()).collect();
    diagram(&sections, &marked)
}
