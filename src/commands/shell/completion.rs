//! What Tab offers: commands, their flags, files, and the handles and ids that the card has shown.

use rustyline::completion::{Completer, FilenameCompleter, Pair};

pub(super) struct Completion {
    grammar: clap::Command,
    pub known: Vec<String>,
    files: FilenameCompleter,
}

impl Completion {
    pub(super) fn new(mut grammar: clap::Command) -> Self {
        grammar.build();
        Self { grammar, known: Vec::new(), files: FilenameCompleter::new() }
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
            self.known.clone()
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
