//! Dates and durations, as people type them.
//!
//! The crates for durations do not take all the released forms: jiff wants the units in order and no "and", and
//! humantime has other lengths for a month and a year.

use srm_core::{Period, Time};

const DAY: u64 = 86_400;
const NO_DURATION: &str = "it is not a duration such as 90s, 1.5h, \"2 days\" or PT10M";
const NO_TIME: &str = "it is not a time such as 2030-01-31T12:00:00Z, 2030/1/31, now or +2d";

/// A time that may be relative to DRM time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Moment {
    At(Time),
    /// So many seconds from now.
    In(i64),
    /// The midnight that starts the day so many days from now.
    Day(i64),
}

impl Moment {
    /// Stops at the ends of the calendar.
    pub(crate) fn resolve(self, now: Time) -> Time {
        let day = DAY.cast_signed();
        match self {
            Self::At(time) => time,
            Self::In(seconds @ 0..) => now.plus(seconds.unsigned_abs()),
            Self::In(seconds) => Time::from_unix(now.unix().saturating_add(seconds)).unwrap_or(Time::FIRST),
            Self::Day(days) => Self::In(days * day - now.unix().rem_euclid(day)).resolve(now),
        }
    }
}

/// A [`Moment`] by the system's clock.
pub(crate) fn time(text: &str) -> Result<Time, String> {
    Ok(moment(text)?.resolve(std::time::SystemTime::now().into()))
}

pub(crate) fn moment(text: &str) -> Result<Moment, String> {
    if let Ok(time) = text.trim().parse() {
        return Ok(Moment::At(time));
    }
    let text = text.trim().to_lowercase();
    let seconds = |length: &str| i64::try_from(duration(length)?.seconds()).map_err(|_| NO_TIME.to_owned());
    let relative = text.strip_prefix("now").unwrap_or(&text).trim();
    if let Some(length) = relative.strip_prefix('+').or(text.strip_prefix("in ")) {
        return seconds(length).map(Moment::In);
    }
    if let Some(length) = relative.strip_prefix('-').or(text.strip_suffix(" ago")) {
        return seconds(length).map(|seconds| Moment::In(-seconds));
    }
    match text.as_str() {
        "now" => Ok(Moment::In(0)),
        "yesterday" => Ok(Moment::Day(-1)),
        "today" => Ok(Moment::Day(0)),
        "tomorrow" => Ok(Moment::Day(1)),
        _ => date_and_time(&text).map(Moment::At),
    }
}

fn date_and_time(text: &str) -> Result<Time, String> {
    let (date, clock) = text.split_once([' ', 't']).unwrap_or((text, "00:00"));
    let parts: Vec<_> = date.split(['-', '/', '.']).collect();
    let numbers: Option<Vec<u32>> = parts.iter().map(|part| part.parse().ok()).collect();
    let (year, month, day) = match numbers.as_deref() {
        Some(&[year, month, day]) if parts[0].len() == 4 => (year, month, day),
        Some(&[first, second, year]) if parts[2].len() == 4 => match (first, second) {
            (1..=12, 1..=12) if first != second => {
                return Err(format!(
                    "it is ambiguous, as day and month could be swapped; write {year}-{second:02}-{first:02} or \
                     {year}-{first:02}-{second:02}"
                ));
            }
            (month, day @ 13..) | (day, month) => (year, month, day),
        },
        Some([_, _, _]) => {
            return Err("it is ambiguous without a year of four digits; write it as 2030-01-31".into());
        }
        _ => return Err(NO_TIME.into()),
    };
    let clock = clock.trim_end_matches("utc").replace(' ', "").to_uppercase();
    let zero = if clock.find(':') == Some(1) { "0" } else { "" };
    let iso = format!("{year:04}-{month:02}-{day:02}T{zero}{clock}");
    iso.parse().map_err(|_| format!("there is no such day or time of day as {iso}"))
}

/// ISO 8601, seconds, or numbers with units. What was typed in whole units keeps them, but for weeks, which XML
/// Schema lacks.
pub(crate) fn duration(text: &str) -> Result<Period, String> {
    let text = text.trim().to_lowercase();
    if text.starts_with('p') {
        let period: Period = text.replace(' ', "").to_uppercase().parse().map_err(|_| NO_DURATION)?;
        return Ok(if text.contains('w') { in_largest_units(period.seconds()) } else { period });
    }
    let mut amounts = amounts(&text).ok_or(NO_DURATION)?;
    read_m_as_months(&text, &mut amounts)?;
    if let Some(period) = as_typed(&amounts) {
        return Ok(period);
    }
    let millis = total_millis(&amounts).ok_or(NO_DURATION)?;
    if millis % 1000 != 0 {
        return Err("it is not a whole number of seconds".into());
    }
    Ok(in_largest_units(millis / 1000))
}

