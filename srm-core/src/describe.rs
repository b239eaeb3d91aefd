//! Rights in words.

use std::fmt::{self, Write};

use crate::{Action, Constraint, Esf, Period, Time};

/// Shows text from a file or a peer with its control characters escaped, so that it cannot steer a terminal.
#[derive(Debug, Clone, Copy)]
pub struct Printable<'a>(pub &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| {
            let reorders = matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
            // XML has no way to carry these two.
            let is_no_character = matches!(c, '\u{FFFE}' | '\u{FFFF}');
            if c.is_control() || reorders || is_no_character {
                write!(f, "{}", c.escape_default())
            } else {
                f.write_char(c)
            }
        })
    }
}

impl Esf {
    /// Each action with what is left of it at `now`, such as "2 of 3 plays left, until 2040-01-01".
    pub fn describe(&self, now: Time) -> Vec<(Action, String)> {
        let mut lines = Vec::new();
        for permission in &self.permissions {
            for clause in &permission.clauses {
                let Some(action) = clause.action else { continue };
                let own = clause.constraints.iter().map(|constraint| phrase(constraint, uses(action), now));
                let shared = permission.top_level().map(|constraint| phrase(constraint, "shared uses", now));
                let phrases: Vec<_> = own.chain(shared).filter(|phrase| !phrase.is_empty()).collect();
                lines
                    .push((action, if phrases.is_empty() { "unlimited".into() } else { phrases.join(", ") }));
            }
        }
        lines
    }
}

fn uses(action: Action) -> &'static str {
    match action {
        Action::Play => "plays",
        Action::Display => "displays",
        Action::Execute => "runs",
        Action::Print => "prints",
        Action::ExportMove | Action::ExportCopy => "exports",
        Action::Access => "accesses",
        Action::Save => "recordings",
    }
}

fn phrase(constraint: &Constraint, uses: &str, now: Time) -> String {
    let until = |end: Time, over: bool| format!("{} {}", if over { "expired" } else { "until" }, date(end));
    let names = |names: Vec<&str>| {
        if names.is_empty() { "nobody".into() } else { Printable(&names.join(" or ")).to_string() }
    };
    match constraint {
        Constraint::Count { original, remaining } => format!("{remaining} of {original} {uses} left"),
        Constraint::TimedCount { original, remaining, timer } => {
            format!(
                "{remaining} of {original} {uses} left (counted after {})",
                Period::from_seconds((*timer).into()).in_words()
            )
        }
        Constraint::Datetime { start, end } => {
            let start = start.map(|start| format!("from {}", date(start)));
            start.into_iter().chain(end.map(|end| until(end, now > end))).collect::<Vec<_>>().join(", ")
        }
        Constraint::Interval { length, started: None } => format!("for {} from first use", length.in_words()),
        Constraint::Interval { length, started: Some(start) } => {
            let end = start.plus(length.seconds());
            format!("interval {}", until(end, now >= end))
        }
        Constraint::Accumulated { original, remaining } => {
            format!("{} of {} left", remaining.in_words(), original.in_words())
        }
        Constraint::Individual { identities } => {
            format!("only for {}", names(identities.iter().map(String::as_str).collect()))
        }
        Constraint::System { systems } => {
            format!("only to {}", names(systems.iter().map(|system| system.uid.as_str()).collect()))
        }
    }
}

fn date(time: Time) -> String {
    time.to_string().trim_end_matches("T00:00:00Z").to_owned()
}
