//! The shell's named commands.

use crate::sandbox::*;

fn typed(sandbox: &Sandbox, lines: &str) -> Ran {
    sandbox.write("lines", lines.replace("; ", "\n"));
    sandbox.ok("vsrm shell --at 2030-01-01 < lines 2>&1")
}

#[test]
fn named_commands_take_rights_through_their_life_on_every_kind_of_card() {
    for card in ["", "--open", "--open --profile t0"] {
        let sandbox = Sandbox::new();
        sandbox.ok(&format!("vsrm card create default {card}"));
        typed(
            &sandbox,
            "auth; info; install song.rel.xml; list; consume 1; repeat; outcome; damage; challenge",
        )
        .shows("> 00 A4 04 00 08 F0 53 52 4D 45 53 46 01 00")
        .shows("> 80 46 00 00")
        .says("-> 2 of 3 plays left")
        .says("outcome: Done(Consume)");
        typed(&sandbox, "AUTH; lock 1; consume 1; release 1; lock 1; update 1 --release")
            .says("because: ro-0001 (handle 1) is locked by the device")
            .says("-> 1 of 3 plays left");
        typed(&sandbox, "auth; move-out ro-0001; move-abort ro-0001; move-out ro-0001; confirm ro-0001; move-commit ro-0001; move-in ro-0001")
            .says("ro-0001 is usable again")
            .says("digest: ")
            .says("ro-0001 is deleted");
        sandbox.leaves("1 600s", "vsrm list --on card");
        typed(&sandbox, "auth; remove ro-0001; read 2").shows("6A 88");
    }
}

#[test]
fn it_has_help_and_survives_mistakes() {
    typed(
        &Sandbox::new(),
        "help; help lock; lokc 1; lock; release 1; repeat; lab tear --after-apdu 1; select; reset; select",
    )
    .says("Pay for a use and get the key")
    .says("Nothing is charged")
    .says("did you mean lock?")
    .shows("<HANDLE>")
    .says("because: nothing is selected")
    .says("injected: power cut after-apdu-1")
    .says("secure: true");
}

#[test]
fn on_a_terminal_tab_completes_commands_flags_files_and_ids() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "type.py",
        r#"import os, pty
pid, terminal = pty.fork()
if pid == 0:
    os.execvpe("vsrm", ["vsrm", "shell", "--fresh"], {**os.environ, "TERM": "xterm"})
steps = [(b"", b"quit"), (b"au\t\r", b"IDENTIFY"), (b"ins\tsong.rel\t\r", b"3 of 3"), (b"li\t\r", b"handle: 1"),
    (b"cons\t\t\t--f\t5s\r", b"rendering seconds: 5"), (b"help move-o\t\r", b"Begin a move"), (b"rem\tro\t\r", b"is deleted")]
for keys, answer in steps:
    os.write(terminal, keys)
    seen = b""
    while answer not in seen or b"vsrm> " not in seen.split(answer)[-1]:
        seen += os.read(terminal, 4096)
os.write(terminal, b"\x04")
print("ended with", os.waitpid(pid, 0)[1])"#,
    );
    sandbox.ok("timeout 120 /usr/bin/python3 type.py").shows("ended with 0");
}