/// A duration that must fit 32 bits of seconds.
pub(crate) fn seconds(text: &str) -> Result<u32, String> {
    duration(text)?.seconds().try_into().map_err(|_| "it is longer than 136 years".into())
}

/// A bare number is milliseconds.
pub(crate) fn millis(text: &str) -> Result<u64, String> {
    let text = text.trim().to_lowercase();
    let with_units = || total_millis(&amounts(&text)?);
    text.parse().ok().or_else(with_units).ok_or_else(|| "it is not a delay such as 250ms or 1.5s".into())
}

#[derive(Clone, Copy)]
struct Unit {
    names: &'static [&'static str],
    millis: u64,
    /// Its letter in an xs:duration, if it has one.
    letter: Option<char>,
}

const SECOND: Unit = Unit { names: &["s", "sec", "second"], millis: 1000, letter: Some('S') };
const MINUTE: Unit = Unit { names: &["m", "min", "minute"], millis: 60_000, letter: Some('M') };
const MONTH: Unit = Unit { names: &["mo", "month"], millis: 30_000 * DAY, letter: Some('M') };
const UNITS: [Unit; 8] = [
    Unit { names: &["ms", "msec", "millisecond"], millis: 1, letter: None },
    SECOND,
    MINUTE,
    Unit { names: &["h", "hr", "hour"], millis: 3_600_000, letter: Some('H') },
    Unit { names: &["d", "day"], millis: 1000 * DAY, letter: Some('D') },
    Unit { names: &["w", "wk", "week"], millis: 7000 * DAY, letter: None },
    MONTH,
    Unit { names: &["y", "yr", "year"], millis: 365_000 * DAY, letter: Some('Y') },
];

/// Each number with its unit. A number alone is seconds.
fn amounts(text: &str) -> Option<Vec<(&str, Unit)>> {
    let is_numeral = |letter: char| letter.is_ascii_digit() || letter == '.';
    if text.chars().all(is_numeral) {
        return Some(vec![(text, SECOND)]);
    }
    let mut amounts = Vec::new();
    let mut rest = text;
    while !rest.is_empty() {
        let (number, behind) = rest.split_at(rest.find(|letter| !is_numeral(letter))?);
        let (name, behind) = behind.split_at(behind.find(is_numeral).unwrap_or(behind.len()));
        let name = name.trim().trim_end_matches(" and").trim_end_matches(',');
        let named = |name: &str| UNITS.into_iter().find(|unit| unit.names.contains(&name));
        amounts.push((number, named(name).or_else(|| named(name.strip_suffix('s')?))?));
        rest = behind;
    }
    Some(amounts)
}

/// In 1y2m3d the m is months, as in ISO 8601. Anywhere else, and when it is spelt out, it is minutes.
fn read_m_as_months(text: &str, amounts: &mut [(&str, Unit)]) -> Result<(), String> {
    let has_bare_m = text.split(|letter: char| !letter.is_alphabetic()).any(|word| word == "m");
    let (has_years, (number, unit), later) = match amounts {
        [(_, first), second, later @ ..] if first.letter == Some('Y') => (true, second, later),
        [first, later @ ..] => (false, first, later),
        [] => return Ok(()),
    };
    if !has_bare_m || unit.millis != MINUTE.millis || !later.iter().any(|(_, unit)| unit.letter == Some('D'))
    {
        return Ok(());
    }
    if !has_years {
        if text.contains(' ') || !number.parse::<u8>().is_ok_and(|months| months < 12) {
            return Err(format!("it is ambiguous; write {number}min for minutes, or {number}mo for months"));
        }
        warn!("in {text}, the m before the days is read as months; write {number}min for minutes");
    }
    *unit = MONTH;
    Ok(())
}

fn as_typed(amounts: &[(&str, Unit)]) -> Option<Period> {
    let mut iso = String::from("P");
    for (number, unit) in amounts {
        if unit.millis < 1000 * DAY && !iso.contains('T') {
            iso.push('T');
        }
        iso += number;
        iso.push(unit.letter?);
    }
    let is_in_order = amounts.is_sorted_by(|(_, first), (_, second)| first.millis > second.millis);
    if is_in_order { iso.parse().ok() } else { None }
}

