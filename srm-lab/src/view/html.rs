//! The frame of the self-contained pages. They have no script, and their policy lets none run.

pub(crate) fn escape(text: &str) -> String {
    srm_core::Printable(text)
        .to_string()
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

/// Like [`escape`], keeping the line ends.
pub(crate) fn escape_lines(text: &str) -> String {
    text.lines().map(escape).collect::<Vec<_>>().join("\n")
}

/// `body` is markup; `title` and `summary` are text.
pub(crate) fn page(title: &str, summary: &str, body: &str) -> String {
    format!(
        "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\
         <meta http-equiv=\"Content-Security-Policy\" \
         content=\"default-src 'none'; style-src 'unsafe-inline'\">\
         <title>{title}</title><style>{}</style></head>\n<body><header><h1>{title}</h1>\
         <p>{}</p></header>\n{body}</body></html>\n",
        include_str!("page.css"),
        escape(summary),
        title = escape(title),
    )
}
