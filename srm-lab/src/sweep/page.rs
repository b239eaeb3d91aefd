//! A sweep as a grid of cut points.

use super::{Report, Run, Side};
use crate::check::page::findings;
use crate::html::{escape, page};
use crate::trace::{Section, diagram};

impl Report {
    /// One self-contained page. Each cut point opens its exchange; so does each failed pair of cuts.
    pub fn to_html(&self) -> String {
        let (mut grid, mut panels, mut number) = (String::new(), String::new(), 0);
        for runs in self.scenarios() {
            grid += &format!(
                "<section class=\"scenario\"><h2>{} <small>{} runs</small></h2>",
                escape(&runs[0].scenario),
                runs.len()
            );
            let single = |side: Side| {
                runs.iter().filter(|run| run.cuts.len() == 1 && run.cuts[0].side == side).collect::<Vec<_>>()
            };
            let rows = [
                ("card pulled", single(Side::Card)),
                ("card bounces", single(Side::Bounce)),
                ("agent dies", single(Side::Agent)),
                (
                    "two cuts",
                    runs.iter().filter(|run| run.cuts.len() > 1 && !run.phases.is_empty()).collect(),
                ),
                ("no cut", runs.iter().filter(|run| run.cuts.is_empty() && run.failure.is_some()).collect()),
            ];
            for (label, row) in rows.into_iter().filter(|(_, row)| !row.is_empty()) {
                grid += &format!("<div class=\"row\"><span>{label}</span><span>");
                for run in row {
                    number += 1;
                    let (class, mark) = if run.failure.is_some() {
                        ("failed", "!")
                    } else {
                        (if run.completed { "done" } else { "undone" }, "")
                    };
                    grid += &format!(
                        "<a class=\"cell {class}\" href=\"#run-{number}\" title=\"{0}\" \
                         aria-label=\"{0}: {class}\">{mark}</a>",
                        run.cut_names()
                    );
                    panels += &panel(number, run, runs);
                }
                grid += "</span></div>";
            }
            grid += "</section>\n";
        }
        let legend = "<p class=\"note\">Each row: before and after each APDU, then each write.<br>\
            <span class=\"cell done\"></span> done &nbsp; \
            <span class=\"cell\"></span> undone, or stopped partway &nbsp; \
            <span class=\"cell failed\">!</span> a promise broke</p>";
        let summary = format!("{} runs, {} failed.", self.runs.len(), self.failures().count());
        page(
            "Power-cut sweep",
            &summary,
            &format!(
                "<div class=\"sweep\"><main>{legend}{grid}</main><aside>\
                 <p class=\"note\">Choose a cut point to see its exchange.</p>{panels}</aside></div>"
            ),
        )
    }
}

fn panel(number: usize, run: &Run, siblings: &[Run]) -> String {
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
        "<section class=\"run\" id=\"run-{number}\"><h2>{} <code>{}</code></h2>\
         <p>{}After the cut: {}.<br>After recovery: {}.{}</p>{}</section>\n",
        escape(&run.scenario),
        run.cut_names(),
        run.failure
            .as_ref()
            .map(|failure| format!("<b class=\"bad\">{}</b><br>", escape(failure)))
            .unwrap_or_default(),
        escape(&run.after_cut),
        escape(if run.after_recovery.is_empty() { "not reached" } else { &run.after_recovery }),
        if seconds > 0 {
            format!("<br>Its recovery was also cut at {seconds} points.")
        } else {
            String::new()
        },
        findings(&run.findings) + &diagram(&sections, &marked, false)
    )
}
