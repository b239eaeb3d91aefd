//! The manual's examples, run as they are printed.

use crate::sandbox::*;

pub(crate) fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(format!("{ROOT}/{page}")).unwrap();
    text.split(&format!("```{language}\n"))
        .skip(1)
        .map(|block| block.split_once("```").unwrap().0.into())
        .collect()
}

/// A page's sessions share a home. The lines under a command are parts of what it prints.
#[test]
fn every_console_session_runs_and_prints_what_it_shows() {
    let mut commands = 0;
    for page in Sandbox::new().ok("cd \"$ROOT\"; ls README.md docs/*.md").out.lines() {
        let sandbox = Sandbox::new();
        let mut variables = String::new();
        let mut daemons = Vec::new();
        sandbox.ok("ln -s \"$ROOT\"/examples .");
        for step in format!("\n{}", blocks(page, "console").concat()).split("\n$ ").skip(1) {
            let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
            commands += 1;
            if let Some(daemon) = command.strip_suffix(" &") {
                daemons.push(sandbox.start(daemon, "ready"));
            } else if command.contains(' ') {
                // Operation ids are drawn at random.
                let parts = shown.lines().flat_map(|line| match line.split_once("(operation ") {
                    Some((before, after)) => vec![before, &after[16..]],
                    None => vec![line],
                });
                parts.fold(sandbox.ok(&format!("{variables}{command}")), Ran::says);
            } else {
                variables += &format!("{command}; ");
            }
        }
    }
    assert!(commands > 50);
}

#[test]
fn the_fifteen_line_python_client_selects_the_card() {
    let sandbox = Sandbox::new();
    let client = blocks("docs/protocol.md", "python").concat();
    assert!(client.lines().count() <= 15);
    sandbox.write("client.py", client);
    let _daemon = sandbox.serve("");
    assert!(
        sandbox
            .ok("/usr/bin/python3 client.py home/vsrm.sock")
            .shows("6f1e8408f053524d45534601")
            .out
            .ends_with("9000\n")
    );
}

#[test]
fn the_protocol_page_has_every_instruction_and_status_word() {
    let page = std::fs::read_to_string(format!("{ROOT}/docs/protocol.md")).unwrap().to_lowercase();
    let instructions = srm_core::message::Instruction::ALL
        .iter()
        .map(|instruction| format!("| `{:02x}` | {} |", *instruction as u8, instruction.name()));
    let statuses = srm_core::StatusWord::ALL
        .iter()
        .map(|status| format!("| `{}` | {} |", srm_lab::spaced_hex(&status.to_bytes()), status.meaning()));
    assert_eq!(
        instructions.chain(statuses).filter(|row| !page.contains(&row.to_lowercase())).collect::<Vec<_>>(),
        [""; 0]
    );
}

#[test]
fn the_readmes_library_example_is_a_part_of_the_example_program() {
    let unindented = |text: &str| text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
    let program = std::fs::read_to_string(format!("{ROOT}/srm-client/examples/play.rs")).unwrap();
    let shown = blocks("README.md", "rust").concat();
    assert!(!shown.is_empty());
    assert!(unindented(&program).contains(&unindented(&shown)));
}
