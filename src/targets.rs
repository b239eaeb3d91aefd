//! The global flags that name a target. A command that would not obey one refuses it.

use clap::ArgMatches;
use clap::parser::ValueSource;

use crate::context::Context;
use crate::error::{CliResult, usage};

/// Which of those flags a command obeys.
#[derive(Clone, Copy)]
pub(crate) struct Takes {
    pub card: bool,
    pub connect: bool,
    pub reader: bool,
    pub trace: Trace,
}

/// What a command does with `--trace`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trace {
    Records,
    /// It sends no APDU, so the trace is started and gains no record.
    StaysEmpty,
    Refused,
}

impl Takes {
    pub(crate) const NONE: Self =
        Self { card: false, connect: false, reader: false, trace: Trace::StaysEmpty };
    /// For a command whose cards are its own business.
    pub(crate) const UNTRACED: Self = Self { trace: Trace::Refused, ..Self::NONE };
    pub(crate) const ALL: Self = Self { card: true, connect: true, reader: true, trace: Trace::Records };
    /// For a command that acts on a card of the home, and sends it no APDU.
    pub(crate) const CARD: Self = Self { card: true, ..Self::NONE };
    /// For a command that makes a card of its own.
    pub(crate) const TRACE: Self = Self { trace: Trace::Records, ..Self::NONE };

    /// For a command whose argument may name the card. `--card` must not name another.
    pub(crate) fn card_named(name: Option<&String>, cx: &Context) -> Self {
        Self { card: name.is_none_or(|name| name == cx.card_name()), ..Self::NONE }
    }

    pub(crate) fn refuse_others(self, matches: &ArgMatches, cx: &Context) -> CliResult {
        let flags = [
            ("connect", self.connect),
            ("reader", self.reader),
            ("logical-channel", self.reader),
            ("trace", self.trace != Trace::Refused),
            // A reader has one card, whatever it is called.
            ("card", self.card && cx.reader.is_none()),
        ];
        match flags.into_iter().find(|(flag, is_obeyed)| !is_obeyed && is_given(matches, flag)) {
            Some((flag, _)) => Err(usage(format_args!(
                "`{}` would not obey --{flag} as it is given here; leave it out",
                command_name(matches)
            ))),
            None => Ok(()),
        }
    }
}

/// Whether the user typed a flag that names a card or a trace. `VSRM_CARD` is only a default.
pub(crate) fn any_given(matches: &ArgMatches) -> bool {
    ["card", "connect", "reader", "trace", "logical-channel"].iter().any(|flag| is_given(matches, flag))
}

fn is_given(matches: &ArgMatches, flag: &str) -> bool {
    matches.value_source(&flag.replace('-', "_")) == Some(ValueSource::CommandLine)
}

fn command_name(mut matches: &ArgMatches) -> String {
    let mut name = String::from("vsrm");
    while let Some((word, inner)) = matches.subcommand() {
        name = format!("{name} {word}");
        matches = inner;
    }
    name
}
