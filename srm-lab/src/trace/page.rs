//! A trace as a sequence diagram.

use super::Decoded;
use crate::html::{escape, page};

/// One self-contained page. Each exchange opens to its fields and its bytes.
pub fn to_html(title: &str, exchanges: &[Decoded]) -> String {
    let summary = format!(
        "{} exchanges, {} of them refused or lost. Open one to see its fields.",
        exchanges.len(),
        exchanges.iter().filter(|exchange| !exchange.ok).count()
    );
    let sessions: Vec<_> = exchanges
        .chunk_by(|a, b| a.session == b.session)
        .map(|run| (format!("card {}, session {:08x}", run[0].card, run[0].session), run))
        .collect();
    page(title, &summary, &format!("<main style=\"max-width: 52rem\">{}</main>", diagram(&sessions, true)))
}

/// Each phase is a heading and its exchanges.
pub(crate) fn diagram(phases: &[(String, &[Decoded])], with_bytes: bool) -> String {
    let phase = |(heading, exchanges): &(String, &[Decoded])| {
        format!(
            "<div class=\"phase\">{}</div>\n{}",
            escape(heading),
            exchanges.iter().map(|decoded| exchange(decoded, with_bytes)).collect::<String>()
        )
    };
    format!(
        "<div class=\"actors\"><span>Agent</span><span>Card</span></div><div class=\"lifelines\">{}</div>",
        phases.iter().map(phase).collect::<String>()
    )
}

fn exchange(decoded: &Decoded, with_bytes: bool) -> String {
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
        "<details><summary><span class=\"arrow\"><b>{}</b> <small>{}{} &micro;s</small></span>{changes}\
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