fn total_millis(amounts: &[(&str, Unit)]) -> Option<u64> {
    let mut total = 0_u128;
    for (number, unit) in amounts {
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u64 = format!("{whole}{fraction}").parse().ok()?;
        let scale = 10_u128.checked_pow(fraction.len().try_into().ok()?)?;
        total = total.checked_add(u128::from(digits) * u128::from(unit.millis) / scale)?;
    }
    total.try_into().ok()
}

fn in_largest_units(seconds: u64) -> Period {
    let whole = Period::from_seconds(seconds);
    let part = |count: u64, letter| if count > 0 { format!("{count}{letter}") } else { String::new() };
    let clock = part(seconds / 3600 % 24, 'H') + &part(seconds / 60 % 60, 'M') + &part(seconds % 60, 'S');
    let iso = format!("P{}T{clock}", part(seconds / DAY, 'D'));
    iso.trim_end_matches('T').parse().unwrap_or(whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_taken_in_every_usual_form() {
        for (text, iso) in [
            ("90", "PT90S"),
            ("90s", "PT90S"),
            ("5m", "PT5M"),
            ("5 MINS", "PT5M"),
            ("1h30m", "PT1H30M"),
            ("7d", "P7D"),
            ("1d2h", "P1DT2H"),
            ("PT10M", "PT10M"),
            ("p1d", "P1D"),
            ("2 days", "P2D"),
            ("1.5h", "PT1H30M"),
            ("1 hour and 30 minutes", "PT1H30M"),
            ("30m 1h", "PT1H30M"),
            ("1w", "P7D"),
            ("P1W", "P7D"),
            ("2w1d", "P15D"),
            ("P1WT1H", "P7DT1H"),
            ("1 year", "P1Y"),
            ("1y2m3d", "P1Y2M3D"),
            ("2m3d", "P2M3D"),
            ("30 minutes 1 day", "P1DT30M"),
            ("30min1d", "P1DT30M"),
            ("1 year 5 mins 2 days", "P367DT5M"),
            ("1h 5m 2d", "P2DT1H5M"),
            ("0.1m", "PT6S"),
        ] {
            assert_eq!(duration(text).unwrap().as_str(), iso, "{text}");
        }
        for bad in [
            "",
            "-5",
            "5x",
            "1h30",
            "m",
            "1,5h",
            "1.2.3s",
            "10ms",
            "99999999999999999999d",
            "1é",
            "30m1d",
            "5m 1d",
        ] {
            assert!(duration(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_delay_is_milliseconds_unless_it_has_a_unit() {
        for (text, expected) in [("250", 250), ("250ms", 250), ("1.5s", 1500), ("2 Min", 120_000)] {
            assert_eq!(millis(text), Ok(expected), "{text}");
        }
    }

    #[test]
    fn times_are_taken_in_every_form_that_has_one_meaning() {
        let now = "2030-06-15T12:00:00Z".parse().unwrap();
        for (text, expected) in [
            ("2040-1-5", "2040-01-05"),
            ("2040/01/05", "2040-01-05"),
            ("2040.1.5 9:30", "2040-01-05T09:30"),
            ("25/12/2040", "2040-12-25"),
            ("12/25/2040", "2040-12-25"),
            ("5.5.2040", "2040-05-05"),
            ("2040/1/5 10:00 +02:00", "2040-01-05T08:00"),
            ("2040-1-5t10:00 UTC", "2040-01-05T10:00"),
            ("NOW", "2030-06-15T12:00"),
            ("+2d", "2030-06-17T12:00"),
            ("now - 1h", "2030-06-15T11:00"),
            ("in 2 days", "2030-06-17T12:00"),
            ("1w ago", "2030-06-08T12:00"),
            ("tomorrow", "2030-06-16"),
        ] {
            assert_eq!(moment(text).unwrap().resolve(now), expected.parse().unwrap(), "{text}");
        }
    }

    #[test]
    fn a_date_with_two_meanings_or_none_is_refused() {
        for (text, cause) in [
            ("05/01/2040", "2040-01-05 or 2040-05-01"),
            ("1/2/30", "ambiguous"),
            ("2040-2-30", "no such day"),
            ("soon", "not a time"),
        ] {
            assert!(moment(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
