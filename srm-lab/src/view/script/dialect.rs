//! Lines of other tools' scripts, so that an error can say whose they are.

/// A tool, and the first words of its lines.
const DIALECTS: [(&str, &[&str]); 7] = [
    ("Java Card's apdutool", &["powerup", "powerdown", "output", "extended", "contacted", "contactless"]),
    (
        "GPShell",
        &[
            "establish_context",
            "card_connect",
            "send_apdu",
            "open_sc",
            "enable_trace",
            "mode_201",
            "mode_211",
        ],
    ),
    (
        "the JCOP shell",
        &["/send", "/select", "/atr", "/card", "/term", "/terminal", "/reset", "/mode", "/echo", "/set-var"],
    ),
    ("gpg-connect-agent", &["scd", "/hex"]),
    ("opensc-explorer or pySim-shell", &["apdu"]),
    (
        "a .pcom file",
        &[".power_on", ".power_off", ".insert", ".eject", ".define", ".call", ".list_on", ".allundefine"],
    ),
    ("a shell", &["opensc-tool", "gp", "java", "scriptor"]),
];

/// Whose line this is, if it is a known tool's. It is asked only of a line that is none of ours.
pub(super) fn explain(line: &str) -> Option<String> {
    let line = line.to_lowercase();
    let word = line.split([' ', '\t', ';']).next()?;
    let (tool, _) = match DIALECTS.iter().find(|(_, words)| words.contains(&word)) {
        Some(dialect) => dialect,
        // Its APDUs and its echo end in a semicolon.
        None if line.ends_with(';') && (line.starts_with("0x") || word == "echo") => &DIALECTS[0],
        None => return None,
    };
    Some(format!(
        "this looks like a line for {tool}; vsrm reads scriptor's dialect, with one APDU in hex on each line"
    ))
}
