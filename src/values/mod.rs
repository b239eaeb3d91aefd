//! Parsers for the values of flags.

mod time;

use std::ops::Range;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use srm_client::Place;
use srm_formats::bcast::{KeyKind, Layout, Scheme};
use srm_formats::dcf::Method;
use srm_formats::wbxml::Table;
use srm_lab::Flaw;

pub(crate) use self::time::{Moment, duration, millis, moment, seconds, time};

/// Makes a grammar take named values in any letter case, and `show` and `info` for each other.
pub(crate) fn lenient(grammar: clap::Command) -> clap::Command {
    let mut lacking = vec!["show", "info"];
    lacking.retain(|name| grammar.find_subcommand(name).is_none());
    grammar
        .mut_args(
            |argument| {
                if argument.get_action().takes_values() { argument.ignore_case(true) } else { argument }
            },
        )
        .mut_subcommands(|command| {
            let is_view = ["show", "info", "status"].contains(&command.get_name());
            lenient(if is_view { command.aliases(lacking.clone()) } else { command })
        })
}

/// One of some names in lower case, which clap can list in the help.
pub(crate) fn one_of(names: impl IntoIterator<Item = &'static str>) -> impl TypedValueParser<Value = String> {
    PossibleValuesParser::new(names).map(|name| name.to_lowercase())
}

pub(crate) fn bytes(text: &str) -> Result<Vec<u8>, String> {
    hex::decode(text.trim().to_lowercase().trim_start_matches("0x").replace([' ', ':'], ""))
        .map_err(|error| format!("it is not hex: {error}"))
}

pub(crate) fn array<const N: usize>(text: &str) -> Result<[u8; N], String> {
    bytes(text)?.try_into().map_err(|_| format!("it must be {} hex digits", 2 * N))
}

/// Bytes, or with K, M or G that many KiB, MiB or GiB.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let upper = text.to_ascii_uppercase();
    let bare = upper.trim_end_matches('B').trim_end_matches('I');
    let (number, shift) = [('K', 10), ('M', 20), ('G', 30)]
        .iter()
        .find_map(|(unit, shift)| Some((bare.strip_suffix(*unit)?, *shift)))
        .unwrap_or((bare, 0));
    number
        .trim()
        .parse::<u64>()
        .ok()
        .and_then(|number| number.checked_mul(1 << shift))
        .ok_or_else(|| "it is not a size such as 4096, 64K or 1M".into())
}

/// A rekeying period.
pub(crate) fn period() -> clap::builder::RangedI64ValueParser<u8> {
    clap::value_parser!(u8).range(..128)
}

/// `7`, or `10-20` with both ends.
pub(crate) fn positions(text: &str) -> Result<Range<u32>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first
        .trim()
        .parse()
        .ok()
        .zip(last.trim().parse::<u32>().ok().and_then(|last| last.checked_add(1)))
        .map(|(start, end)| start..end);
    range
        .filter(|range| !range.is_empty())
        .ok_or_else(|| "it is not a position such as 7, or a range such as 10-20".into())
}

/// A flag's value by name, which clap can list in the help.
macro_rules! named {
    ($($function:ident -> $target:ty { $($name:literal => $value:expr),* })*) => {$(
        pub(crate) fn $function() -> impl TypedValueParser<Value = $target> {
            one_of([$($name),*]).try_map(|name| match &*name {
                $($name => Ok($value),)*
                _ => Err("it is not one of the possible values"),
            })
        }
    )*};
}

named! {
    flaw -> Flaw {
        "expired" => Flaw::Expired, "not-yet-valid" => Flaw::NotYetValid,
        "other-authority" => Flaw::OtherAuthority, "wrong-role" => Flaw::WrongRole
    }
    place -> Place { "card" => Place::Card, "device" => Place::Device }
    table -> Table { "draft" => Table::Draft, "final" => Table::Final }
    layout -> Layout { "2005" => Layout::Of2005, "2006" => Layout::Of2006 }
    key_bits -> usize { "1024" => 1024, "2048" => 2048, "4096" => 4096 }
    method -> Method { "cbc" => Method::Cbc, "ctr" => Method::Ctr, "clear" => Method::Clear }
    scheme -> Scheme {
        "plain" => Scheme::Plain, "zero-message" => Scheme::ZeroMessage, "one-way-tree" => Scheme::OneWayTree
    }
    key_kind -> KeyKind {
        "service" => KeyKind::Service, "programme" => KeyKind::Programme, "content" => KeyKind::Content
    }
}
