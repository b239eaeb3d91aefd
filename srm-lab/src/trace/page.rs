//! A trace as a sequence diagram.

use super::Decoded;
use crate::html::{escape, escape_lines, page};

/// Exchanges under a heading, with what the agent wrote meanwhile.
pub(crate) struct Section<'a> {
    pub heading: String,
    pub exchanges: &'a [Decoded],
    pub output: &'a str,
}

/// One self-contained page. Each exchange opens to its fields and its bytes.
pub fn to_html(title: &str, exchanges: &[Decoded]) -> String {
    let summary = format!(
        "{} exchanges, {} of them refused or lost. Open one to see its fields.",
        exchanges.len(),
        exchanges.iter().filter(|exchange| !exchange.ok).count()
    );
    let sessions: Vec<_> = exchanges
        .chunk_by(|a, b| a.session == b.session)
        .map(|run| Section {
            heading: format!("card {}, session {:08x}", run[0].card, run[0].session),
            exchanges: run,
            output: "",
        })
        .collect();
    page(title, &summary, &format!("<main class=\"narrow\">{}</main>", diagram(&sessions, &[], true)))
}

/// Rows are numbered from 1 through all the sections, and those in `marked` stand out.
pub(crate) fn diagram(sections: &[Section], marked: &[usize], with_bytes: bool) -> String {
    let mut rows = String::new();
    let mut numbers = 1..;
    for section in sections {
        rows += &format!("<div class=\"phase\">{}</div>\n", escape(&section.heading));
        for (decoded, number) in section.exchanges.iter().zip(&mut numbers) {
            rows += &exchange(decoded, number, marked.contains(&number), with_bytes);
        }
        if !section.output.trim().is_empty() {
            rows += &format!("<pre class=\"output\">{}</pre>\n", escape_lines(section.output));
        }
    }
    format!(
        "<div class=\"actors\"><span>Agent</span><span>Card</span></div><div class=\"lifelines\">{rows}</div>"
    )
}

fn exchange(decoded: &Decoded, number: usize, is_marked: bool, with_bytes: bool) -> String {
    let mark = if is_marked { " marked" } else { "" };
    let class = match (decoded.ok, &decoded.status) {
        (true, _) => "",
        (false, Some(_)) => " bad",
        (false, None) => " bad lost",
    };
    let changes: String = decoded
        .changes
        .iter()
        .map(|change| format!("<span class=\"change\">{}</span>", escape(change)))
        .collect();
    let wire: Vec<_> = decoded
        .apdus
        .iter()
        .filter(|_| with_bytes)
        .flat_map(|(command, response)| {
            [("command".into(), command.clone()), ("response".into(), response.clone())]
        })
        .collect();
    let table = |caption: &str, class: &str, fields: &[(String, String)]| {
        let shown = |value: &str| {
            if with_bytes || value.len() <= 64 {
                escape(value)
            } else {
                escape(&value[..value.floor_char_boundary(64)]) + "&hellip;"
            }
        };
        let rows: String = fields
            .iter()
            .map(|(name, value)| format!("<tr><th>{}<td>{}", escape(name), shown(value)))
            .collect();
        if fields.is_empty() && !class.is_empty() {
            String::new()
        } else {
            format!("<table class=\"{class}\"><caption>{caption}</caption>{rows}</table>")
        }
    };
    format!(
        "<details class=\"exchange{mark}\"><summary><span class=\"arrow\"><i>{number}</i><b>{}</b> \
         <small>{}{} &micro;s</small></span>{changes}\
         <span class=\"arrow back{class}\">{} {}</span></summary>\
         <div class=\"fields\">{}{}{}</div></details>\n",
        escape(&decoded.command),
        if decoded.secure { "sealed, " } else { "" },
        decoded.micros,
        decoded.status.as_deref().unwrap_or_default(),
        escape(&decoded.meaning),
        table("Command", "", &decoded.request),
        table("Answer", "", &decoded.reply),
        table("On the wire", "wire", &wire),
    )
}
