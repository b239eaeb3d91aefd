//! A sweep as a grid of cut points.

use srm_daemon::Cut;

use super::{Report, Run, Side};
use crate::check::page::findings;
use crate::trace::{Section, diagram};
use crate::view::html::{escape, page};

const LEGEND: &str = "<p class=\"note\">&lsaquo;A3 is a cut before APDU 3, and W1&rsaquo; one after write 1. Choose one to see its exchanges.<br>\
    <span class=\"cell done\"></span> done &nbsp; <span class=\"cell\"></span> undone, or stopped partway &nbsp; \
    <span class=\"cell failed\">!</span> a promise broke</p>";

impl Report {
    /// One self-contained page, which opens at its first failure. Each cut point opens its exchanges; so does each
    /// failed pair of cuts.
    pub fn to_html(&self) -> String {
        let first_failure = self.failures().next();
        let mut grid = String::new();
        let mut numbers = 1..;
        for runs in self.scenarios() {
            grid += &format!(
                "<section class=\"scenario\"><h2>{} <small>{} runs</small></h2>",
                escape(&runs[0].scenario),
                runs.len()
            );
            for (label, row) in rows(runs).into_iter().filter(|(_, row)| !row.is_empty()) {
                grid += &format!("<div class=\"row\"><span>{label}</span><div>");
                for (run, number) in row.into_iter().zip(&mut numbers) {
                    let is_first = first_failure.is_some_and(|first| std::ptr::eq(first, run));
                    // The panel follows its square, for the keyboard and for a narrow screen.
                    grid += &square(number, run, is_first);
                    grid += &panel(number, run, runs, is_first);
                }
                grid += "</div></div>";
            }
            grid += "</section>\n";
        }
        let summary = format!("{} runs, {} failed.", self.runs.len(), self.failures().count());
        page("Power-cut sweep", &summary, &format!("<main class=\"sweep\">{LEGEND}{grid}</main>"))
    }
}

fn rows(runs: &[Run]) -> [(&'static str, Vec<&Run>); 5] {
    let those = |fits: &dyn Fn(&Run) -> bool| runs.iter().filter(|run| fits(run)).collect();
    let single = |side: Side| those(&|run| run.cuts.len() == 1 && run.cuts[0].side == side);
    [
        ("no cut", those(&|run| run.cuts.is_empty() && run.failure.is_some())),
        ("card pulled", single(Side::Card)),
        ("card bounces", single(Side::Bounce)),
        ("agent dies", single(Side::Agent)),
        ("two cuts", those(&|run| run.cuts.len() > 1 && !run.phases.is_empty())),
    ]
}

fn square(number: usize, run: &Run, has_focus: bool) -> String {
    let (class, mark) = match (&run.failure, run.completed) {
        (Some(_), _) => ("failed", "!"),
        (None, true) => ("done", ""),
        (None, false) => ("undone", ""),
    };
    let labels: Vec<_> = run.cuts.iter().map(|point| label(point.cut)).collect();
    format!(
        "<a class=\"cell {class}\" href=\"#run-{number}\" title=\"{names}\" aria-label=\"{names}: {class}\"{}>{}{mark}</a>",
        if has_focus { " autofocus" } else { "" },
        labels.join(" "),
        names = run.cut_names(),
    )
}

fn label(cut: Cut) -> String {
    match cut {
        Cut::BeforeApdu(number) => format!("&lsaquo;A{number}"),
        Cut::AfterApdu(number) => format!("A{number}&rsaquo;"),
        Cut::BeforeWrite(number) => format!("&lsaquo;W{number}"),
        Cut::AfterWrite(number) => format!("W{number}&rsaquo;"),
        other => other.to_string(),
    }
}

fn panel(number: usize, run: &Run, siblings: &[Run], is_first: bool) -> String {
    let seconds = siblings
        .iter()
        .filter(|other| other.cuts.len() > run.cuts.len() && other.cuts.starts_with(&run.cuts))
        .count();
    let outputs = run.outputs.iter().map(String::as_str).chain(std::iter::repeat(""));
    let phases = run.phases.iter().zip(outputs);
    let sections: Vec<_> = phases
        .map(|((heading, exchanges), output)| Section { heading: heading.clone(), exchanges, output })
        .collect();
    let marked: Vec<_> = run.findings.iter().flat_map(|finding| finding.exchanges.clone()).collect();
    format!(
        "<section class=\"run{}\" id=\"run-{number}\"><h2>{} <code>{}</code></h2>\
         <p>{}After the cut: {}.<br>After recovery: {}.{}</p>{}</section>\n",
        if is_first { " first" } else { "" },
        escape(&run.scenario),
        run.cut_names(),
        run.failure
            .as_ref()
            .filter(|failure| !run.findings.iter().any(|finding| failure.ends_with(&finding.happened)))
            .map(|failure| format!("<b class=\"bad\">{}</b><br>", escape(failure)))
            .unwrap_or_default(),
        escape(&run.after_cut),
        escape(if run.after_recovery.is_empty() { "not reached" } else { &run.after_recovery }),
        if seconds > 0 {
            format!("<br>Its recovery was also cut at {seconds} points.")
        } else {
            String::new()
        },
        findings(&run.findings) + &diagram(&sections, &marked)
    )
}
