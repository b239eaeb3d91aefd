//! What a case set up and did, in sentences.

use srm_core::{Esf, Printable};

use crate::judge::model::{quoted, terms};
use crate::referee::{Disturbance, Ending, Step, Task};

/// So many ESFs are spelled out in a sentence.
const MOST_ESFS: usize = 3;

/// So many sentences say what a case set up.
const MOST_SETUP_LINES: usize = 4;

#[derive(Default)]
pub(super) struct Story {
    pub lines: Vec<String>,
    /// How many of them come before the first step.
    setup: Option<usize>,
}

impl Story {
    pub(super) fn tell(&mut self, line: impl Into<String>) {
        self.lines.push(line.into());
    }

    pub(super) fn tell_step(&mut self, step: &Step) {
        self.setup.get_or_insert(self.lines.len());
        let mut line = heading(step);
        if step.ending == Some(Ending::Exit(0)) && matches!(step.task, Task::Use { .. }) {
            let printed: String =
                step.output.lines().next_back().unwrap_or_default().chars().take(90).collect();
            line += &format!(", and printed \"{}\"", Printable(&printed));
        }
        self.lines.push(line + ".");
    }

    /// What was so before the first step.
    pub(super) fn setup(&self) -> String {
        match &self.lines[..self.setup.unwrap_or(self.lines.len()).min(MOST_SETUP_LINES)] {
            [] => "The card gets no rights.".into(),
            lines => lines.join(" "),
        }
    }
}

/// What was run, how it ended, and what was done to it.
pub(super) fn heading(step: &Step) -> String {
    let mut heading = step.task.to_string();
    if let Task::Use { at, .. } = step.task {
        heading += &format!(" at {at}");
    }
    if let Some(ending) = step.ending {
        heading += &format!(" {ending}");
    }
    match &step.disturbance {
        Disturbance::None => {}
        Disturbance::NoCard => heading += " (the card is out)",
        Disturbance::Race => heading += " (another device uses the rights first)",
        Disturbance::Fault(words)
        | Disturbance::Forgery(words)
        | Disturbance::BadCard(words)
        | Disturbance::BadAnswers(words) => heading += &format!(" ({words})"),
    }
    heading
}

/// Such as `"r" for "cid:song" (play: 4 of 5 plays left)`. Of many ESFs, the last are named.
pub(super) fn rights_in_words(esfs: &[Esf]) -> String {
    let one = |esf: &Esf| {
        let named = &esf.assets[esf.assets.len().saturating_sub(MOST_ESFS)..];
        let mut contents: Vec<_> = named.iter().map(|asset| quoted(asset.content_id.as_str())).collect();
        if named.len() < esf.assets.len() {
            contents.insert(0, format!("{} other contents", esf.assets.len() - named.len()));
        }
        format!("{} for {} ({})", quoted(esf.id.as_str()), contents.join(" and "), terms(esf))
    };
    let others = esfs.len().saturating_sub(MOST_ESFS);
    let words = esfs[others..].iter().map(one).collect::<Vec<_>>().join(", and ");
    if others == 0 { words } else { format!("{others} ESFs, and then {words}") }
}
