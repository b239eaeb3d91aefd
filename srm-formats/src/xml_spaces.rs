//! XML's normalisation of line ends (section 2.11) and of attribute values (3.3.3), which the parser leaves undone.

use std::borrow::Cow;

/// Markup in which quotes mean nothing, with what ends it.
const VERBATIM: [(&str, &str); 3] = [("<!--", "-->"), ("<![CDATA[", "]]>"), ("<?", "?>")];

/// Lines keep their numbers: the line ends of a value are put behind its closing quote.
pub(crate) fn normalise(text: &str) -> Cow<'_, str> {
    let text: Cow<str> = if memchr::memchr(b'\r', text.as_bytes()).is_some() {
        text.replace("\r\n", "\n").replace('\r', "\n").into()
    } else {
        text.into()
    };
    if !may_have_broken_value(text.as_bytes()) {
        return text;
    }
    let mut normal = String::new();
    let mut copied = 0;
    for range in values_with_breaks(&text) {
        let value = &text[range.clone()];
        normal += &text[copied..range.start];
        normal += &value.replace(['\t', '\n'], " ");
        normal.extend(value.matches('\n'));
        copied = range.end;
    }
    if copied == 0 { text } else { (normal + &text[copied..]).into() }
}

/// A quick look that spares most documents the exact one.
fn may_have_broken_value(bytes: &[u8]) -> bool {
    memchr::memchr_iter(b'=', bytes).any(|at| match bytes[at + 1..].trim_ascii_start() {
        [quote @ (b'"' | b'\''), value @ ..] => {
            let end = memchr::memchr3(*quote, b'\n', b'\t', value);
            end.is_some_and(|end| value[end] != *quote)
        }
        _ => false,
    })
}

/// The quoted values that hold a tab or a line end, with their quotes.
fn values_with_breaks(text: &str) -> Vec<std::ops::Range<usize>> {
    let bytes = text.as_bytes();

    let mut found = Vec::new();
    let mut at = 0;
    while let Some(start) = text[at..].find('<').map(|offset| at + offset) {
        let is_tag = !matches!(bytes.get(start + 1), Some(b'!' | b'?'));
        if !is_tag
            && let Some((_, closing)) =
                VERBATIM.iter().find(|(opening, _)| text[start..].starts_with(opening))
        {
            at = text[start..].find(closing).map_or(text.len(), |offset| start + offset);
            continue;
        }
        at = start + 1;
        // A DOCTYPE's inner declarations start with < again.
        while let Some(mark) = bytes[at..].iter().position(|byte| matches!(byte, b'"' | b'\'' | b'<' | b'>'))
        {
            at += mark;
            let quote @ (b'"' | b'\'') = bytes[at] else { break };
            let Some(closing) = text[at + 1..].find(char::from(quote)).map(|offset| at + 1 + offset) else {
                return found;
            };
            if is_tag && bytes[at..closing].iter().any(|byte| *byte < b' ') {
                found.push(at..closing + 1);
            }
            at = closing + 1;
        }
    }
    found
}
