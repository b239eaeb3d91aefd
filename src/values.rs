//! Parsers for the values of flags.

use std::ops::Range;

use srm_client::Place;
use srm_core::Period;
use srm_formats::bcast::{KeyKind, Layout, Scheme};
use srm_formats::dcf::Method;
use srm_formats::wbxml::Table;
use srm_lab::Flaw;

pub(crate) fn bytes(text: &str) -> Result<Vec<u8>, String> {
    hex::decode(text.trim().trim_start_matches("0x").replace([' ', ':'], ""))
        .map_err(|error| format!("it is not hex: {error}"))
}

pub(crate) fn array<const N: usize>(text: &str) -> Result<[u8; N], String> {
    bytes(text)?.try_into().map_err(|_| format!("it must be {} hex digits", 2 * N))
}

/// ISO 8601, seconds, or a form like 1h30m.
pub(crate) fn duration(text: &str) -> Result<Period, String> {
    let short = text.to_ascii_uppercase().replace("MIN", "M").replace(' ', "");
    let (days, time) = short.split_at(short.rfind(['D', 'W']).map_or(0, |at| at + 1));
    let iso = match time {
        _ if short.starts_with('P') => short.clone(),
        "" => format!("P{days}"),
        _ if time.ends_with(|c: char| c.is_ascii_digit())
            && short.bytes().all(|byte| byte.is_ascii_digit()) =>
        {
            format!("PT{time}S")
        }
        _ => format!("P{days}T{time}"),
    };
    iso.parse().map_err(|_| "it is not a duration such as 90s, 1h30m, 7d or PT10M".into())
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
        pub(crate) fn $function() -> impl clap::builder::TypedValueParser<Value = $target> {
            use clap::builder::TypedValueParser;
            clap::builder::PossibleValuesParser::new([$($name),*]).try_map(|name| match &*name {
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

#[cfg(test)]
mod tests {
    #[test]
    fn durations_are_taken_in_every_usual_form() {
        for (text, seconds) in [
            ("90", 90),
            ("90s", 90),
            ("5m", 300),
            ("5min", 300),
            ("1h30m", 5400),
            ("7d", 604_800),
            ("1d2h", 93_600),
            ("PT10M", 600),
            ("p1d", 86_400),
        ] {
            assert_eq!(super::duration(text).unwrap().seconds(), seconds, "{text}");
        }
        for bad in ["", "-5", "5x", "1h30", "m"] {
            assert!(super::duration(bad).is_err(), "{bad}");
        }
    }
}
