//! What Tab offers: commands, their flags, files, and the handles and ids that the card has shown.

use std::collections::BTreeSet;

use rustyline::completion::{Completer, FilenameCompleter, Pair};

/// What the card has shown.
#[derive(Clone, Default)]
pub(super) struct Known {
    pub handles: BTreeSet<String>,
    pub rights: BTreeSet<String>,
    pub contents: BTreeSet<String>,
}

pub(super) struct Completion {
    grammar: clap::Command,
    pub known: Known,
    files: FilenameCompleter,
}

impl Completion {
    pub(super) fn new(mut grammar: clap::Command) -> Self {
        grammar.build();
        Self { grammar, known: Known::default(), files: FilenameCompleter::new() }
    }

    /// What fits behind `typed`, which starts with the name of `command`.
    fn values(&self, command: &clap::Command, typed: &str) -> &BTreeSet<String> {
        let words: Vec<_> = typed.split_whitespace().skip(1).collect();
        let has_handle = words.iter().any(|word| word.parse::<u32>().is_ok());
        let first = command.get_positionals().next().map(|argument| argument.get_id().as_str());
        match (words.last(), first) {
            (Some(&"--id"), _) | (_, Some("id")) => &self.known.rights,
            (Some(&"--after"), _) => &self.known.handles,
            (_, Some("handle")) if !has_handle => &self.known.handles,
            _ => &self.known.contents,
        }
    }
}

impl Completer for Completion {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &rustyline::Context,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let start = line[..cursor].rfind(' ').map_or(0, |space| space + 1);
        let typed = &line[start..cursor];
        let mut command = &self.grammar;
        for word in line[..start].split_whitespace() {
            command = command.find_subcommand(word.to_lowercase()).unwrap_or(command);
        }
        let words: Vec<String> = if typed.starts_with('-') {
            command.get_arguments().filter_map(clap::Arg::get_long).map(|flag| format!("--{flag}")).collect()
        } else if command.has_subcommands() {
            command.get_subcommands().map(|inner| inner.get_name().into()).collect()
        } else if ["install", "move-in"].contains(&command.get_name()) {
            return self.files.complete_path(line, cursor);
        } else {
            self.values(command, &line[..start]).iter().cloned().collect()
        };
        let fitting = words.into_iter().filter(|word| word.starts_with(typed));
        Ok((start, fitting.map(|word| Pair { replacement: format!("{word} "), display: word }).collect()))
    }
}

impl rustyline::hint::Hinter for Completion {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Completion {}

impl rustyline::validate::Validator for Completion {}

impl rustyline::Helper for Completion {}
