//! Rights in a WAP push. The layout is from a sender's source, and has met no capture.

/// An SMS header that names the push port, 2948, and then any port of the sender.
const PORTS: [u8; 5] = [0x06, 0x05, 0x04, 0x0B, 0x84];
const PUSH: u8 = 0x06;
const RIGHTS_XML: u8 = 0xCA;
const RIGHTS_WBXML: u8 = 0xCB;

/// The rights document, if `bytes` is a push of one.
pub(crate) fn body(bytes: &[u8]) -> Option<&[u8]> {
    let message = bytes.strip_prefix(&PORTS).and_then(|rest| rest.get(2..)).unwrap_or(bytes);
    let (length, rest) = match message {
        [_, PUSH, length @ ..0x80, rest @ ..] => (usize::from(*length), rest),
        [_, PUSH, high, low @ ..0x80, rest @ ..] => (usize::from(high & 0x7F) << 7 | usize::from(*low), rest),
        _ => return None,
    };
    let (headers, body) = rest.split_at_checked(length)?;
    // With parameters, the type stands behind a length.
    let content_type = if let [..0x1F, rest @ ..] = headers { rest } else { headers };
    let is_rights = matches!(content_type, [RIGHTS_XML | RIGHTS_WBXML, ..])
        || content_type.starts_with(b"application/vnd.oma.drm.rights");
    is_rights.then_some(body)
}
