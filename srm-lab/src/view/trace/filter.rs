//! A filter over a trace's rows, in CSS alone, as the pages run no script.

use super::Decoded;
use crate::view::html::escape;

/// More would make the menu useless.
const MOST_OF_A_KIND: usize = 40;

#[derive(PartialEq)]
enum FilterOption {
    Failed,
    Injected,
    Changes,
    Command(String),
    Session(u32),
}

impl FilterOption {
    fn takes(&self, row: &Decoded) -> bool {
        match self {
            Self::Failed => !row.ok,
            Self::Injected => row.injected.is_some(),
            Self::Changes => !row.changes.is_empty(),
            Self::Command(name) => row.command == *name,
            Self::Session(session) => row.session == *session,
        }
    }

    fn label(&self) -> String {
        match self {
            Self::Failed => "refused or lost".into(),
            Self::Injected => "injected faults".into(),
            Self::Changes => "changes of state".into(),
            Self::Command(name) => escape(name),
            Self::Session(session) => format!("session {session:08x}"),
        }
    }
}

#[derive(Default)]
pub(super) struct Filter(Vec<FilterOption>);

impl Filter {
    pub(super) fn over(rows: &[Decoded]) -> Self {
        let mut choices = vec![FilterOption::Failed, FilterOption::Injected, FilterOption::Changes];
        let kinds: [fn(&Decoded) -> FilterOption; 2] =
            [|row| FilterOption::Command(row.command.clone()), |row| FilterOption::Session(row.session)];
        for kind in kinds {
            let limit = choices.len() + MOST_OF_A_KIND;
            for choice in rows.iter().map(kind) {
                if choices.len() < limit && !choices.contains(&choice) {
                    choices.push(choice);
                }
            }
        }
        Self(choices)
    }

    /// The classes of the choices that show `row`, each behind a space.
    pub(super) fn classes(&self, row: &Decoded) -> String {
        let taking = self.0.iter().enumerate().filter(|(_, choice)| choice.takes(row));
        taking.map(|(index, _)| format!(" f{index}")).collect()
    }

    /// The menu, with the rules that obey it.
    pub(super) fn menu(&self, rows: &[Decoded]) -> String {
        let mut options = format!("<option value=\"all\">all ({})", rows.len());
        let mut rules = String::new();
        for (index, choice) in self.0.iter().enumerate() {
            let count = rows.iter().filter(|row| choice.takes(row)).count();
            options += &format!("<option value=\"f{index}\">{} ({count})", choice.label());
            rules += &format!(
                "body:has([value=f{index}]:checked) .lifelines > :not(.f{index}) {{ display: none; }}\n"
            );
        }
        format!("<style>{rules}</style><label class=\"filter\">Show <select>{options}</select></label>")
    }
}
