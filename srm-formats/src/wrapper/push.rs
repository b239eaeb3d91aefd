//! Rights or a trigger in a WAP push. The layout is from a sender's source, and has met no capture.

use super::sms::Sms;

const PUSH: u8 = 0x06;
const RIGHTS_XML: u8 = 0xCA;
const RIGHTS_WBXML: u8 = 0xCB;
const TRIGGER: u8 = 0xCC;
/// Says that a length follows as a variable number.
const LENGTH_QUOTE: u8 = 0x1F;

/// The document in a push.
pub(crate) enum Pushed<'a> {
    Rights(&'a [u8]),
    Trigger(&'a [u8]),
}

impl<'a> Pushed<'a> {
    /// `None` unless `bytes` is a whole push of one of ours, with or without the header of an SMS.
    pub(crate) fn of(bytes: &'a [u8]) -> Option<Self> {
        let message = match Sms::parse(bytes).filter(|sms| sms.is_for_push) {
            Some(sms) if sms.is_whole() => sms.data,
            Some(_) => return None,
            None => bytes,
        };
        let [_, PUSH, rest @ ..] = message else { return None };
        let (length, rest) = variable_number(rest)?;
        let (headers, body) = rest.split_at_checked(length)?;
        // With parameters, the type stands behind a length.
        let content_type = match headers {
            [..LENGTH_QUOTE, rest @ ..] => rest,
            [LENGTH_QUOTE, rest @ ..] => variable_number(rest)?.1,
            _ => headers,
        };
        match content_type {
            [RIGHTS_XML | RIGHTS_WBXML, ..] => Some(Self::Rights(body)),
            [TRIGGER, ..] => Some(Self::Trigger(body)),
            name if name.starts_with(b"application/vnd.oma.drm.rights") => Some(Self::Rights(body)),
            name if name.starts_with(b"application/vnd.oma.drm.roap-trigger") => Some(Self::Trigger(body)),
            _ => None,
        }
    }

    pub(crate) fn body(self) -> &'a [u8] {
        let (Self::Rights(body) | Self::Trigger(body)) = self;
        body
    }
}

/// WSP's uintvar, of one byte or two.
fn variable_number(bytes: &[u8]) -> Option<(usize, &[u8])> {
    match bytes {
        [only @ ..0x80, rest @ ..] => Some((usize::from(*only), rest)),
        [high, low @ ..0x80, rest @ ..] => Some((usize::from(high & 0x7F) << 7 | usize::from(*low), rest)),
        _ => None,
    }
}
