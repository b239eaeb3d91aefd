use srm_core::StatusWord;
use srm_core::message::Instruction;

use crate::sandbox::*;

#[test]
fn the_tour_passes_and_covers_every_command_and_status_word() {
    let sandbox = Sandbox::new();
    let ran = sandbox.ok("vsrm script --fresh \"$ROOT\"/apdu-scripts/*.apdu");
    assert_eq!((ran.err.as_str(), sandbox.path("home").exists()), ("", false));
    let statuses = StatusWord::ALL
        .iter()
        .map(|status| format!("{} : {}", srm_lab::spaced_hex(&status.to_bytes()), status.meaning()));
    let commands = Instruction::ALL.iter().map(|instruction| format!("> 80 {:02X} ", *instruction as u8));
    assert_eq!(
        statuses
            .chain(commands)
            .chain(["< 6C ".into(), "< 61 ".into()])
            .filter(|wanted| !ran.out.contains(wanted))
            .collect::<Vec<_>>(),
        [""; 0]
    );
}

#[test]
fn a_failed_expectation_exits_1_and_reaches_the_junit_report() {
    let sandbox = Sandbox::new();
    sandbox.write("good.apdu", "00 84 00 00 01\n#= ?? 90 00\n");
    sandbox.write("<bad>.apdu", "\n00 A4 04 00 05 01 02 03 04 05\n#= 90 00\n");
    sandbox
        .exits(1, "vsrm script --fresh '<bad>.apdu' good.apdu --junit report.xml")
        .shows("<bad>.apdu:3:")
        .shows("6A 82")
        .says("good.apdu: passed");
    assert_eq!(
        sandbox.ok("xmllint --xpath 'concat(count(//testcase), //failure/../@name)' report.xml").out.trim(),
        "2<bad>.apdu"
    );
    sandbox.exits(4, "echo '00 8' | vsrm script --fresh").shows("-:1:");
    sandbox.exits(4, "echo '# nothing' | vsrm script --fresh").says("no command");
    sandbox.ok("echo 'reset # on exit' | vsrm script --fresh").says("scriptor would stop here");
}

#[test]
fn a_script_authenticates_to_a_served_card_and_reaches_its_lab() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("");
    sandbox.write(
        "secure.apdu",
        "#!auth\n#!rel song song.rel.xml\n#!lab tear --after-write 1\n#> 80300000 {new} {song}\n#= lost\n",
    );
    sandbox.ok("vsrm script secure.apdu; vsrm list").shows("ro-0001");
}

#[test]
fn on_a_terminal_it_is_a_shell_with_history_and_decoded_replies() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "type.py",
        r##"import os, pty
pid, terminal = pty.fork()
if pid == 0:
    os.execvpe("vsrm", ["vsrm", "script"], {**os.environ, "TERM": "xterm"})
def until(text: bytes) -> None:
    seen = b""
    while text not in seen or b"vsrm> " not in seen.split(text)[-1]:
        seen += os.read(terminal, 4096)
until(b"quit")
for keys, answer in [(b"#!auth\r", b"\n"), (b"nonsense\r", b"not bytes in hex"), (b"#> 80200000\r", b"capacity: 67108864"), (b"\x1b[A\r", b"capacity: 67108864")]:
    os.write(terminal, keys)
    until(answer)
os.write(terminal, b"quit\r")
print("ended with", os.waitpid(pid, 0)[1])"##,
    );
    sandbox
        .ok("timeout 120 /usr/bin/python3 type.py; cat home/shell.history")
        .shows("ended with 0")
        .shows("#> 80200000");
}
